"""The rows and cells of one sheet, in its XML."""

import copy
import datetime
from typing import Any

from openpyxl.utils import coordinate_to_tuple, get_column_letter
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, to_excel

from procti_jax.filler.tables.formats.sheets import legal_text
from procti_jax.filler.tables.formats.workbook_file import Element, Package, child
from procti_jax.filler.tables.formats.workbook_moves import Moved

_KEEP_BLANKS = {"{http://www.w3.org/XML/1998/namespace}space": "preserve"}


class SheetCells:
    """Rows and columns count from 1. Changes reach the XML with `store`."""

    def __init__(self, package: Package, title: str) -> None:
        self.root = package[package.sheet(title)]
        self._data = self.root.find("{*}sheetData")
        properties = package[package.workbook].find("{*}workbookPr")
        counts_from_1904 = properties is not None and properties.get("date1904") in ("1", "true")
        self._epoch = MAC_EPOCH if counts_from_1904 else WINDOWS_EPOCH
        self.rows: dict[int, Element] = {}
        self.cells: dict[int, dict[int, Element]] = {}
        line = 0
        for row in self._data.findall("{*}row"):
            # A row or a cell with no address follows the one before.
            line, column = int(row.get("r", line + 1)), 0
            self.rows[line], self.cells[line] = row, {}
            for cell in row.findall("{*}c"):
                column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                cell.set("r", f"{get_column_letter(column)}{line}")
                self.cells[line][column] = cell

    def move(self, moved: Moved) -> None:
        """Make room for the new rows and columns."""
        self.rows = {moved.row(line): row for line, row in self.rows.items()}
        self.cells = {
            moved.row(line): {moved.column(column): cell for column, cell in cells.items()}
            for line, cells in self.cells.items()
        }

    def add_row(self, line: int, model: int, carried: set[int]) -> None:
        """A row that looks like the row `model`, with its values in the `carried` columns and no others."""
        self.rows[line], self.cells[line] = child(self._data, "row", **self.rows[model].attrib), {}
        for column, cell in self.cells[model].items():
            self.cells[line][column] = copied = copy.deepcopy(cell)
            drop_formula(copied)
            if column not in carried:
                self.put(line, column, None)

    def put(self, line: int, column: int, value: Any, like: tuple[int, int] | None = None) -> None:
        """Set a cell's value. If it has no style, it gets that of the cell at `like`."""
        if line not in self.rows:
            self.rows[line], self.cells[line] = child(self._data, "row"), {}
        if column not in self.cells[line]:
            self.cells[line][column] = child(self.rows[line], "c")
        cell = self.cells[line][column]
        model = self.cells.get(like[0], {}).get(like[1]) if like else None
        style = cell.get("s") or (model.get("s") if model is not None else None)
        cell.clear()
        if style:
            cell.set("s", style)
        if isinstance(value, str):
            # Of this type, a text that starts with "=" is no formula.
            cell.set("t", "inlineStr")
            child(child(cell, "is"), "t", **_KEEP_BLANKS).text = legal_text(value)
        elif isinstance(value, datetime.date | datetime.time | datetime.timedelta):
            child(cell, "v").text = repr(to_excel(value, self._epoch))
        elif value is not None:
            child(cell, "v").text = repr(value)

    def store(self) -> None:
        """Put the rows and cells in order, each with its address."""
        for line, row in self.rows.items():
            row.set("r", str(line))
            row.attrib.pop("spans", None)
            for column, cell in self.cells[line].items():
                cell.set("r", f"{get_column_letter(column)}{line}")
            row[:] = [*(self.cells[line][column] for column in sorted(self.cells[line])), *row.findall("{*}extLst")]
        self._data[:] = [self.rows[line] for line in sorted(self.rows)]
        for dimension in self.root.findall("{*}dimension"):
            width = max(max(cells, default=1) for cells in self.cells.values())
            dimension.set("ref", f"A1:{get_column_letter(width)}{max(self.rows)}")


def drop_formula(cell: Element) -> None:
    """The cell keeps the value that its formula last had."""
    for formula in cell.findall("{*}f"):
        cell.remove(formula)
        cell.attrib.pop("cm", None)
