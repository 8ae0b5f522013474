"""DataFrames, and edits to any columns that are held as pandas series."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.source import Edits, Source, is_text, mark_name, unique_names


def edited_columns(columns: dict[int, pd.Series], edits: Edits) -> list[pd.Series]:
    """Copies of the columns with the edits made, each of its own type where the new cells allow."""
    edited = []
    for position, original in columns.items():
        column = original.iloc[edits.origin].reset_index(drop=True)
        if position not in edits.carried and edits.inserted.any():
            column = (column.convert_dtypes() if column.dtype.kind in "iub" else column).mask(edits.inserted)
        if (change := edits.changes.get(position)) and len(change.rows):
            # Cells that are all None say nothing of their type.
            empty = original.dtype == object and original.isna().all()
            is_category = isinstance(column.dtype, pd.CategoricalDtype)
            column = column.astype(object if is_category else float if empty else column.dtype).copy()
            spelled = is_text(original) and not empty and original.dropna().map(type).eq(str).all()
            column.iloc[change.rows] = _of_type(change.texts if spelled else change.values, column)
        if original.dtype.kind in "iub" and column.notna().all():
            column = column.astype(original.dtype)
        edited.append(column)
    return edited


def with_marks(frame: pd.DataFrame, edits: Edits, levels: int = 0) -> pd.DataFrame:
    """`levels` of the source's columns are the frame's index."""
    if not edits.marked:
        return frame
    columns = []
    for position, (name, column) in enumerate(frame.items(), levels):
        columns.append(column)
        if position in edits.marked:
            label = (*name[:-1], mark_name(name[-1])) if isinstance(name, tuple) else mark_name(name)
            columns.append(pd.Series(edits.marks(position), frame.index, name=label))
    return pd.concat(columns, axis=1).rename_axis(columns=frame.columns.names)


def _of_type(values: Any, column: pd.Series) -> Any:
    new = pd.Series(values)
    if column.dtype.kind in "iu" and new.dtype.kind == "f":
        ends = np.iinfo(getattr(column.dtype, "numpy_dtype", column.dtype))
        new = new.round().clip(ends.min, ends.max)
    if zone := getattr(column.dtype, "tz", None):
        new = pd.to_datetime(new).dt.tz_localize("UTC").dt.tz_convert(zone)
    elif column.dtype == object and len(known := column.dropna()) and new.dtype.kind == "M":
        new = new if hasattr(known.iloc[0], "hour") else new.dt.date
    return new.astype(column.dtype).array


@dataclass(kw_only=True)
class FrameSource(Source):
    """The index's levels come first among the columns, where they may hold the time or an id."""

    counts_from_zero = True
    frame: pd.DataFrame

    def edited(self, edits: Edits) -> pd.DataFrame:
        """No row is ever inserted into a frame."""
        columns = edited_columns(dict(enumerate(self.columns)), edits)
        for place, dtype in enumerate(self.frame.dtypes, self.levels):
            if dtype != self.columns[place].dtype:
                own = self.frame.iloc[:, place - self.levels].reset_index(drop=True)
                columns[place] = columns[place].astype(dtype) if place in edits.changes else own
        frame = pd.concat(columns[self.levels :], axis=1).set_axis(self.frame.columns, axis=1)
        frame = with_marks(frame, edits, self.levels)
        frame.index = self.frame.index
        frame.attrs = dict(self.frame.attrs)
        return frame


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "Mm":
        return pa.array(column).to_pandas(date_as_object=False)
    return column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column


def from_frame(frame: pd.DataFrame, description: str = "DataFrame") -> FrameSource:
    limits.check_cells(*frame.shape)
    if frame.empty:
        raise ProctiError("The table is empty. Give one with a row for each time step.")
    index = frame.index
    is_timed = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex) or index.dtype.kind == "f"
    is_shuffled = index.dtype.kind in "iu" and not index.is_monotonic_increasing
    count = index.nlevels if index.nlevels > 1 or index.name is not None or is_timed or is_shuffled else 0
    levels = [index.get_level_values(place) for place in range(count)]
    unnamed = ["index" if count == 1 or one.dtype.kind == "M" else f"level_{place}" for place, one in enumerate(levels)]
    names = [unnamed[place] if one.name is None else one.name for place, one in enumerate(levels)] + [*frame.columns]
    columns = [pd.Series(level) for level in levels] + [column.reset_index(drop=True) for _, column in frame.items()]
    names, columns = unique_names(list(map(str, names))), list(map(_plain, columns))
    return FrameSource(names, columns, np.arange(len(frame)) + 1, description, frame=frame, levels=count)
