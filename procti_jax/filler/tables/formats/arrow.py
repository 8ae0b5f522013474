"""Arrow tables and Parquet files. They are edited as Arrow, so that their schema and metadata stay as they are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal, localcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from procti_jax.data import limits
from procti_jax.filler.tables.inputs import Input, unreadable_if_failing
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.source import Change, Edits, Lost, Source, mark_name, unique_names

_MOST_DECIMAL_DIGITS = 80


def _is_period(kind: pa.DataType) -> bool:
    return getattr(kind, "extension_name", "") == "pandas.period"


def _workable(kind: pa.DataType) -> pa.DataType:
    """A type with the same values, whose arrays Arrow can rearrange."""
    if isinstance(kind, pa.BaseExtensionType):
        return kind.storage_type
    if pa.types.is_string_view(kind):
        return pa.large_string()
    return pa.large_binary() if pa.types.is_binary_view(kind) else kind


def _readable(column: pa.ChunkedArray) -> pd.Series:
    kind = column.type
    if _is_period(kind):
        return pd.Series(pd.PeriodDtype(kind.freq).__from_arrow__(column)).dt.to_timestamp()
    if _workable(kind) != kind:
        return _readable(column.cast(_workable(kind)))
    if pa.types.is_dictionary(kind):
        return _readable(column.cast(kind.value_type))
    if pa.types.is_decimal(kind):
        # Through text, which gives the nearest float.
        return column.cast(pa.string()).cast(pa.float64()).to_pandas()
    if pa.types.is_null(kind):
        return pd.Series(np.full(len(column), np.nan))
    if pa.types.is_integer(kind) and column.null_count:
        # As floats, long ids would lose digits.
        nullable = pd.api.types.pandas_dtype(str(kind).title().replace("Uint", "UInt"))
        return column.to_pandas(types_mapper=lambda _: nullable)
    return column.to_pandas()


def _new_cells(change: Change, kind: pa.DataType) -> pa.Array:
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return pa.array(change.texts, kind)
    if pa.types.is_time(kind):
        return pa.array([pd.Timestamp(f"2000-01-01 {text}").time() for text in change.texts], kind)
    if pa.types.is_decimal(kind):
        with localcontext(prec=_MOST_DECIMAL_DIGITS):
            largest = Decimal(10**kind.precision - 1).scaleb(-kind.scale)
            # By way of its shortest spelling, so that 5.46 does not become 5.459999999999999964.
            held = (max(-largest, min(Decimal(repr(value)), largest)) for value in change.values.tolist())
            return pa.array([round(value, kind.scale) for value in held], kind)
    if pa.types.is_integer(kind):
        ends = np.iinfo(kind.to_pandas_dtype())
        return pa.array(np.clip(np.round(change.values), ends.min, ends.max).astype(ends.dtype), kind)
    return pa.array(change.values).cast(kind, safe=False)


def _edited(column: pa.ChunkedArray, origin: pa.Array, change: Change | None) -> pa.Array:
    kind, cells = column.type, column.combine_chunks()
    if _workable(kind) != kind:
        if change is not None and _is_period(kind):
            change = replace(change, values=pd.DatetimeIndex(change.values).to_period(kind.freq).asi8)
        return _edited(column.cast(_workable(kind)), origin, change).cast(kind)
    if change is None or not len(change.rows):
        return cells.take(origin)
    stored = kind.value_type if pa.types.is_dictionary(kind) else pa.float64() if pa.types.is_null(kind) else kind
    places = np.asarray(origin.fill_null(-1)).copy()
    places[change.rows] = len(cells) + np.arange(len(change.rows))
    edited = pa.concat_arrays([cells.cast(stored), _new_cells(change, stored)]).take(pa.array(places, mask=places < 0))
    return edited.dictionary_encode().cast(kind) if pa.types.is_dictionary(kind) else edited


@dataclass(kw_only=True)
class ArrowSource(Source):
    """An Arrow table, from a Parquet file or from a frame of polars or pyarrow."""

    counts_from_zero = True
    table: Any
    # Each column's place in the table. Those that pandas wrote as an index come first here.
    places: Sequence[int]

    def edited(self, edits: Edits) -> pa.Table:
        """The table with its edits, each column in its own type."""
        table, copied, emptied = self.table, pa.array(edits.origin), pa.array(edits.origin, mask=edits.inserted)
        columns, fields = [None] * len(self.places), list(table.schema)
        for position, place in enumerate(self.places):
            origin = copied if position in edits.carried else emptied
            columns[place] = column = _edited(table.column(place), origin, edits.changes.get(position))
            is_nullable = fields[place].nullable or column.null_count > 0
            fields[place] = fields[place].with_type(column.type).with_nullable(is_nullable)
        edited = pa.Table.from_arrays(columns, schema=pa.schema(fields, table.schema.metadata))
        for position in sorted(edits.marked, key=self.places.__getitem__, reverse=True):
            name, marks = mark_name(self.names[position]), pa.array(edits.marks(position))
            edited = edited.add_column(self.places[position] + 1, name, marks)
        return edited

    def write(self, path: Path, edits: Edits) -> None:
        pq.write_table(self.edited(edits), path)
        with pq.ParquetFile(path) as file:
            written = file.read()
        for position, place in enumerate(self.places):
            kept, moved = ~edits.inserted, place + sum(self.places[marked] < place for marked in edits.marked)
            kept[edits.changes[position].rows if position in edits.changes else []] = False
            before, after = (cells.cast(_workable(cells.type)) for cells in (self.table[place], written[moved]))
            before, after = before.take(edits.origin[kept]), after.filter(kept)
            if not (before.equals(after) or _printed(before).equals(_printed(after))):
                raise Lost(f"a cell of {self.names[position]!r}")


def _printed(column: pa.ChunkedArray) -> pd.Series:
    """For comparing NaN with NaN, and one dictionary's cells with another's."""
    return _readable(column).astype(str) if pc.count(column).as_py() else pd.Series([len(column)])


def from_arrow(table: pa.Table, description: str) -> ArrowSource:
    limits.check_cells(table.num_rows, table.num_columns)
    index = [one for one in (table.schema.pandas_metadata or {}).get("index_columns", []) if one in table.column_names]
    places = sorted(range(table.num_columns), key=lambda place: table.column_names[place] not in index)
    names, columns = unique_names([table.column_names[p] for p in places]), [_readable(table.column(p)) for p in places]
    rows = np.arange(table.num_rows) + 1
    return ArrowSource(
        names, columns, rows, description, format="parquet", table=table, places=places, levels=len(index)
    )


def _check_text(data: bytes, metadata: Any) -> None:
    """A long text is stored once however often it stands, so its size is counted before it is spelled out."""
    leaves = map(metadata.schema.column, range(metadata.num_columns))
    paths, size = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"], 0
    with pq.ParquetFile(pa.BufferReader(data), metadata=metadata, read_dictionary=paths) as file:
        arrays = [chunk for column in (file.read(paths).columns if paths else ()) for chunk in column.chunks]
    for array in arrays:
        if pa.types.is_dictionary(array.type):
            size += pc.binary_length(array.dictionary).take(array.indices).sum().as_py() or 0
            limits.check_bytes(size)
        elif array.type.num_fields:
            arrays += array.flatten() if pa.types.is_struct(array.type) else [array.values]


def read(given: Input, options: ReadOptions) -> ArrowSource:
    # This makes Arrow know pandas' periods.
    pa.array(pd.PeriodIndex([], freq="D"))
    with unreadable_if_failing(given.name, "not a readable Parquet file"):
        with pq.ParquetFile(pa.BufferReader(given.data)) as file:
            limits.check_cells(file.metadata.num_rows, file.metadata.num_columns)
            limits.check_bytes(sum(file.metadata.row_group(n).total_byte_size for n in range(file.num_row_groups)))
            _check_text(given.data, file.metadata)
            table = file.read()
        table.validate(full=True)
        return from_arrow(table, "Parquet")
