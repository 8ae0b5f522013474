"""Tables that come already typed: DataFrames and Parquet files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from procti_jax.errors import ProctiError
from procti_jax.tables import limits
from procti_jax.tables.source import Edits, Source, is_text, unique_names


def edited_columns(columns: dict[int, pd.Series], edits: Edits) -> list[pd.Series]:
    """Copies of the columns with the edits made, each of its own type where the new cells allow."""
    edited = []
    for position, original in columns.items():
        column = original.iloc[edits.origin].reset_index(drop=True)
        if position not in edits.carried and edits.inserted.any():
            column = (column.convert_dtypes() if column.dtype.kind in "iub" else column).mask(edits.inserted)
        if (change := edits.changes.get(position)) and len(change.rows):
            column = column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column.copy()
            spelled = is_text(original) and original.dropna().map(type).eq(str).all()
            column.iloc[change.rows] = _of_type(change.texts if spelled else change.values, column)
        if original.dtype.kind in "iub" and column.notna().all():
            column = column.astype(original.dtype)
        edited.append(column)
    return edited


def _of_type(values: Any, column: pd.Series) -> Any:
    new = pd.Series(values)
    if zone := getattr(column.dtype, "tz", None):
        new = pd.to_datetime(new).dt.tz_localize("UTC").dt.tz_convert(zone)
    elif column.dtype == object and len(known := column.dropna()) and new.dtype.kind == "M":
        new = new if hasattr(known.iloc[0], "hour") else new.dt.date
    return new.astype(column.dtype).array


@dataclass
class FrameSource(Source):
    """The index's levels come first among the columns, where they may hold the time or an id."""

    frame: pd.DataFrame = field(default_factory=pd.DataFrame)

    def place(self, row: int) -> str:
        return f"row {row}"

    def edited(self, edits: Edits) -> pd.DataFrame:
        columns = edited_columns(dict(enumerate(self.columns)), edits)
        frame = pd.concat(columns[self.levels :], axis=1).set_axis(self.frame.columns, axis=1)
        if not edits.inserted.any():
            frame.index = self.frame.index
        elif self.levels:
            frame = frame.set_index(columns[: self.levels]).rename_axis(self.frame.index.names)
        frame.attrs = dict(self.frame.attrs)
        return frame

    def write(self, path: Path, edits: Edits) -> None:
        self.edited(edits).to_parquet(path)


def from_frame(frame: pd.DataFrame, description: str = "DataFrame") -> FrameSource:
    limits.check_cells(*frame.shape)
    if frame.empty:
        raise ProctiError("The table is empty. Give one with a row for each time step.")
    index = frame.index
    telling = index.nlevels > 1 or index.name is not None or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    levels = [index.get_level_values(level) for level in range(index.nlevels)] if telling else []
    names = ["index" if level.name is None else str(level.name) for level in levels] + list(map(str, frame.columns))
    columns = [pd.Series(level.to_timestamp() if isinstance(level, pd.PeriodIndex) else level) for level in levels]
    columns += [frame.iloc[:, position].reset_index(drop=True) for position in range(frame.shape[1])]
    return FrameSource(
        unique_names(names), columns, np.arange(len(frame)) + 1, description, frame=frame, levels=len(levels)
    )


def read_parquet(path: Path) -> FrameSource:
    import pyarrow
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            limits.check_cells(file.metadata.num_rows, file.metadata.num_columns)
            table = file.read(use_pandas_metadata=True)
    except (pyarrow.ArrowException, OSError) as error:
        raise ProctiError(f"{path} is not a readable Parquet file ({error}). Export it again.") from error
    # Whole numbers with gaps would otherwise come back as floats, and long ids lose digits.
    whole = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.int32(): pd.Int32Dtype(), pyarrow.int16(): pd.Int16Dtype()}
    nullable = any(column.null_count and column.type in whole for column in table.columns)
    return from_frame(table.to_pandas(types_mapper=whole.get if nullable else None), "Parquet")
