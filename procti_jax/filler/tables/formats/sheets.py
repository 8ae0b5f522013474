"""What all kinds of workbook share: finding the table among their sheets, and what a cell can hold."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.formats import header
from procti_jax.filler.tables.formats.lines import GivenLines
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.source import Source

MAX_ROWS = 1_048_576
SheetRows = list[tuple[Any, ...]]
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def spell(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        # Excel keeps times as fractions of a day, a little off the second.
        return str(pd.Timestamp(value).round("10ms"))
    return "" if value is None else str(value)


def legal_text(text: str) -> str:
    """Without the control characters, which no workbook can hold."""
    return _NOT_IN_XML.sub("", text)


def check_rows(rows: int) -> None:
    """Refuse more rows than a sheet has."""
    if rows > MAX_ROWS:
        raise ProctiError(f"A sheet holds {MAX_ROWS:,} rows and this needs {rows:,}. Write a .csv or .parquet file.")


def longest_table(
    sheets: dict[str, SheetRows], titles: Sequence[str], options: ReadOptions
) -> tuple[Source, str, SheetRows]:
    """The table on the sheet with the most rows of numbers; that sheet's title; and all of its cells."""
    if not sheets:
        raise ProctiError(f"--sheet names {options.sheet!r}, which is not there. The sheets are: {', '.join(titles)}.")

    def size(title: str) -> tuple[int, int]:
        has_number = [any(isinstance(value, int | float) for value in row) for row in sheets[title]]
        return sum(map(any, sheets[title])) + sum(has_number), -titles.index(title)

    title = max(sheets, key=size)
    width = max(map(len, sheets[title]), default=0)
    limits.check_lines(len(sheets[title]), width)
    cells = [(*row, *[None] * (width - len(row))) for row in sheets[title]]
    rows = [[spell(value) for value in row] for row in cells]
    # A sheet's last rows may have nothing but a format.
    while len(rows) > 1 and not any(rows[-1]):
        rows.pop()
    given = GivenLines.of(options.header, options.rows, len(rows))
    table, _ = header.find_table(rows, range(1, len(rows) + 1), given)
    if len(sheets) > 1:
        table.notices.append(f"Reading {title!r}, the longest of {len(sheets)} sheets; --sheet chooses another.")
    return table, title, cells
