"""A user's own data as a data set: any table that `procti` reads, or an array in a .npy or .npz file."""

import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from procti_jax.config import SHORTEST_WINDOW
from procti_jax.data import limits
from procti_jax.data.series import Records, Series, Splits
from procti_jax.datasets.splitting import split_by_owner, split_in_time
from procti_jax.errors import ProctiError
from procti_jax.runtime.folders import local
from procti_jax.runtime.notices import listed

# From a path and the settings under `data.read` to the file's series.
TableReader = Callable[[Path, ConfigDict], Records]
NAME = "table"
# With this many series, whole series are held out. With fewer, the end of each series is.
MANY_SERIES = 20
_ARRAY_KEY = "X"
_LONGEST_WINDOW = 96
# An automatic window is short enough to fit all but this share of many series.
_SHARE_TOO_SHORT = 0.25


def read(data: ConfigDict, read_table: TableReader | None) -> Records:
    """Read the file at `data.path`. A table needs a reader, which the filler has."""
    if not data.path:
        raise ProctiError("No file is given. Add --config.data.path=FILE.")
    path = local(data.path).expanduser()
    if read_table is None or path.suffix.lower() in (".npy", ".npz"):
        return _of_array(_load_array(path), path)
    return read_table(path, data.read)


def split(records: Records, protocol: str, seed: int) -> Splits:
    """Split by series where there are many, and otherwise in time."""
    return split_by_owner(records, seed) if len(records.owners) >= MANY_SERIES else split_in_time(records)


def automatic_window(records: Records) -> int:
    """96 steps, or the length of the series where there are many short ones."""
    if len(records.owners) < MANY_SERIES:
        return _LONGEST_WINDOW
    usual_length = np.quantile(records.series.lengths, _SHARE_TOO_SHORT, method="lower")
    return int(np.clip(usual_length, SHORTEST_WINDOW, _LONGEST_WINDOW))


def _load_array(path: Path) -> np.ndarray:
    try:
        limits.check_bytes(path.stat().st_size)
        # Mapped, so that a header which claims a huge shape allocates nothing.
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            if _ARRAY_KEY not in loaded:
                raise ProctiError(
                    f"{path} holds {listed(list(loaded)) or 'no array'}. "
                    f"Save the data under the key {_ARRAY_KEY}, as with numpy.savez(FILE, {_ARRAY_KEY}=array)."
                )
            limits.check_bytes(sum(member.file_size for member in loaded.zip.infolist()))
            return np.asarray(loaded[_ARRAY_KEY])
    except ProctiError:
        raise
    except (OSError, EOFError, ValueError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        cause = getattr(error, "strerror", None) or "it is not a whole NumPy file of plain numbers"
        raise ProctiError(f"Cannot read {path}: {cause}. Check the path, or write it again with numpy.save.") from error


def _of_array(array: np.ndarray, path: Path) -> Records:
    if array.dtype.kind not in "fiub" or array.ndim not in (2, 3) or not array.size:
        raise ProctiError(
            f"{path} holds {array.dtype} of shape {array.shape}. "
            "Give numbers of [sample, step, feature] or [step, feature], with NaN in the gaps."
        )
    steps, features = array.shape[-2:]
    limits.check_cells(array.size // features, features)
    values = np.array(array, np.float64).reshape(-1, features)
    if np.isinf(values).any():
        raise ProctiError(f"{path} holds infinite values. Replace them with NaN, which marks a gap.")
    if empty := np.flatnonzero(np.isnan(values).all(axis=0)).tolist():
        raise ProctiError(f"Feature {empty[0]} of {path} has no value to learn from. Leave it out of the array.")
    samples = len(values) // steps
    series = Series(values, np.full(samples, steps))
    return Records(series, tuple(map(str, range(features))), tuple(map(str, range(samples))))
