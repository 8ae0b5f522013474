"""xarray's datasets, and the NetCDF files that hold them."""

import math
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.formats.frames import FrameSource, from_frame
from procti_jax.filler.tables.inputs import Input
from procti_jax.filler.tables.source import Edits, Lost, Source, mark_name
from procti_jax.runtime.notices import listed

_CLASSIC_FORMATS = {b"CDF\x01": "NETCDF3_CLASSIC", b"CDF\x02": "NETCDF3_64BIT"}


class Gridded(NamedTuple):
    """A dataset's variables that run along its time, as a frame. Its other dimensions tell series apart."""

    dataset: Any
    time: Any
    dimensions: tuple[Any, ...]
    # Those that lack some of the dimensions are repeated along them.
    names: list[Any]

    @classmethod
    def of(cls, dataset: Any, wanted_time: Sequence[str] = ()) -> "Gridded":
        """The time is the dimension that the user names, or that has dates, or durations, or else the first."""

        def likeness_to_time(name: Any) -> tuple[bool, ...]:
            kind = dataset[name].dtype.kind
            return str(name) in wanted_time, kind == "M", str(name).lower() == "time", kind == "m"

        used = [name for name in dataset.dims if any(name in array.dims for array in dataset.data_vars.values())]
        if not used:
            raise ProctiError("The dataset has no variable that runs along a dimension. Give one with a time series.")
        time = max(used, key=likeness_to_time)
        bounds = {array.attrs.get("bounds") for array in dataset.variables.values()}
        timed = {n: array for n, array in dataset.data_vars.items() if time in array.dims and n not in bounds}
        dimensions = max((array.dims for array in timed.values()), key=len, default=(time,))
        names = [name for name, array in timed.items() if set(array.dims) <= set(dimensions)]
        limits.check_cells(math.prod(dataset.sizes[name] for name in dimensions), len(names))
        return cls(dataset, time, dimensions, names)

    def source(self) -> FrameSource:
        """The frame as a source, which knows its time and its ids."""
        frame = self.dataset[self.names].to_dataframe(dim_order=list(self.dimensions))[self.names]
        source = from_frame(frame, "xarray dataset")
        source.time_names = (str(self.time),)
        source.id_names = tuple(str(name) for name in self.dimensions if name != self.time)
        numeric = [name for name, array in self.dataset.data_vars.items() if array.dtype.kind == "f"]
        left = [str(name) for name in numeric if name not in self.names and self.time in self.dataset[name].dims]
        if left:
            source.notices.append(f"{listed(left)}: with other dimensions than the rest, so any gaps there stay.")
        return source

    def with_cells(self, cells: pd.DataFrame) -> Any:
        """A copy of the dataset, with the values of a frame like the source's."""
        result = self.dataset.copy()
        shape = [self.dataset.sizes[name] for name in self.dimensions]
        for name in self.names:
            array = self.dataset[name]
            repeated = tuple(axis for axis, dimension in enumerate(self.dimensions) if dimension not in array.dims)
            own = [dimension for dimension in self.dimensions if dimension in array.dims]

            def shrunk(label: Any, repeated: tuple[int, ...] = repeated) -> np.ndarray:
                """Each series has filled a shared variable for itself, so the middle one of their fills is taken."""
                values = cells[label].to_numpy().reshape(shape)
                for axis in reversed(repeated):
                    ordered = np.sort(values, axis) if values.dtype.kind == "f" else values
                    values = ordered.take((shape[axis] - 1) // 2, axis)
                return values

            result[name] = array.transpose(*own).copy(data=shrunk(name)).transpose(*array.dims)
            if mark_name(name) in set(cells) - set(self.names):
                result[mark_name(name)] = own, shrunk(mark_name(name))
        return result


@dataclass(kw_only=True)
class NetcdfSource(Source):
    """No row is ever inserted into it."""

    grid: Gridded
    frame: FrameSource
    # None for NetCDF-4.
    classic_format: str | None

    def write(self, path: Path, edits: Edits) -> None:
        import xarray

        try:
            with warnings.catch_warnings(action="ignore"):
                self.grid.with_cells(self.frame.edited(edits)).to_netcdf(path, format=self.classic_format)
                written = xarray.load_dataset(path)
        except (ValueError, TypeError, RuntimeError) as error:
            raise ProctiError(f"xarray cannot write this file ({error}). Write a .csv or .parquet file.") from error
        for name, array in self.grid.dataset.variables.items():
            if name not in written.variables or not written.variables[name].where(array.notnull()).equals(
                array.where(array.notnull())
            ):
                raise Lost(f"a value of {name!r}")


def read_netcdf(given: Input, wanted_time: Sequence[str]) -> NetcdfSource:
    """Read a NetCDF file, if xarray is installed."""
    classic_format = _CLASSIC_FORMATS.get(given.data[:4])
    missing = ProctiError(f"{given.name} is a NetCDF file. To read it, run `pip install xarray netCDF4`.")
    try:
        import xarray
    except ImportError as error:
        raise missing from error
    if not classic_format and not {"netcdf4", "h5netcdf"} & xarray.backends.list_engines().keys():
        raise missing
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (copy := Path(folder, "input.nc")).write_bytes(given.data)
        try:
            if not classic_format and len(xarray.open_groups(copy)) > 1:
                raise ProctiError(f"{given.name} has groups. Save the group to fill as a NetCDF file of its own.")
            with xarray.open_dataset(copy) as dataset:
                # Checked before any values are loaded, since compression can hide a huge array.
                limits.check_bytes(dataset.nbytes)
                grid = Gridded.of(dataset.load(), wanted_time)
        except ProctiError:
            raise
        except Exception as error:  # Each of xarray's engines has errors of its own.
            raise ProctiError(f"{given.name} is not a readable NetCDF file ({error}). Export it again.") from error
    frame = grid.source()
    known: dict[str, Any] = {name: getattr(frame, name) for name in ("levels", "time_names", "id_names")}
    parts = frame.names, frame.columns, frame.lines, "NetCDF", frame.notices
    return NetcdfSource(
        *parts, format="netcdf", grows=False, grid=grid, frame=frame, classic_format=classic_format, **known
    )
