"""A user's own data as a data set: any table that `procti` reads, or an array in a .npy or .npz file."""

import logging
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from procti_jax.config import SHORTEST_WINDOW
from procti_jax.data import limits, overlaps
from procti_jax.data.series import SPLITS, Records, Series, Splits
from procti_jax.datasets.splitting import split_by_owner, split_in_time
from procti_jax.errors import ProctiError
from procti_jax.runtime.folders import local
from procti_jax.runtime.notices import listed

# From a path and the settings under `data.read` to the file's series.
TableReader = Callable[[Path, ConfigDict], Records]
_log = logging.getLogger(__name__)
NAME = "table"
# With this many series, whole series are held out. With fewer, the end of each series is.
MANY_SERIES = 20
_ARRAY_KEY = "X"
_MASK_KEY = re.compile(r"keep_([\w-]+)")
_LONGEST_WINDOW = 96
# That of single precision, with room to spare.
_LARGEST_VALUE = 1e37
# An automatic window is short enough to fit all but this share of many series.
_SHARE_TOO_SHORT = 0.25


def read(data: ConfigDict, read_table: TableReader | None) -> Records:
    """Read the file at `data.path`. A table needs a reader, which the filler has."""
    if not data.path:
        raise ProctiError("No file is given. Add --config.data.path=FILE.")
    path = local(data.path).expanduser()
    if read_table is None or path.suffix.lower() in (".npy", ".npz"):
        return _of_arrays(_load_arrays(path), path)
    records = read_table(path, data.read)
    _check_size(records.series.values, path)
    return records


def _check_size(values: np.ndarray, path: Path) -> None:
    if (largest := np.abs(values).max(where=~np.isnan(values), initial=0)) > _LARGEST_VALUE:
        raise ProctiError(
            f"{path} holds a value of size {largest:.3g}, and the limit is {_LARGEST_VALUE:.0e}. Rescale its feature, "
            "or replace it with NaN if it marks a gap."
        )


def split(records: Records, protocol: str, seed: int) -> Splits:
    """Keep the user's own split. Without one, split by series where there are many, and otherwise in time."""
    if records.splits:
        return records.splits
    joined = overlaps.rejoined(records)
    if len(joined.owners) < len(records.owners):
        counts = len(records.owners), len(joined.owners)
        _log.warning(
            "The %d samples overlap. They are joined into %d series, so that no row is in two splits.", *counts
        )
    return split_by_owner(joined, seed) if len(set(joined.owners)) >= MANY_SERIES else split_in_time(joined)


def automatic_window(records: Records) -> int:
    """96 steps, or the length of the series where there are many short ones, or the user's own windows."""
    if records.splits:
        is_windows = max(len(records.splits.train.lengths), len(records.splits.test.lengths)) > 1
        shortest = min(int(getattr(records.splits, name).lengths[0]) for name in SPLITS)
        return max(shortest if is_windows else min(shortest, _LONGEST_WINDOW), SHORTEST_WINDOW)
    if len(records.owners) < MANY_SERIES:
        return _LONGEST_WINDOW
    usual_length = np.quantile(records.series.lengths, _SHARE_TOO_SHORT, method="lower")
    return int(np.clip(usual_length, SHORTEST_WINDOW, _LONGEST_WINDOW))


