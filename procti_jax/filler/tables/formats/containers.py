"""The tables and arrays of Python's libraries: reading each as a source, and giving back the same kind."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.formats.frames import FrameSource, from_frame
from procti_jax.filler.tables.formats.gridded import Gridded
from procti_jax.filler.tables.source import Edits, Source

# A frame of pandas, polars or pyarrow; an xarray object; or an array of [step, feature] or [series, step, feature].
Data = Any


class NotNumbers(ProctiError, TypeError):
    """scikit-learn expects a TypeError here."""


class Container(NamedTuple):
    """A user's data as a source of cells, with the way back to its own type."""

    source: Source
    edited: Callable[[Edits], Data]
    # The same kind of table, from a frame with the source's rows and, but for its index, its columns.
    like: Callable[[pd.DataFrame], Data]
    # False for an array, and for a frame whose columns are only numbered.
    named: bool = True

    @property
    def names(self) -> list[str]:
        """The names of its columns, without those of its index."""
        return self.source.names[self.source.levels :]


def _of_source(source: FrameSource, restore: Callable[[pd.DataFrame], Data]) -> Container:
    frame = source.frame

    def like(cells: pd.DataFrame) -> Data:
        return restore(cells.set_axis(frame.index).set_axis(frame.columns, axis=1))

    named = all(isinstance(name, str) for name in frame.columns)
    return Container(source, lambda edits: restore(source.edited(edits)), like, named)


def _of_other_frame(frame: Any) -> Container:
    import narwhals

    from procti_jax.filler.tables.formats.arrow import from_arrow

    source, backend = from_arrow(frame.to_arrow(), "DataFrame"), narwhals.get_native_namespace(frame)

    def native(table: pa.Table) -> Data:
        return narwhals.from_arrow(table, backend=backend).to_native()

    def like(cells: pd.DataFrame) -> Data:
        return native(pa.Table.from_pandas(cells, preserve_index=False))

    return Container(source, lambda edits: native(source.edited(edits)), like)


def _of_xarray(data: Any, time: Sequence[str]) -> Container:
    is_dataset = hasattr(data, "data_vars")
    grid = Gridded.of(data if is_dataset else data.to_dataset(name="value" if data.name is None else data.name), time)

    def restore(cells: pd.DataFrame) -> Data:
        result = grid.with_cells(cells)
        return result if is_dataset or cells.shape[1] > 1 else result[grid.names[0]].rename(data.name)

    return _of_source(grid.source(), restore)


def _of_array(data: Data) -> Container:
    if hasattr(data, "toarray"):
        raise NotNumbers("A sparse matrix cannot tell a gap from a zero. Give a dense array, with NaN in the gaps.")
    try:
        array = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)
        if array.dtype.kind == "c":
            raise ValueError("Complex data not supported")
        array = array.astype(array.dtype if array.dtype in (np.float32, np.float64) else float)
    except (TypeError, ValueError) as error:
        raise NotNumbers(f"Expected a DataFrame or an array of numbers, with NaN in the gaps ({error}).") from error
    if array.ndim not in (2, 3):
        raise ProctiError(
            f"Expected an array of [step, feature] or [series, step, feature]; this one has shape {array.shape}. "
            "Reshape your data: a single series is array.reshape(-1, 1)."
        )
    if not array.size:
        lacking = "sample" if array.shape[-1] else "feature"
        raise ProctiError(f"The array has 0 {lacking}(s) (shape={array.shape}) while a minimum of 1 is required.")
    frame, ids = pd.DataFrame(array.reshape(-1, array.shape[-1])), ("series",) * (array.ndim == 3)
    if ids:
        frame.index = pd.Index(np.repeat(np.arange(len(array)), array.shape[1]), name="series")
    source = replace(from_frame(frame), id_names=ids)
    return _of_source(source, lambda filled: filled.to_numpy(copy=True).reshape(*array.shape[:-1], -1))


def is_array(data: Data) -> bool:
    """Whether the data has no column names, as a NumPy array or a list has none."""
    return not hasattr(type(data), "columns") and not hasattr(data, "dims") and not isinstance(data, pd.Series)


def unpack(data: Data, time: Sequence[str] = ()) -> Container:
    """Wrap any supported kind of data. The data itself is never changed. `time` is what the user calls the time."""
    if isinstance(data, pd.DataFrame):
        return _of_source(from_frame(data.copy()), lambda frame: frame)
    if isinstance(data, pd.Series):
        # With its marks beside it, a series stays a frame.
        source = from_frame(data.to_frame().copy())
        return _of_source(source, lambda frame: frame if frame.shape[1] > 1 else frame.iloc[:, 0].rename(data.name))
    if "xarray" in sys.modules and isinstance(data, sys.modules["xarray"].Dataset | sys.modules["xarray"].DataArray):
        return _of_xarray(data, time)
    if not is_array(data):
        import narwhals

        if (frame := narwhals.from_native(data, pass_through=True)) is not data:
            return _of_other_frame(frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame)
    return _of_array(data)
