"""Deciding which columns are measurements, and which of their cells are gaps."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from procti_jax.errors import ProctiError
from procti_jax.tables.columns.numbers import Numbers, Spelling, TextColumn, typed_numbers
from procti_jax.tables.columns.sentinels import likely_sentinels
from procti_jax.tables.options import ReadOptions
from procti_jax.tables.source import Source, is_text

ID_NAME = re.compile(
    r"(?i:(?:^|[^a-z])(?:id|code|station|site|patient|subject)(?:[^a-z]?(?:id|no|nr|number))?$)|[a-z]I[Dd]$"
)
_FLAG_NAME = re.compile(r"(?:^|[^a-z])(?:flags?|qc|qa|status)(?:$|[^a-z])|flag$", re.IGNORECASE)
_COUNTER_NAME = re.compile(r"(?:no\.?|nr\.?|#|index|row|record|column1|unnamed: 0)$", re.IGNORECASE)


class Column(NamedTuple):
    position: int
    # NaN wherever the model must not read the cell.
    values: Float[np.ndarray, " row"]
    # The cells to fill. Stray words and likely sentinels are neither read nor filled.
    missing: Bool[np.ndarray, " row"]
    spelling: Spelling
    # Every cell as a number, sentinels too; None if that would lose a stray word.
    readable: Float[np.ndarray, " row"] | None


def read_numbers(source: Source, options: ReadOptions) -> dict[int, Numbers]:
    """The numbers of every column that holds numbers."""
    texts = {p: TextColumn(column, options.na_values) for p, column in enumerate(source.columns) if is_text(column)}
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
    if ID_NAME.search(name):
        return "id"
    if _FLAG_NAME.search(name) or (set(np.unique(known)) == {0, 1} and not numbers.spelling.padding):
        return "flag"
    if len(known) == len(numbers.values) > 2:
        rising = np.diff(known[order])
        if (
            (np.abs(rising) == 1).all()
            and abs(rising.sum()) == len(rising)
            or (_COUNTER_NAME.match(name) and (rising > 0).mean() > 0.9)
        ):
            return "row number"
    return None


def measurement(source: Source, position: int, numbers: Numbers, options: ReadOptions) -> tuple[Column, list[str]]:
    name, notices = source.names[position], []
    codes = pd.to_numeric(
        pd.Series([code.replace(",", ".") for code in options.na_values], dtype=object), errors="coerce"
    )
    # In single precision too, which is how a typed column may hold 999.9.
    declared = np.isin(numbers.values, [*codes.dropna(), *codes.dropna().astype(np.float32)])
    values = np.where(declared, np.nan, numbers.values)

    if len(stray := np.flatnonzero(numbers.stray)):
        word = str(source.columns[position].iloc[stray[0]]).strip()
        more = f" ({len(stray)} such cells)" if len(stray) > 1 else ""
        notices.append(
            f"{name!r} has {word[:40]!r} in {source.place(stray[0])}{more}, which is not a number. "
            f"It is left as it is; to fill it, add --na-values={word[:40]!r}."
        )
    for sentinel in likely_sentinels(values):
        rows = np.flatnonzero(values == sentinel)
        values[rows] = np.nan
        notices.append(
            f"{name!r} has {sentinel:.10g} in {len(rows)} cells (first in {source.place(rows[0])}), which looks like a "
            f"code for no reading. It is left as it is and not learned from; "
            f"to fill it, add --na-values={sentinel:.10g}."
        )
    return Column(
        position, values, numbers.missing | declared, numbers.spelling, None if len(stray) else numbers.values
    ), notices
