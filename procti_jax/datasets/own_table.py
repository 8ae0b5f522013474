"""A user's own data as a data set: any table that `procti` reads, or an array in a .npy or .npz file."""

import logging
import zipfile
import zlib
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from procti_jax.config import SHORTEST_WINDOW
from procti_jax.data import limits
from procti_jax.data.series import Records, Series, Splits
from procti_jax.datasets.splitting import split_by_owner, split_in_time
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.files import read_source
from procti_jax.filler.tables.options import FittedSchema, ReadOptions
from procti_jax.filler.tables.understanding import understand
from procti_jax.runtime.folders import local
from procti_jax.runtime.notices import listed

_log = logging.getLogger(__name__)
NAME = "table"
# With this many series, whole series are held out. With fewer, the end of each series is.
MANY_SERIES = 20
_ARRAY_KEY = "X"
_LONGEST_WINDOW = 96
# An automatic window is short enough to fit all but this share of many series.
_SHARE_TOO_SHORT = 0.25


def read(data: ConfigDict) -> Records:
    """Read the file at `data.path`, with the settings under `data.read`."""
    if not data.path:
        raise ProctiError("No file is given. Add --config.data.path=FILE.")
    path = local(data.path).expanduser()
    if path.suffix.lower() in (".npy", ".npz"):
        return _of_array(_load_array(path), path)
    options = ReadOptions.of(data.read)
    try:
        table = understand(read_source(path, options), options, FittedSchema(fine_step=0))
    except ProctiError as error:
        hint = " In the launcher, a flag such as --time-format is written --config.data.read.time_format."
        raise ProctiError(f"{error}{hint if ' --' in str(error) else ''}") from error
    for notice in table.notices:
        _log.warning(notice)
    names = tuple(name for name, column in table.columns.items() if not np.isnan(column.values).all())
    if not names:
        raise ProctiError(f"No column of {path} has any value to learn from. Check --config.data.read.columns.")
    _log.info("Read %d series of %s.", len(table.grid.lengths), listed(names))
    return Records(table.series(names), names, tuple(table.series_names()))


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
