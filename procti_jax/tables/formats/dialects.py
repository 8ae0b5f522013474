"""Telling how a text file separates its cells."""

import collections
import csv
import re
from collections.abc import Iterator

from procti_jax.tables.formats import header

# In order of preference: a file with semicolons or tabs may well have commas in its numbers.
SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma"}
QUOTED = r'"(?:[^"]|"")*"'
_WORD = re.compile(rf"{QUOTED}|\S+")
_STAMP_OR_WORD = re.compile(rf"{QUOTED}|\d+[-/.]\d\d?[-/.]\d+ \d\d?:\d\d\S*|\S+")
_WHOLE_LINE = re.compile(r"^[^\r\n]*")

# A separator, or the pattern of one cell where blanks separate them.
Dialect = str | re.Pattern[str]


def split_records(lines: list[str], dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    """Each record's cells, and the number of lines used once it is read."""
    if not isinstance(dialect, str):
        for number, line in enumerate(lines, start=1):
            yield (
                number,
                [cell.strip('"') for cell in dialect.findall(line.removeprefix("# "))] if line.strip() else [],
            )
        return
    reader = csv.reader(lines, delimiter=dialect, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, cells


def _fit(lines: list[str], dialect: Dialect) -> tuple[bool, bool, bool]:
    """Whether the dialect finds numbers under a header, in rows of even width, and in several columns."""
    try:
        rows = [cells for _, cells in split_records(lines, dialect)]
    except csv.Error:
        return False, False, False
    if (found := header.find_header(rows)) is None:
        return False, False, False
    names, first = found
    widths = collections.Counter(len(row) for row in rows[first:] if row and not header.is_comment(row))
    width, count = widths.most_common(1)[0]
    several = width > 1 or dialect is _WHOLE_LINE
    # Blanks say nothing about an empty cell, so there the widths must agree.
    agrees = names is not None and (
        len(rows[names]) >= width - 1 if isinstance(dialect, str) else len(rows[names]) == width
    )
    return (
        several and agrees and (len(rows[names or 0]) > 1 or dialect is _WHOLE_LINE),
        several and count >= 0.7 * widths.total(),
        width > 1,
    )


def detect(lines: list[str]) -> Dialect:
    # One number may hold a few blanks, between its thousands.
    several = any(len(line.split()) > 4 for line in lines[len(lines) // 2 :][:1])
    dialects: list[Dialect] = [*SEPARATORS, _WORD, _STAMP_OR_WORD, *[_WHOLE_LINE] * (not several)]
    fits = [_fit(lines[: header.SAMPLE_ROWS], dialect) for dialect in dialects]
    # A real separator under a header wins even if rows are ragged.
    ranks = [
        (named, named and isinstance(d, str) or even, wide)
        for d, (named, even, wide) in zip(dialects, fits, strict=True)
    ]
    return dialects[ranks.index(max(ranks))]
