"""Finding the header and the data among titles, comments, units and footers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from procti_jax.errors import ProctiError
from procti_jax.tables.columns.numbers import MISSING_WORDS
from procti_jax.tables.names import names_a_time
from procti_jax.tables.source import unique_names

Row = Sequence[str]
SAMPLE_ROWS = 400

_NUMBER = re.compile(r"[-+−]?[$€£]?[-−]?[.,]?\d[\d.,'’ \xa0\u202f]*([eE][-+]?\d+)?\s?[%$€£]?")
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d$|\d\d?:\d\d|\d{8}T\d|.{0,14}\b[A-Za-z]{3,9}\b[-., ]+(\d\d?,? )?\d{2,4}\b"
)
_COMMENT = re.compile(r"\s*(#(?![A-Z/]+[0!?]*$)|//)")


class Body(NamedTuple):
    names: list[str]
    # The indices of the data rows.
    rows: list[int]
    notices: list[str]


def _kind(cell: str) -> str:
    cell = cell.strip()
    if cell.casefold() in MISSING_WORDS:
        return "missing"
    if _DATE.match(cell) and (cell[0].isdigit() or re.search(r"\d{4}", cell)):
        return "date"
    return "number" if _NUMBER.fullmatch(cell) else "word"


def is_comment(row: Row) -> bool:
    return bool(row) and bool(_COMMENT.match(row[0]))


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _profile(rows: Sequence[Row]) -> dict[int, str]:
    """The columns that hold dates or numbers, judged from rows far enough down to be data."""
    rows = [row for row in rows if _filled(row) and not is_comment(row)]
    profile = {}
    for index in range(max(map(len, rows), default=0)):
        kinds = [
            kind for row in rows[len(rows) // 3 :] if index < len(row) and (kind := _kind(row[index])) != "missing"
        ]
        if kinds and kinds.count("word") <= len(kinds) / 2:
            profile[index] = "date" if kinds.count("date") > len(kinds) / 2 else "number"
    return profile


def _is_data(row: Row, profile: dict[int, str]) -> bool:
    found = {index: _kind(row[index]) if index < len(row) else "absent" for index in profile}
    if is_comment(row) or not {"date", "number"} & set(found.values()):
        return False
    if dates := [index for index in profile if profile[index] == "date"]:
        return found[dates[0]] == "date" and (len(row) > 1 or len(profile) == 1)
    return sum(kind in ("word", "absent") for kind in found.values()) < 0.4 * len(profile)


def find_header(rows: Sequence[Row]) -> tuple[int | None, int] | None:
    """The index of the header, if any, and of the first row below it and its units. None if no row is data."""
    sample = rows[:SAMPLE_ROWS]
    profile = _profile(sample)
    first = next((index for index, row in enumerate(sample) if _is_data(row, profile)), None)
    if first is None:
        return None
    # pandas names the columns of a bare array 0, 1, 2...
    cells = [cell.strip() for cell in sample[first] if cell.strip()]
    if first == 0 and len(cells) > 1 and cells == [str(index) for index in range(len(cells))]:
        return 0, 1

    def worth(index: int) -> tuple[int, bool]:
        return len({cell.strip() for cell in sample[index]} - {"", "#"}), not is_comment(sample[index])

    def is_label_row(row: Row) -> bool:
        return any(_kind(cell) == "word" for cell in row)

    labelled = [index for index in range(first) if is_label_row(sample[index])]
    width = max(len(row) for row in sample[first : first + 20])
    full = [
        i for i in labelled[-4:] if max(profile) < len(sample[i]) <= width + 1 and worth(i)[0] >= 0.6 * len(profile)
    ]
    if not full:
        return None, labelled[-1] + 1 if labelled else 0
    # Names come before units, and are more varied. In a single column the last label is the name.
    header = full[-1] if width == 1 else max([i for i in full if not is_comment(sample[i])] or full, key=worth)
    return header, labelled[-1] + 1


def find_body(rows: Sequence[Row], lines: Sequence[int]) -> Body:
    found = find_header(rows)
    if found is None:
        raise ProctiError("The file has no rows of numbers. Check that it is a table with one row per time step.")
    header, first = found
    labels = [cell.strip() for cell in (rows[header] if header is not None else [""] * max(map(len, rows[first:])))]
    profile = _profile(rows[:SAMPLE_ROWS])
    dated = "date" in profile.values() or any(map(names_a_time, labels))

    def is_row(row: Row) -> bool:
        if dated and all(cell.strip().casefold() in MISSING_WORDS for cell in row):
            return False
        if not "".join(row).strip():
            # Without a time column, only its place says that a row of empty cells is a time step.
            return len(row) > 1 or len(labels) == 1
        # Files joined end to end repeat their header.
        repeats_header = row[-1].strip() == labels[-1] and [cell.strip() for cell in row] == labels
        return not is_comment(row) and not repeats_header

    body = [index for index in range(first, len(rows)) if is_row(rows[index])]
    notices = []
    while body and not _is_data(rows[body[-1]], profile):
        last = rows[body[-1]]
        if len(last) == len(labels) and _filled(last) and not dated and all(_kind(last[i]) != "word" for i in profile):
            break
        if _filled(last):
            notices.append(
                f"Row {lines[body[-1]]} ({' '.join(last).strip()[:40]!r}) is not data, and is left as it is."
            )
        body.pop()
    for index in body:
        if len(rows[index]) > len(labels) and "".join(rows[index][len(labels) :]).strip():
            raise ProctiError(
                f"Row {lines[index]} has {len(rows[index])} cells and the header has {len(labels)}. "
                "Put quotes around any cell that holds the separator, or name every column."
            )
    while len(labels) > 1 and not labels[-1] and not any("".join(rows[i][len(labels) - 1 :]).strip() for i in body):
        labels.pop()
    if header is not None and is_comment(labels) and len(labels[0]) > 1:
        labels[0] = labels[0].lstrip("#/ ")
    return Body(unique_names(labels), body, notices)
