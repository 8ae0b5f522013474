"""Parsed benchmark sets, kept so that the files are read once."""

import contextlib
import hashlib
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from procti_jax import __version__
from procti_jax.data.series import Records, Series
from procti_jax.errors import ProctiError
from procti_jax.runtime import atomic
from procti_jax.runtime.folders import cache_folder


def cached(name: str, files: Sequence[Path], read: Callable[[Sequence[Path]], Records]) -> Records:
    """The parsed set, from the cache if these files have been read before."""
    stamps = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    digest = hashlib.sha256(repr((__version__, stamps)).encode()).hexdigest()[:16]
    path = cache_folder() / "prepared" / f"{name}-{digest}.npz"
    # A cache that cannot be read or written costs time, never the run.
    with contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(path) as kept:
        series = Series(kept["values"], kept["lengths"], kept.get("seconds"))
        return Records(series, tuple(kept["features"].tolist()), tuple(kept["owners"].tolist()))
    records = read(files)
    arrays = {key: value for key, value in vars(records.series).items() if value is not None}
    with contextlib.suppress(OSError, ProctiError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic.replacing(path) as scratch:
            np.savez(scratch, features=records.features, owners=records.owners, **arrays)
    return records
