"""Which columns hold numbers, and which of those are measurements."""

import re

import numpy as np

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.columns import codes
from procti_jax.filler.tables.columns.numbers import Numbers, TextColumn, typed_numbers
from procti_jax.filler.tables.names import FLAG_NAME, ID_NAME, QUALITY_NAME, ROW_NAME
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.source import Source, is_text

_MOST_MARKS = 4


def read_numbers(source: Source, options: ReadOptions) -> dict[int, Numbers]:
    texts = {
        position: TextColumn(column, codes.declared(options.na_values, source.names[position]))
        for position, column in enumerate(source.columns)
        if is_text(column)
    }
    texts = {position: text for position, text in texts.items() if text.is_numeric()}
    marks = {position: text.evident_decimal() for position, text in texts.items()}
    evident = [mark for mark in marks.values() if mark]
    shared = max(evident, key=evident.count) if evident else None
    if not (options.decimal or shared) and source.separator != ",":
        _refuse_two_way_numbers(source, texts)
    numbers = {p: text.numbers(options.decimal or marks[p] or shared or ".") for p, text in texts.items()}
    numbers |= {p: typed_numbers(column) for p, column in enumerate(source.columns) if column.dtype.kind in "fiu"}
    return dict(sorted(numbers.items()))


def _refuse_two_way_numbers(source: Source, texts: dict[int, TextColumn]) -> None:
    # A point is taken as decimal, except among semicolons, where it often groups thousands.
    for mark in ",." if source.separator == ";" else ",":
        for position, text in texts.items():
            if found := text.two_way_cell(mark):
                raise ProctiError(
                    f"{found[1]!r} in {source.place(found[0])} of {source.names[position]!r} may have a decimal "
                    "mark or a thousands mark, and no other cell tells. Settle it with --decimal . or --decimal ,"
                )


def passes_through(name: str, numbers: Numbers, order: np.ndarray) -> str | None:
    """Why a numeric column is not a measurement, if it is not. `order` puts the rows in time order."""
    known = numbers.values[~np.isnan(numbers.values)]
    if not len(known):
        return "empty" if re.fullmatch(r"column\d+", name) else None
    if (known % 1 != 0).any():
        return None
    if ID_NAME.search(name) or (numbers.is_label and 2 * len(np.unique(known)) <= len(known)):
        return "id"
    is_mark = QUALITY_NAME.search(name) and len(np.unique(known)) <= _MOST_MARKS
    if FLAG_NAME.search(name) or is_mark or (set(np.unique(known)) == {0, 1} and not numbers.spelling.padding):
        return "flag"
    steps = np.diff(known[order]) if len(known) == len(numbers.values) > 2 else np.zeros(1)
    counts_rows = np.unique(steps).tolist() in ([1], [-1]) or ROW_NAME.match(name) and (steps > 0).mean() > 0.9
    return "row number" if counts_rows else None
