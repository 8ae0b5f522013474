"""References to a sheet's cells, and how they follow those cells when rows or columns are inserted."""

import bisect
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from openpyxl.utils import column_index_from_string, get_column_letter, range_boundaries

from procti_jax.filler.tables.formats.sheets import MAX_ROWS

_MAX_COLUMNS = 16_384
_CELL = r"\$?[A-Z]{1,3}\$?\d+"
_RANGE = rf"{_CELL}(?::{_CELL})?|\$?\d+:\$?\d+|\$?[A-Z]{{1,3}}:\$?[A-Z]{{1,3}}"
_SHEET = r"'(?:[^']|'')+'|(?:\[\d+\])?[\w.]+"
# Text in quotes and the names of a table's columns are matched first, so that nothing in them counts as a reference.
_REFERENCE = re.compile(
    rf'"(?:[^"]|"")*"|\[(?!\d+\])(?:[^\[\]]|\[[^\]]*\])*\]'
    rf"|(?<![\w.$])(?:(?P<sheet>{_SHEET})!)?(?P<cells>{_RANGE})(?![\w(\[!.])|{_SHEET}"
)


class Area(NamedTuple):
    """A rectangle of cells. Rows and columns count from 1, and both ends are included."""

    left: int
    top: int
    right: int
    bottom: int

    @classmethod
    def of(cls, cells: str) -> "Area":
        """From text such as B2:C9, B2, B:C or 2:9."""
        left, top, right, bottom = range_boundaries(cells)
        return cls(left or 1, top or 1, right or _MAX_COLUMNS, bottom or MAX_ROWS)


class Moved(NamedTuple):
    """A new row goes above each row in `above`, and a new column after each in `after`. Both count from 1."""

    above: Sequence[int]
    after: Sequence[int]

    def row(self, row: int) -> int:
        """Where an old row now is."""
        return min(row + bisect.bisect_right(self.above, row), MAX_ROWS)

    def column(self, column: int) -> int:
        """Where an old column now is."""
        return min(column + bisect.bisect_left(self.after, column), _MAX_COLUMNS)

    def ranges(self, text: str) -> str:
        """Where these cells, ranges or lists of ranges now are."""
        if self.after:
            text = re.sub(r"[A-Z]+", lambda old: get_column_letter(self.column(column_index_from_string(old[0]))), text)
        return re.sub(r"\d+", lambda old: str(self.row(int(old[0]))), text)

    def adds_rows_to(self, area: Area) -> bool:
        return self.row(area.bottom) - self.row(area.top) > area.bottom - area.top

    def adds_columns_to(self, area: Area) -> bool:
        return any(area.left <= column < area.right for column in self.after)


def _points_to(reference: re.Match[str], title: str, on_that_sheet: bool) -> bool:
    if not reference["cells"]:
        return False
    if not reference["sheet"]:
        return on_that_sheet
    name = reference["sheet"][1:-1].replace("''", "'") if reference["sheet"][0] == "'" else reference["sheet"]
    return name.casefold() == title.casefold()


def areas_read(formula: str, title: str, *, on_that_sheet: bool) -> Iterator[Area]:
    """The areas of the sheet `title` that a formula names."""
    found = _REFERENCE.finditer(formula)
    return (Area.of(reference["cells"]) for reference in found if _points_to(reference, title, on_that_sheet))


def follow_formula(formula: str, moved: Moved, title: str, *, on_that_sheet: bool) -> str:
    """The formula, with its references to the sheet `title` moved."""

    def followed(reference: re.Match[str]) -> str:
        if not _points_to(reference, title, on_that_sheet):
            return reference[0]
        return reference[0].removesuffix(reference["cells"]) + moved.ranges(reference["cells"])

    return _REFERENCE.sub(followed, formula)
