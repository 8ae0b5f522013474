"""Making all that points at a sheet's cells follow them, when rows are inserted."""

import copy
import re
from collections.abc import Callable
from typing import Any

from openpyxl.formatting.formatting import ConditionalFormattingList
from openpyxl.formula.tokenizer import Token, Tokenizer, TokenizerError

# From a row's number to its new one.
Moved = Callable[[int], int]
_CELLS = re.compile(r"(?:\$?[A-Za-z]{1,3}\$?\d+)(?::\$?[A-Za-z]{1,3}\$?\d+)?|\$?\d+:\$?\d+")
MAX_ROWS = 1_048_576


def follow_range(text: str, moved: Moved) -> str:
    return re.sub(r"\d+", lambda row: str(min(moved(int(row[0])), MAX_ROWS)), text)


def follow_formula(formula: str, moved: Moved, title: str, *, own_sheet: bool) -> str:
    try:
        tokens = Tokenizer(formula).items
    except (TokenizerError, IndexError):
        return formula
    for token in tokens:
        sheet, mark, cells = token.value.rpartition("!")
        points_here = sheet.strip("'").replace("''", "'").casefold() == title.casefold() if mark else own_sheet
        if token.type == Token.OPERAND and token.subtype == Token.RANGE and points_here and _CELLS.fullmatch(cells):
            token.value = sheet + mark + follow_range(cells, moved)
    return "=" * formula.startswith("=") + "".join(token.value for token in tokens)


def follow(workbook: Any, sheet: Any, moved: Moved) -> None:
    """Formulas and names anywhere, and the sheet's tables, filter, rules, links and row heights."""
    for other in workbook.worksheets:
        for cell in other._cells.values():
            if cell.data_type == "f" and isinstance(cell.value, str):
                cell.value = follow_formula(cell.value, moved, sheet.title, own_sheet=other is sheet)
            elif cell.data_type == "f" and getattr(cell.value, "text", None):
                cell.value.text = follow_formula(cell.value.text, moved, sheet.title, own_sheet=other is sheet)
                cell.value.ref = follow_range(cell.value.ref, moved) if other is sheet else cell.value.ref
            if other is sheet and cell.hyperlink:
                cell.hyperlink.ref = follow_range(cell.hyperlink.ref, moved)
    for owner in (workbook, *workbook.worksheets):
        for name in owner.defined_names.values():
            name.attr_text = follow_formula(f"={name.attr_text}", moved, sheet.title, own_sheet=False)[1:]

    for table in sheet.tables.values():
        for part in filter(None, (table, table.autoFilter, table.sortState)):
            part.ref = part.ref and follow_range(part.ref, moved)
    if sheet.auto_filter.ref:
        sheet.auto_filter.ref = follow_range(sheet.auto_filter.ref, moved)
    for validation in sheet.data_validations.dataValidation:
        validation.sqref = follow_range(str(validation.sqref), moved)
    formats, sheet.conditional_formatting = sheet.conditional_formatting, ConditionalFormattingList()
    for cells in formats:
        for rule in cells.rules:
            sheet.conditional_formatting.add(follow_range(str(cells.sqref), moved), rule)
    rows = {moved(row): copy.copy(dimension) for row, dimension in sheet.row_dimensions.items()}
    sheet.row_dimensions.clear()
    for row, dimension in rows.items():
        dimension.index = row
        sheet.row_dimensions[row] = dimension
