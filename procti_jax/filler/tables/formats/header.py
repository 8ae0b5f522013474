"""Finding the header and the data among titles, comments, units and footers."""

import bisect
import functools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from procti_jax.errors import ProctiError
from procti_jax.filler.tables import across
from procti_jax.filler.tables.columns.numbers import MISSING_WORDS
from procti_jax.filler.tables.formats.lines import Fields, GivenLines, doubt
from procti_jax.filler.tables.names import label_of, names_a_time
from procti_jax.filler.tables.source import Source, mark_name, unique_names

SAMPLE_ROWS = 400
_MOST_FALSE_STARTS, _MOST_HEADER_ROWS, _FEWEST_FROM_ONE = 12, 4, 10
# The columns that are enough to tell data from titles.
_PROFILED = 60
_NO_ROWS = "The file has no rows of numbers. If it holds a table, name its lines with --header and --rows."

_NUMBER = re.compile(r"[-+−(]?[$€£]?[-−]?[.,]?\d[\d.,'’ \xa0\u202f]*([eE][-+]?\d+)?\s?[%$€£]?[-)]?")
_FLAGGED_DECIMAL = re.compile(r"[<>]?[-+]?\d+[.,]\d+ ?[A-Za-z*#°/]{0,4}")
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d$|\d{4}[- ]?[QWM]\d|[A-Za-z]{3}-\d\d$|\d{8}:|"
    r"\d\d?:\d\d|\d\d?:\d:\d|\d{8}T\d|.{0,14}\b[A-Za-z]{3,9}\b[-., ]+(\d\d?,? )?\d{2,4}\b"
)
_COMMENT = re.compile(r"\s*(#(?![A-Z/]+[0!?]*$)|//|\*[ A-Z])")


@functools.lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    """What a cell looks like: "missing", "date", "number" or "word"."""
    cell = cell.strip()
    if cell.casefold() in MISSING_WORDS:
        return "missing"
    if _DATE.match(cell) and (cell[0].isdigit() or re.search(r"\d{4}|^[A-Z][a-z]{2}-\d\d$", cell)):
        return "date"
    return "number" if _NUMBER.fullmatch(cell) or _FLAGGED_DECIMAL.fullmatch(cell) else "word"


def is_comment(row: Fields) -> bool:
    """Whether the row begins with #, // or *, and is not an error code such as #N/A."""
    return bool(row) and bool(_COMMENT.match(row[0]))


