"""Telling how a text file separates its cells."""

import collections
import csv
import re
from collections.abc import Iterable, Iterator

from procti_jax.filler.tables.formats import header

# In order of preference: a file with semicolons or tabs may well have commas in its numbers.
SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma"}
QUOTED = r'"(?:[^"]|"")*"'
_WORD = re.compile(rf"{QUOTED}|\S+")
_STAMP_OR_WORD = re.compile(rf"{QUOTED}|\d+[-/.]\d\d?[-/.]\d+ \d\d?:\d\d\S*|\S+")
_WHOLE_LINE = re.compile(r"^[^\r\n]*")
_UNSPLIT = re.compile(r"[;|\t]|[, ]-?\d+\.\d+(?![\d.:])(?<!\d\d\.\d\d)|,.*,.*,")
_ROWS_COUNTED, _HEADER_LINES = 20, 2

# A separator, or the pattern of one cell where blanks separate them.
Dialect = str | re.Pattern[str]


def split_records(lines: Iterable[str], dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    """Each record's cells, and the number of lines used once it is read."""
    if not isinstance(dialect, str):
        for number, line in enumerate(lines, start=1):
            cells = dialect.findall(line.removeprefix("# ")) if line.strip() else []
            yield number, [cell.strip('"') for cell in cells]
        return
    reader = csv.reader(lines, delimiter=dialect, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, cells


def _rows(lines: list[str], dialect: Dialect) -> list[list[str]]:
    try:
        return [cells for _, cells in split_records(lines, dialect)]
    except csv.Error:
        return []


def _digits_explained(rows: list[list[str]]) -> int:
    """The digits that stand in a number, or in a date that has no number stuck to it."""
    cells = collections.Counter(cell.strip() for row in rows[len(rows) // 2 :][:_ROWS_COUNTED] for cell in row)
    kinds = {cell: header.kind_of(cell) for cell in cells}
    whole = [cell for cell, kind in kinds.items() if kind == "number" or (kind == "date" and not _UNSPLIT.search(cell))]
    return sum(cells[cell] * sum(map(str.isdigit, cell)) for cell in whole)


def _fit(rows: list[list[str]], dialect: Dialect) -> tuple[bool, bool, bool]:
    """Whether the dialect finds numbers under a header; in rows of even width; and in several columns."""
    if (found := header.find_header(rows)) is None:
        return False, False, False
    names, first = found
    widths = collections.Counter(len(row) for row in rows[first:] if row and not header.is_comment(row))
    width, count = widths.most_common(1)[0]
    several = width > 1 or dialect is _WHOLE_LINE
    is_separator, named = isinstance(dialect, str), [] if names is None else rows[names]
    # Blanks say nothing about an empty cell, so there the widths must agree.
    agrees = len(named) >= max(width - 1, 2) if is_separator else len(named) == width
    # A real separator under a header wins even if rows are ragged.
    is_even = (is_separator and agrees) or count >= 0.7 * widths.total()
    return several and agrees, several and is_even, width > 1


def long_preamble(lines: list[str]) -> int:
    """How many lines to pass over, so that a sample from there holds both the header and data."""

    def shape(line: str) -> tuple[int, ...]:
        return *map(line.count, SEPARATORS), line.lstrip()[:1].isdigit()

    plain = [line for line in lines if not line.startswith("#")]
    shapes = collections.Counter(map(shape, plain[len(plain) // 2 :: 1 + len(plain) // header.SAMPLE_ROWS]))
    usual = shapes.most_common(1)[0][0] if shapes else ()
    first = next((number for number, line in enumerate(lines) if shape(line) == usual and line[0] != "#"), 0)
    skipped = max(first - header.SAMPLE_ROWS // 4, 0)
    # Rows of data may have another shape than the usual one, but they are mostly digits.
    passed = "".join(line for line in lines[:skipped] if not line.startswith("#"))
    return skipped if sum(map(str.isdigit, passed)) <= sum(map(str.isalpha, passed)) / 2 else 0


def first_possible_header(lines: list[str]) -> int:
    """Of the comments above the data, only the last few can be its header."""
    comments = next((number for number, line in enumerate(lines) if not header.is_comment([line])), 0)
    return max(comments - _HEADER_LINES, 0)


def detect(lines: list[str]) -> Dialect:
    """The dialect that explains these lines best."""
    lines = lines[first_possible_header(lines) :]
    # One number may hold a few blanks, between its thousands.
    several = any(len(line.split()) > 4 for line in lines[len(lines) // 2 :][:1])
    dialects: list[Dialect] = [*SEPARATORS, _WORD, _STAMP_OR_WORD, *[_WHOLE_LINE] * (not several)]
    readings = [_rows(lines[: header.SAMPLE_ROWS], dialect) for dialect in dialects]
    digits = [_digits_explained(rows) for rows in readings]
    # Only the dialects that explain a fair share of what the best one does are compared further.
    fair = [rows if 2 * explained >= max(digits) else [] for rows, explained in zip(readings, digits, strict=True)]
    fits = list(map(_fit, fair, dialects))
    return dialects[fits.index(max(fits))]