def _load_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        limits.check_bytes(path.stat().st_size)
        # Mapped, so that a header which claims a huge shape allocates nothing.
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {_ARRAY_KEY: loaded}
        with loaded:
            limits.check_bytes(sum(member.file_size for member in loaded.zip.infolist()))
            return {key: np.asarray(loaded[key]) for key in loaded}
    except ProctiError:
        raise
    except (OSError, EOFError, ValueError, OverflowError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        cause = getattr(error, "strerror", None) or "it is not a whole NumPy file of plain numbers"
        raise ProctiError(f"Cannot read {path}: {cause}. Check the path, or write it again with numpy.save.") from error


def _of_arrays(arrays: dict[str, np.ndarray], path: Path) -> Records:
    masks = {found[1]: array for key, array in arrays.items() if (found := _MASK_KEY.fullmatch(key))}
    if misnamed := [key for key in arrays if key.startswith("keep_") and not _MASK_KEY.fullmatch(key)]:
        odd = re.sub(r"[\w-]", "", misnamed[0])[:1]
        fault = f"has {odd!r} in its name" if odd else "has no name"
        raise ProctiError(f"The mask {misnamed[0]} in {path} {fault}. Name it with letters, digits, _ and - only.")
    keys = (_ARRAY_KEY,) if _ARRAY_KEY in arrays else SPLITS
    others = set(arrays) - {*keys, *(f"keep_{name}" for name in masks if keys == SPLITS)}
    if not set(keys) <= set(arrays) or others not in (set(), {f"{key}_covariates" for key in keys}):
        raise ProctiError(
            f"{path} holds {listed(list(arrays)) or 'no array'}. Save the data under the key {_ARRAY_KEY} alone, "
            f"as with numpy.savez(FILE, {_ARRAY_KEY}=array). For a split of your own, save train, validation and "
            "test, and any masks as keep_NAME. Any covariates go beside each of those arrays, as in train_covariates."
        )
    parts = [replace(_series_of(arrays[key], path), covariates=_covariates(arrays, key, path)) for key in keys]
    features = parts[0].values.shape[1]
    if empty := np.flatnonzero(np.isnan(parts[0].values).all(axis=0)).tolist():
        raise ProctiError(f"Feature {empty[0]} of {path} has no value to learn from. Leave it out of the array.")
    records = Records(parts[0], tuple(map(str, range(features))), tuple(map(str, range(len(parts[0].lengths)))))
    if len(parts) == 1:
        return records
    if len({(part.values.shape[1], getattr(part.covariates, "shape", ())[1:]) for part in parts}) > 1:
        raise ProctiError(f"The splits in {path} differ in their number of features or covariates. Give them the same.")
    _check_own_split(dict(zip(SPLITS, parts, strict=True)), path)
    for name, keep in masks.items():
        is_mask = keep.shape == arrays["test"].shape and keep.dtype.kind in "fiub" and np.isin(keep, (0, 1)).all()
        if not is_mask or np.isnan(arrays["test"][keep == 0]).all():
            raise ProctiError(f"keep_{name} in {path} must be booleans shaped like test, false on the values to hide.")
    by_row = {name: keep.astype(bool).reshape(-1, features) for name, keep in masks.items()}
    return replace(records, splits=Splits(parts[0], parts[1], parts[2], records.features, test_masks=by_row))


def _check_own_split(parts: dict[str, Series], path: Path) -> None:
    if empty := [name for name, part in parts.items() if np.isnan(part.values).all()]:
        raise ProctiError(f"{empty[0]} in {path} has no value, only NaN. Give the true values, also the hidden ones.")
    for name in SPLITS[:2]:
        if rows := overlaps.Imprint.of(parts[name]).rows_in(parts["test"]):
            raise ProctiError(
                f"{rows:,} rows of test in {path} are also in {name}, so a score would flatter the model. Split the "
                "series in time first and cut the windows afterwards, or save all the windows under the key X."
            )


def _covariates(arrays: dict[str, np.ndarray], key: str, path: Path) -> np.ndarray | None:
    if (known := arrays.get(f"{key}_covariates")) is None:
        return None
    if known.shape[:-1] != arrays[key].shape[:-1]:
        raise ProctiError(
            f"{key}_covariates in {path} has shape {known.shape}, and {key} has {arrays[key].shape}. "
            "Give them the same shape but for the last axis, which holds the covariates."
        )
    values = _series_of(known, path).values
    if np.isnan(values).any():
        raise ProctiError(f"{key}_covariates in {path} has gaps. Make a covariate with gaps one of the features.")
    return values


def _series_of(array: np.ndarray, path: Path) -> Series:
    if array.dtype.kind not in "fiub" or array.ndim not in (2, 3) or not array.size:
        raise ProctiError(
            f"{path} holds {array.dtype} of shape {array.shape}. "
            "Give numbers of [sample, step, feature] or [step, feature], with NaN in the gaps."
        )
    steps, features = array.shape[-2:]
    limits.check_columns(features)
    limits.check_cells(array.size // features, features)
    values = np.array(array, np.float64).reshape(-1, features)
    if np.isinf(values).any():
        raise ProctiError(f"{path} holds infinite values. Replace them with NaN, which marks a gap.")
    _check_size(values, path)
    return Series(values, np.full(len(values) // steps, steps))