def _filled(row: Fields) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _profile(rows: Sequence[Fields]) -> dict[int, str]:
    """The columns that hold dates or numbers, judged from rows far enough down to be data."""
    rows = [row for row in rows if _filled(row) and not is_comment(row)]
    profile, later = {}, rows[len(rows) // 3 :]
    for index in range(min(max(map(len, rows), default=0), _PROFILED)):
        kinds = [kind for row in later if index < len(row) and (kind := kind_of(row[index])) != "missing"]
        if kinds and kinds.count("word") <= len(kinds) / 2:
            profile[index] = "date" if kinds.count("date") > len(kinds) / 2 else "number"
    return profile


def _is_data(row: Fields, profile: dict[int, str]) -> bool:
    found = {index: kind_of(row[index]) if index < len(row) else "absent" for index in profile}
    if is_comment(row) or not {"date", "number"} & set(found.values()):
        return False
    names = [row[index] for index in profile if profile[index] == "number" and found[index] == "word"]
    if "number" not in found.values() and len(set(names)) == len(names) > 1:
        # A header may have a time in its first cell, but it has a different word over each column.
        return False
    if dates := [index for index in profile if profile[index] == "date"]:
        return any(found[index] == "date" for index in dates) and (len(row) > 1 or len(profile) == 1)
    return sum(kind in ("word", "absent") for kind in found.values()) < 0.4 * len(profile)


def _has_full_shape(row: Fields, profile: dict[int, str]) -> bool:
    """Whether a row has a date and numbers just where the table has them. Such a row is data wherever it stands."""
    if len(row) <= max(profile) or is_comment(row) or len(set(profile.values())) < 2:
        return False
    kinds = {index: kind_of(row[index]) for index in profile}
    return {"date", "number"} <= set(kinds.values()) and all(kinds[at] in (profile[at], "missing") for at in profile)


def _is_total(row: Fields, profile: dict[int, str]) -> bool:
    return 0 in profile and bool(re.match(r"\s*(total|sum|mean|average|gesamt)", row[0], re.IGNORECASE))


def _is_footer(row: Fields, profile: dict[int, str], width: int, dated: bool) -> bool:
    """Whether a row below which there is no data is not data either."""
    if _is_total(row, profile):
        return True
    if _is_data(row, profile):
        return False
    if len(row) != width or not _filled(row):
        return len(row) != width or width == 1 or dated
    # With the table's width, a year or an index in its place is enough; so are gaps alone, where there is no time.
    kinds = [kind_of(row[index]) for index in profile]
    has_key = kinds[0] == "number" and "date" not in profile.values() and _filled(row) > 1
    return not (has_key or (not dated and "word" not in kinds))


def _ends_in_remark(row: Fields, profile: dict[int, str], width: int) -> bool:
    """Whether the cells past the header are words, and those under it are in their places."""
    in_place = all(kind_of(row[index]) in (kind, "missing") for index, kind in profile.items() if index < width)
    return in_place and kind_of(next(cell for cell in row[width:] if cell.strip())) == "word"


def find_header(rows: Sequence[Fields]) -> tuple[int | None, int] | None:
    """The index of the header, if any, and of the first row below it and its units. None if no row is data."""
    sample = rows[:SAMPLE_ROWS]
    profile = _profile(sample)
    first = next((index for index, row in enumerate(sample) if _is_data(row, profile)), None)
    if first is None:
        return None
    # Columns may be numbered, as hours and months are, or as pandas numbers those of a bare array.
    cells = [cell.strip() for cell in sample[first] if kind_of(cell) in ("number", "date")]
    origin = int(len(cells) >= _FEWEST_FROM_ONE and cells[0] == "1")
    is_counted = len(cells) > 1 and cells == [str(origin + index) for index in range(len(cells))]
    if is_counted and all(_filled(row) < 2 for row in sample[:first]):
        return first, first + 1

    width = max(len(row) for row in sample[max(first, len(sample) // 3) :])
    data = [index for index, row in enumerate(sample) if index >= first and _is_data(row, profile)]
    for index in data[:_MOST_FALSE_STARTS]:
        if len(sample[index]) >= width - 1 and across.periods(sample[index]) and not across.periods(sample[data[-1]]):
            return index, index + 1

    typical = [sample[index] for index in data[len(data) // 3 :: 1 + len(data) // 20]]
    occupied = {at for row in typical for at, cell in enumerate(row) if cell.strip()}

    def worth(index: int) -> float:
        """Names are distinct words that stand over data, and a name for a time stands over the dates."""
        cells = [cell.strip() for cell in sample[index]]
        over_data = {cell for at, cell in enumerate(cells) if at in occupied} - {"#"}
        words, numbers = (sum(kind_of(cell) == kind for cell in over_data) for kind in ("word", "number"))
        over_dates = [cell for at, cell in enumerate(cells) if profile.get(at) == "date" or label_of(cell) == "year"]
        return words + 0.5 * numbers + 1.5 * any(map(names_a_time, over_dates)) + 0.01 * len(set(cells) - over_data)

    # A preamble may hold dates and numbers that pass for data, but only a few.
    limit = data[min(len(data) // 4, _MOST_FALSE_STARTS)]
    limit = next((index for index in range(limit) if _has_full_shape(sample[index], profile)), limit)
    widest = max(len(sample[index]) for index in data)
    labelled = [i for i in range(limit) if i not in data and any(kind_of(cell) == "word" for cell in sample[i])]
    short = [i for i in range(limit) if 0 < len(sample[i]) < width / 2]

    def could_be_header(index: int) -> bool:
        """A line with a number or a = among its words is metadata if it is a comment, or stands apart."""
        row, stands_apart = sample[index], is_comment(sample[index]) or any(other > index for other in short)
        is_metadata = stands_apart and any(kind_of(cell) == "number" or cell == "=" for cell in row)
        is_full = max(profile) < len(row) <= max(width + 1, widest) and _filled([*{*row} - {"#"}]) >= 0.6 * len(profile)
        return is_full and not is_metadata

    full = list(filter(could_be_header, labelled))
    if not full:
        above = [i for i in range(limit) if (i in labelled and i < first) or i in short]
        return None, above[-1] + 1 if above else 0
    plain = [index for index in full if not is_comment(sample[index])]
    # In a single column the last label is the name. Elsewhere names come before units, and are more varied.
    if width == 1:
        header = ([index for index in full if index < first] or full)[-1]
    else:
        # A block of metadata has a header too, but its own values or an empty line come between it and the data.
        block = range(max((i + 1 for i in range(first) if i not in labelled and i < max(full)), default=0), limit)
        worths = {index: worth(index) + (index in block) for index in plain or full}
        best = [index for index in worths if worths[index] == max(worths.values())]
        # Of equals, the first of the block that stands nearest to the data.
        nearest = [index for index in best if index < first] or best
        header = next(index for index in nearest if nearest[-1] - index < _MOST_HEADER_ROWS)
    start = next(index for index in data if index > header)
    return header, max(index for index in labelled + short if index < start) + 1


def _is_label(row: Fields, width: int) -> bool:
    """Whether a row could name that many columns."""
    kinds = [kind_of(cell) for cell in row]
    return width - 1 <= len(row) <= width + 1 and kinds.count("word") > max(width / 2, 1) and not is_comment(row)


def _located(
    rows: Sequence[Fields], lines: Sequence[int], skipped: int, given: GivenLines
) -> tuple[list[int], int, int]:
    """The indices of the header's rows, of the first row that may be data, and of the end of the table."""
    start = bisect.bisect_left(lines, given.first_row, hi=len(rows))
    end = bisect.bisect_left(lines, given.rows.stop, hi=len(rows)) if given.rows else len(rows)
    if given.header is not None:
        profile = _profile(rows[start:end][:SAMPLE_ROWS])
        first = next((at for at in range(start, end) if given.rows or not profile or _is_data(rows[at], profile)), end)
        return [at for at in range(start) if lines[at] in given.header], first, end
    skipped = max(start - _MOST_HEADER_ROWS, 0) if given.rows else skipped
    if (found := find_header(rows[skipped:end][:SAMPLE_ROWS])) is None:
        raise ProctiError(_NO_ROWS)
    header, first = [] if found[0] is None else [found[0] + skipped], found[1] + skipped
    if given.rows and not (header and header[0] < start):
        # Some of a table's rows keep its header, wherever that stands.
        above = find_header(rows[:end][:SAMPLE_ROWS])
        header = [above[0]] if above and above[0] is not None and above[0] < start else []
    first = start if given.rows else first
    block, width = first, len(rows[min(first, end - 1)])
    while block and len(rows[block - 1]) >= max(width - 1, 2) and not is_comment(rows[block - 1]) and not header:
        block -= 1
    if not given.rows and any(_is_label(row, width) for row in rows[block:first]):
        problem = "These lines seem to name the columns together. If they do not, add --header none."
        shown = dict(zip(lines[block:first], rows[block:first], strict=True))
        raise doubt(problem, shown, f"--header {lines[block]}:{lines[first - 1]}")
    return header, first, end


def _check_one_table(rows: Sequence[Fields], lines: Sequence[int], body: list[int], header: list[int]) -> None:
    """Refuse rows among which another table begins, under a header of its own."""
    starts = [body[0]]
    for at in (at for at in body[1:] if rows[at] and not rows[at][0][:1].isdigit() and at + 1 < len(rows)):
        # It stands after a blank line or a title, or the rows change their width there.
        if _filled(rows[at - 1]) > 1 and len(rows[at - 1]) == len(rows[at + 1]):
            continue
        kinds, below = ({*map(kind_of, row)} - {"missing"} for row in rows[at : at + 2])
        if kinds == {"word"} != below and below and _is_label(rows[at], len(rows[at + 1])):
            starts += [at + 1] * (len({*rows[at]}) > len(rows[at]) / 2)
    if len(starts) > 1:
        ends = [start - 1 for start in starts[1:]] + [body[-1] + 1]
        start, end = max(zip(starts, ends, strict=True), key=lambda span: span[1] - span[0])
        last = max(at for at in range(start, end) if _filled(rows[at]) > 1 or at == start)
        heads = header[:1] + [start - 1 for start in starts[1:]]
        own = lines[start - 1] if start > body[0] else lines[header[0]] if header else "none"
        problem = f"The file holds {len(starts)} tables, under these headers. The longest is in lines "
        span = f"{lines[start]}:{lines[last]}"
        raise doubt(f"{problem}{span}.", {lines[at]: rows[at] for at in heads}, f"--header {own} --rows {span}")


def find_table(
    rows: Sequence[Fields], lines: Sequence[int], given: GivenLines, skipped: int = 0
) -> tuple[Source, list[int]]:
    """The table among the rows, and the indices of its own. The first `skipped` are known to be a preamble."""
    named, first, end = _located(rows, lines, skipped, given)
    header, width = named[0] if named else None, max(map(len, [rows[at] for at in named] or rows[first:end]), default=0)
    labels = [" ".join(filter(None, ("".join(rows[at][n : n + 1]).strip() for at in named))) for n in range(width)]
    profile = _profile(rows[first if any(given) else skipped : end][:SAMPLE_ROWS])
    if not profile:
        raise ProctiError(_NO_ROWS)
    dated = "date" in profile.values() or any(map(names_a_time, labels))

    above = {tuple(row) for row in rows[:first] if row and (not _is_data(row, profile) or row is rows[header or 0])}
    openings, later_names = {row[0] for row in above}, None if header is None else rows[header][1:]
    second_name = later_names and later_names[:1]

    def is_row(row: Fields) -> bool:
        if row and row[0][:1].isdigit() and row[0] not in openings and row[1:2] != second_name:
            # Most rows end here, which spares a large file the slower checks.
            return True
        if dated and all(cell.strip().casefold() in MISSING_WORDS for cell in row):
            return False
        if not "".join(row).strip():
            # Without a time column, only its place says that a row of empty cells is a time step.
            return len(row) > 1 or len(labels) == 1
        # Files joined end to end repeat their titles, header and units.
        repeats_header = len(row) > 2 and row[1:] == later_names and not _is_data(row, profile)
        return not (is_comment(row) or repeats_header or (row[0] in openings and tuple(row) in above))

    body = [index for index in range(first, end) if is_row(rows[index])]
    footer = []
    while body and not (given.rows and end < len(rows)) and _is_footer(rows[body[-1]], profile, len(labels), dated):
        footer.append(body.pop())
    footer, notices = [index for index in footer if _filled(rows[index])], []
    if footer:
        count = f"{len(footer):,} rows at the end are" if len(footer) > 1 else "The last row is"
        example = f"row {lines[footer[-1]]}: {' '.join(rows[footer[-1]]).strip()[:40]!r}"
        notices.append(f"{count} not data, and left unchanged ({example}).")
    if not body:
        raise ProctiError(_NO_ROWS)
    if not given.rows:
        _check_one_table(rows, lines, sorted(body + footer), named)
    longer = [index for index in body if len(rows[index]) > len(labels)]
    longer = [at for at in longer if "".join(rows[at][len(labels) :]).strip() and _is_data(rows[at], profile)]
    if shifted := [index for index in longer if not _ends_in_remark(rows[index], profile, len(labels))]:
        raise ProctiError(
            f"Row {lines[shifted[0]]} has {len(rows[shifted[0]])} cells and the header has {len(labels)}. "
            "Put quotes around any cell that holds the separator, or name every column. If that is not the table's "
            "header or row, name the right lines with --header and --rows."
        )
    while len(labels) > 1 and not labels[-1] and not any("".join(rows[i][len(labels) - 1 :]).strip() for i in body):
        labels.pop()
    if header is not None and is_comment(labels) and len(labels[0]) > 1:
        labels[0] = labels[0].lstrip("#/ ")
    names, below = unique_names(labels), rows[named[-1] + 1] if named and named[-1] + 1 < first else []
    units = {name: cell.strip() for name, cell in zip(names, below, strict=False) if kind_of(cell) == "word"}
    table = Source(names, _as_columns([rows[at] for at in body], len(names)), np.array(lines)[body], "", notices)
    span = (lines[named[0]], lines[named[-1]]) if named else None
    return replace(table, units={} if is_comment(below) else units, has_lines=True, header_lines=span), body


def _as_columns(rows: list[Fields], count: int) -> list[pd.Series]:
    """The first `count` columns. A row that is too short has empty cells."""
    nested = pa.array([*rows, [""]], pa.large_list(pa.large_string()))
    cells, ends = nested.values, nested.offsets.to_numpy()[:-1]
    starts, stops, empty_cell = ends[:-1], ends[1:], ends[-1]
    places = (np.where(starts + column < stops, starts + column, empty_cell) for column in range(count))
    return [pd.Series(pd.arrays.ArrowStringArray(cells.take(own))) for own in places]


def names_of_marks(source: Source, row: Fields, line: int, positions: Sequence[int]) -> dict[int, str]:
    """Names for the `--mark` columns, if this row is a header. A name may have gained a number, to be unique."""
    cells = {position: "".join(row[position : position + 1]).strip() for position in positions}
    agreeing = sum(bool(cell) and source.names[at].startswith(cell.lstrip("#")) for at, cell in cells.items())
    repeats = len(row) > max(positions, default=0) and 2 * agreeing >= len(positions)
    is_header = repeats or (line,) == (source.header_lines or ())[1:]
    return {position: mark_name(cell) for position, cell in cells.items() if is_header}
