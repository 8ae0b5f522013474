"""Making everything in a workbook that points at one sheet's cells follow them, when rows or columns are inserted.

One rule covers formulas, names, rules, filters, links and charts: in every part, the elements that hold a formula and
the attributes that hold a range are rewritten. What cannot follow is refused.
"""

import bisect
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from openpyxl.formula.translate import Translator
from openpyxl.utils import column_index_from_string, get_column_letter, range_boundaries

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.formats.sheets import MAX_ROWS
from procti_jax.filler.tables.formats.workbook_file import Element, Package, child, tag_of
from procti_jax.filler.tables.source import mark_name

_MAX_COLUMNS = 16_384
_CELL = r"\$?[A-Z]{1,3}\$?\d+"
_RANGE = rf"{_CELL}(?::{_CELL})?|\$?\d+:\$?\d+|\$?[A-Z]{{1,3}}:\$?[A-Z]{{1,3}}"
_SHEET = r"'(?:[^']|'')+'|(?:\[\d+\])?[\w.]+"
# Text in quotes and the names of a table's columns are matched first, so that nothing in them counts as a reference.
_REFERENCE = re.compile(
    rf'"(?:[^"]|"")*"|\[(?!\d+\])(?:[^\[\]]|\[[^\]]*\])*\]'
    rf"|(?<![\w.$])(?:(?P<sheet>{_SHEET})!)?(?P<cells>{_RANGE})(?![\w(\[!.])|{_SHEET}"
)
_FORMULA_TAGS = ("f", "formula", "formula1", "formula2", "definedName", "calculatedColumnFormula", "totalsRowFormula")
_FORMULA_ATTRIBUTES = ("location", "fmlaLink", "fmlaRange")
_RANGE_ATTRIBUTES = ("ref", "sqref", "activeCell", "r1", "r2")
_RANGES = re.compile(r"[$A-Z\d: ]+")
_WITH_REFERENCES = re.compile(r"/(worksheets|charts|tables|pivotCache|ctrlProps)/[^/]*\.xml$|workbook\.xml$")
# These find cells by a count of rows or columns, or by a text, and neither moves with the cells.
_BY_COUNT_OF_ROWS = re.compile(r"\b(INDIRECT|OFFSET)\(|\bINDEX\([^(),]*, *(?!1\b)\d")
_BY_COUNT_OF_COLUMNS = re.compile(r"\b(INDIRECT|OFFSET)\(|\[\[.*\]:\[")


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


def cannot_keep(what: str, moved: Moved) -> ProctiError:
    """The refusal, with the ways round it."""
    ways = ["write to a .csv file", *["add --freq none"] * bool(moved.above), *["leave out --mark"] * bool(moved.after)]
    alone = " and ".join(ways[1:])
    return ProctiError(
        f"The workbook has {what}, which would no longer be right, so nothing was written. "
        f"You can {alone + ', so that no cell moves, or ' if alone else ''}{ways[0]}."
    )


def spell_out_shared_formulas(sheet: Element) -> None:
    """Cells that share a formula may not stay alike, so each gets its own."""
    shared: dict[str, Translator] = {}
    for formula in sheet.iter("{*}f"):
        if formula.get("t") == "shared":
            address, group = formula.getparent().get("r"), formula.get("si")
            if formula.text:
                shared[group] = Translator(f"={formula.text}", address)
            else:
                formula.text = shared[group].translate_formula(address)[1:]
            for key in ("t", "si", "ref"):
                formula.attrib.pop(key, None)


def follow(package: Package, title: str, moved: Moved) -> None:
    """Move all but the sheet's own rows and cells."""
    sheet = package.sheet(title)
    attached = {name: kind for kind, name in package.related(sheet).values() if name in package.contents}
    own = {sheet} | {name for name, kind in attached.items() if kind not in ("vmlDrawing", "printerSettings", "image")}
    own = {name for name in own if name.endswith(".xml")}
    for name in sorted(own | set(filter(_WITH_REFERENCES.search, package.contents))):
        root = package[name]
        if tag_of(root) == "worksheet":
            spell_out_shared_formulas(root)
        if name in own:
            _add_columns(root, moved)
        for element in root.iter():
            _follow_formulas(element, title, moved, on_that_sheet=name in own)
            if name in own or (tag_of(element) == "worksheetSource" and element.get("sheet") == title):
                _follow_ranges(element, moved)
    for name in (name for name, kind in attached.items() if kind == "vmlDrawing"):
        package.contents[name] = _follow_notes(package.contents[name], moved)


