"""NetCDF files. xarray decodes what is read, and fills go into the stored arrays, so that all else stays as it is."""

import importlib.util
import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.formats.frames import edited_columns
from procti_jax.filler.tables.formats.gridded import Gridded
from procti_jax.filler.tables.inputs import Input, unreadable_if_failing
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.source import Edits, Lost, Source, mark_name

xarray: Any = importlib.util.find_spec("xarray") and importlib.import_module("xarray")
_CLASSIC_FORMATS = {b"CDF\x01": "NETCDF3_CLASSIC", b"CDF\x02": "NETCDF3_64BIT"}
# What a cell that was never written holds, where a variable names no value of its own.
_DEFAULT_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767, "i4": -2147483647}
_PACKING = re.compile("scale_factor|add_offset|_Unsigned|_FillValue|missing_value|valid_(range|min|max)")
_AS_STORED: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}


def _no_reading(stored: Any) -> Any:
    """The value that marks a gap in a stored variable."""
    given = np.ravel(stored.attrs.get("_FillValue", stored.attrs.get("missing_value", [])))
    default = np.nan if stored.dtype.kind == "f" else _DEFAULT_FILLS.get(stored.dtype.str[1:], 0)
    return given[0] if len(given) else default


def _decoded(stored: Any) -> Any:
    """xarray leaves the valid range and the default fill value to its users."""
    try:
        dataset = xarray.decode_cf(stored, decode_times=xarray.coders.CFDatetimeCoder(use_cftime=False)).load()
    except (ValueError, OverflowError):
        # A calendar of 360 days, say. Its times count as plain numbers, which are evenly spaced in it.
        dataset = xarray.decode_cf(stored, decode_times=False).load()
    for name, array in stored.data_vars.items():
        if array.dtype.kind in "fi" and dataset[name].dtype.kind in "fi":
            ends = [array.attrs.get(f"valid_{end}", np.nan) for end in ("min", "max")]
            low, high = array.attrs.get("valid_range", ends)
            unwritten = np.array(_DEFAULT_FILLS.get(array.dtype.str[1:], np.nan), np.result_type(array.dtype, "f"))
            invalid = (array < low) | (array > high) | ((array == unwritten) & ("_FillValue" not in array.attrs))
            if invalid.any():
                dataset[name] = dataset[name].where(~invalid.values)
    return dataset


@dataclass(kw_only=True)
class NetcdfSource(Source):
    stored: Any
    grid: Gridded
    # None for NetCDF-4.
    classic_format: str | None

    def write(self, path: Path, edits: Edits) -> None:
        labels = edited_columns(dict(enumerate(self.columns[: self.levels])), edits)
        time = self.grid.dimensions.index(self.grid.time)
        indexes = [self.grid.dataset.get_index(name) for name in self.grid.dimensions]
        result, indexes[time] = self._with_times(indexes[time], pd.Index(labels[time][edits.inserted]).unique())
        places = {name: indexes[axis].get_indexer(labels[axis]) for axis, name in enumerate(self.grid.dimensions)}
        for position, name in enumerate(self.grid.names, self.levels):
            cells = tuple(places[dimension] for dimension in result[name].dims)
            if change := edits.changes.get(position):
                result[name] = _with_fills(result[name].variable, tuple(at[change.rows] for at in cells), change.values)
            if position in edits.marked:
                marks = np.zeros(result[name].shape, np.int8)
                np.maximum.at(marks, cells, edits.marks(position))
                result[mark_name(name)] = result[name].dims, marks
        for array in result.variables.values():
            array.encoding |= {} if "_FillValue" in array.attrs else {"_FillValue": None}
        try:
            with warnings.catch_warnings(action="ignore"):
                result.to_netcdf(path, format=self.classic_format)
                written = xarray.load_dataset(path, **_AS_STORED)
        except (ValueError, TypeError, RuntimeError) as error:
            raise ProctiError(f"xarray cannot write this file ({error}). Write a .csv or .parquet file.") from error
        for name, array in result.variables.items():
            if name not in written.variables or not written.variables[name].equals(array):
                raise Lost(f"a value of {name!r}")

    def _with_times(self, times: pd.Index, added: pd.Index) -> tuple[Any, pd.Index]:
        """A copy of the stored dataset with empty cells at the `added` times, and all its times."""
        stored, name = self.stored.copy(deep=True), self.grid.time
        if not len(added):
            return stored, times
        order, every = times.argsort(), times.append(added).sort_values(ascending=times.is_monotonic_increasing)
        elapsed = [((index - times[0]) / (times[-1] - times[0])).to_numpy(float) for index in (added, times[order])]
        counts = np.interp(elapsed[0], elapsed[1], stored[name].values[order])
        counts = counts.round().astype(stored[name].dtype) if np.allclose(counts, counts.round(), 0) else counts
        grown = np.append(stored[name].values, counts)[times.append(added).get_indexer(every)]
        empty = {key: _no_reading(one) if one.dtype.kind in "fiu" else "" for key, one in stored.variables.items()}
        result = stored.reindex({name: grown}, fill_value=empty)
        result[name].attrs = stored[name].attrs
        if (bounds := stored[name].attrs.get("bounds")) in stored.variables:
            reach = (stored[bounds] - stored[name]).reindex({name: grown}, method="nearest")
            result[bounds] = result[bounds].copy(data=(reach + result[name]).values.astype(stored[bounds].dtype))
        return result, every


