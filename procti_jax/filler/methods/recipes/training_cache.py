"""Where training on a user's table keeps its checkpoints, so that the same call resumes after a stop."""

import contextlib
import hashlib
import json
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path

import filelock
import numpy as np
from ml_collections import ConfigDict

from procti_jax import config as configuration
from procti_jax.data.series import Series
from procti_jax.runtime.folders import cache_folder
from procti_jax.runtime.source import code_digest

_RUNS_KEPT = 3
_LOCK = ".lock"
_DIGEST_LENGTH = 16


@contextlib.contextmanager
def claimed_folder(config: ConfigDict, series: Series) -> Iterator[Path | None]:
    """A folder that is named after the code, the data and the settings; None if it is in use, or cannot be made."""
    folder = cache_folder() / "training" / _digest(config, series)
    with contextlib.ExitStack() as held:
        try:
            folder.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
            held.enter_context(filelock.FileLock(folder / _LOCK, timeout=0))
            folder.touch()
            _drop_oldest(folder.parent)
            checkpoints: Path | None = folder / "checkpoints"
        except OSError:
            checkpoints = None
        yield checkpoints


def _digest(config: ConfigDict, series: Series) -> str:
    settings = {key: value for key, value in configuration.flatten(config).items() if not configuration.is_free(key)}
    digest = hashlib.sha256(json.dumps([code_digest(), config.seeds, settings], sort_keys=True).encode())
    for part in (series.values, series.lengths, series.seconds, series.covariates):
        digest.update(b"" if part is None else np.ascontiguousarray(part).tobytes())
    return digest.hexdigest()[:_DIGEST_LENGTH]


def _drop_oldest(parent: Path) -> None:
    # Another process may be tidying too, or training in an old folder.
    with contextlib.suppress(OSError):
        newest_first = sorted(parent.iterdir(), key=lambda folder: -folder.stat().st_mtime_ns)
        for folder in newest_first[_RUNS_KEPT:]:
            with contextlib.suppress(OSError), filelock.FileLock(folder / _LOCK, timeout=0):
                shutil.rmtree(folder, ignore_errors=True)
