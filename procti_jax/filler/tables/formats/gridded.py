"""xarray's datasets as tables."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.formats.frames import FrameSource, from_frame
from procti_jax.filler.tables.source import mark_name
from procti_jax.runtime.notices import listed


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
            is_dated = kind == "M" or "since" in str(dataset[name].attrs.get("units"))
            return str(name) in wanted_time, is_dated, str(name).lower() == "time", kind == "m"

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