def _with_fills(stored: Any, cells: tuple[np.ndarray, ...], values: np.ndarray) -> Any:
    """The variable with these values. If its packed numbers cannot hold one, it is unpacked into doubles."""

    def decoded(variable: Any) -> Any:
        return _decoded(xarray.Dataset({"cells": variable}))["cells"].variable

    # Each series has filled a shared variable for itself, so the middle one of their fills is taken.
    middle = pd.Series(values).groupby(np.ravel_multi_index(cells, stored.shape)).quantile(interpolation="lower")
    scale, packed = stored.attrs.get("scale_factor", 1), stored.copy(deep=True)
    numbers = (middle.to_numpy() - stored.attrs.get("add_offset", 0)) / scale
    with warnings.catch_warnings(action="ignore"):
        packed.values.put(middle.index, (numbers if stored.dtype.kind == "f" else numbers.round()).astype(stored.dtype))
        if np.allclose(decoded(packed).values.take(middle.index), middle, 1e-6, abs(scale) * 0.51):
            return packed
        wide = decoded(stored).values.astype(float)
    np.put(wide, middle.index, middle)
    return xarray.Variable(stored.dims, wide, {k: one for k, one in stored.attrs.items() if not _PACKING.fullmatch(k)})


def read(given: Input, options: ReadOptions) -> NetcdfSource:
    classic_format, engines = _CLASSIC_FORMATS.get(given.data[:4]), xarray.backends.list_engines() if xarray else {}
    if not xarray or not (classic_format or {"netcdf4", "h5netcdf"} & engines.keys()):
        raise ProctiError(f"{given.name} is a NetCDF file. To read it, run `pip install xarray netCDF4`.")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (copy := Path(folder, "input.nc")).write_bytes(given.data)
        with unreadable_if_failing(given.name, "not a readable NetCDF file"):
            if not classic_format and len(xarray.open_groups(copy, **_AS_STORED)) > 1:
                raise ProctiError(f"{given.name} has groups. Save the group to fill as a NetCDF file of its own.")
            with xarray.open_dataset(copy, **_AS_STORED) as stored:
                # Checked before any values are loaded, since compression can hide a huge array.
                limits.check_bytes(stored.nbytes)
                grid = Gridded.of(_decoded(stored.load()), options.time)
    own = {"description": "NetCDF", "format": "netcdf", "grows": grid.time in stored.coords}
    return NetcdfSource.of(grid.source(), **own, stored=stored, grid=grid, classic_format=classic_format)