def _follow_formulas(element: Element, title: str, moved: Moved, *, on_that_sheet: bool) -> None:
    if tag_of(element) in _FORMULA_TAGS and element.text:
        if tag_of(element) == "f":
            _check_formula(element, title, moved, on_that_sheet)
        element.text = follow_formula(element.text, moved, title, on_that_sheet=on_that_sheet)
    for key in filter(element.get, _FORMULA_ATTRIBUTES):
        element.set(key, follow_formula(element.get(key), moved, title, on_that_sheet=on_that_sheet))


def _check_formula(element: Element, title: str, moved: Moved, on_that_sheet: bool) -> None:
    formula = element.text
    areas = areas_read(formula, title, on_that_sheet=on_that_sheet)
    counts = moved.after and _BY_COUNT_OF_COLUMNS.search(formula) or moved.above and _BY_COUNT_OF_ROWS.search(formula)
    is_near = on_that_sheet or title.casefold() in formula.casefold()
    if (is_near and counts) or (moved.after and any(map(moved.adds_columns_to, areas))):
        raise cannot_keep(f"the formula {formula[:60]!r}", moved)
    if on_that_sheet and element.get("ref"):
        area = Area.of(element.get("ref"))
        if moved.adds_rows_to(area) or moved.adds_columns_to(area):
            raise cannot_keep(f"an array formula over {element.get('ref')}", moved)


def _follow_ranges(element: Element, moved: Moved) -> None:
    tag = tag_of(element)
    for key in _RANGE_ATTRIBUTES:
        if _RANGES.fullmatch(element.get(key, "")):
            element.set(key, moved.ranges(element.get(key)))
    if tag == "sqref" and element.text:
        element.text = moved.ranges(element.text)
    elif tag == "brk":
        move = moved.row if tag_of(element.getparent()) == "rowBreaks" else moved.column
        element.set("id", str(move(int(element.get("id", 0)) + 1) - 1))
    elif tag == "col" and element.get("min"):
        element.attrib.update({key: str(moved.column(int(element.get(key)))) for key in ("min", "max")})
    elif tag in ("row", "col") and (element.text or "").isdigit():
        # The corner of a chart or a picture, counted from 0.
        element.text = str((moved.row if tag == "row" else moved.column)(int(element.text) + 1) - 1)


def _follow_notes(drawing: bytes, moved: Moved) -> bytes:
    """The boxes of notes, which are not always well-formed XML."""

    def followed(place: re.Match[bytes]) -> bytes:
        move = moved.row if place[2] == b"Row" else moved.column
        return place[1] + str(move(int(place[3]) + 1) - 1).encode()

    return re.sub(rb"(<\w+:(Row|Column)>)(\d+)", followed, drawing)


def _add_columns(root: Element, moved: Moved) -> None:
    """A table takes in the new columns between its own, and a filter's choices stay with their columns."""
    if not moved.after:
        return
    for filters in root.iter("{*}autoFilter"):
        left = Area.of(filters.get("ref", "A1")).left
        for choice in filters.iter("{*}filterColumn"):
            choice.set("colId", str(moved.column(left + int(choice.get("colId"))) - moved.column(left)))
    if tag_of(root) == "table":
        area, columns = Area.of(root.get("ref")), root.find("{*}tableColumns")
        for number, column in enumerate(list(columns), start=area.left):
            if number in moved.after:
                free_id = str(1 + max(int(one.get("id")) for one in columns))
                column.addnext(child(columns, "tableColumn", id=free_id, name=mark_name(column.get("name").strip())))
        columns.set("count", str(len(columns)))


def widen_tables(package: Package, title: str, moved: Moved) -> None:
    """After `follow`: a table whose last column is marked takes in that mark too."""
    for kind, name in package.related(package.sheet(title)).values():
        if kind == "table" and moved.after:
            table = package[name]
            right = Area.of(table.get("ref")).left + len(table.find("{*}tableColumns")) - 1
            for element in (table, *table.findall("{*}autoFilter")):
                element.set("ref", re.sub(r"(?<=:)[A-Z]+", get_column_letter(right), element.get("ref")))
