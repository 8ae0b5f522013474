"""Excel workbooks. Only the cells that change are written anew, so macros, charts and all else stay as they are."""

import bisect
import datetime
import io
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from openpyxl.utils import get_column_letter

from procti_jax.filler.tables.formats import header, sheets, workbook_file, workbook_moves
from procti_jax.filler.tables.formats.workbook_cells import SheetCells
from procti_jax.filler.tables.formats.workbook_file import CONTENT_TYPES, Package
from procti_jax.filler.tables.formats.workbook_moves import Area, Moved
from procti_jax.filler.tables.inputs import Input
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.source import Edits, Lost, Source

# For each column of a sheet, its changed rows in rising order.
Changed = dict[int, list[int]]


@dataclass(kw_only=True)
class WorkbookSource(Source):
    """The table on one sheet of an xlsx or xlsm file."""

    file: Input
    sheet: str
    # The sheet's cells as Excel last computed them.
    computed: sheets.SheetRows

    def write(self, path: Path, edits: Edits) -> None:
        sheets.check_rows(len(self.computed) + int(edits.inserted.sum()))
        # A new row goes just above the next old one, or just below the last.
        following = np.append(self.lines, self.lines[-1] + 1)[np.cumsum(~edits.inserted)[edits.inserted]]
        moved = Moved(following.tolist(), [position + 1 for position in edits.marked])
        lines = np.empty(len(edits.origin), int)
        lines[edits.inserted] = following + np.arange(len(following))
        lines[~edits.inserted] = list(map(moved.row, self.lines.tolist()))
        changed = {moved.column(p + 1): sorted(lines[change.rows].tolist()) for p, change in edits.changes.items()}
        with workbook_file.taking_apart(self.file.name):
            package = self._edited(edits, lines, moved, changed)
        package.save(path)
        self._check(path, moved, changed)

    def _edited(self, edits: Edits, lines: np.ndarray, moved: Moved, changed: Changed) -> Package:
        package = Package(self.file.data)
        cells = SheetCells(package, self.sheet)
        workbook_moves.spell_out_shared_formulas(cells.root)
        if moved.above or moved.after:
            workbook_moves.follow(package, self.sheet, moved)
            workbook_moves.widen_tables(package, self.sheet, moved)
            cells.move(moved)
        for ref in filter(None, (formula.get("ref") for formula in cells.root.iter("{*}f"))):
            if (area := Area.of(ref))[:2] != area[2:] and _holds_any(area, changed):
                raise workbook_moves.cannot_keep(f"gaps within the array formula over {ref}", moved)
        self._put_edits(cells, edits, lines, moved)
        self._put_marks(cells, edits, lines, moved)
        _undo_merges(cells.root, changed | {moved.column(column) + 1: lines.tolist() for column in moved.after})
        cells.store()
        package.recalculate_on_opening()
        return package

    def _put_edits(self, cells: SheetCells, edits: Edits, lines: np.ndarray, moved: Moved) -> None:
        old_lines = lines[~edits.inserted].tolist()
        carried = {moved.column(position + 1) for position in edits.carried}
        for row in np.flatnonzero(edits.inserted):
            cells.add_row(int(lines[row]), old_lines[edits.origin[row]], carried)
        for position, change in edits.changes.items():
            column = moved.column(position + 1)
            known = [line for line in self.lines.tolist() if self.computed[line - 1][position] is not None]
            kinds = {type(self.computed[line - 1][position]) for line in known}
            like = (moved.row(known[0]), column) if known else None
            for row, value, text in zip(change.rows, change.values, change.texts, strict=True):
                cells.put(int(lines[row]), column, _typed(value, text, kinds), like)

    def _put_marks(self, cells: SheetCells, edits: Edits, lines: np.ndarray, moved: Moved) -> None:
        for line, row in enumerate(self.computed[: self.lines[0] - 1], start=1):
            for position, name in header.names_of_marks(self, [*map(sheets.spell, row)], line, edits.marked).items():
                cells.put(line, (column := moved.column(position + 1)) + 1, name, (line, column))
        for position in edits.marked:
            for line, mark in zip(lines.tolist(), edits.marks(position).tolist(), strict=True):
                cells.put(line, moved.column(position + 1) + 1, mark)

    def _check(self, path: Path, moved: Moved, changed: Changed) -> None:
        written = workbook_file.read_values(Input(str(path), path.read_bytes()), self.sheet)[0][self.sheet]
        for line, row in enumerate(self.computed, start=1):
            new_line = moved.row(line)
            found = written[new_line - 1] if new_line <= len(written) else ()
            for column, value in enumerate(row, start=1):
                new_column = moved.column(column)
                kept = found[new_column - 1] if new_column <= len(found) else None
                if value not in (None, "", kept) and not _holds_any(Area(*(new_column, new_line) * 2), changed):
                    raise Lost(f"cell {get_column_letter(column)}{line}")


def _holds_any(area: Area, changed: Changed) -> bool:
    return any(
        area.left <= column <= area.right and bisect.bisect_left(lines, area.top) < bisect.bisect(lines, area.bottom)
        for column, lines in changed.items()
    )


def _undo_merges(sheet: Any, changed: Changed) -> None:
    """A merge shows only its first cell, so one that holds a new value is undone."""
    for merges in sheet.findall("{*}mergeCells"):
        merges[:] = [merge for merge in merges if not _holds_any(Area.of(merge.get("ref")), changed)]
        merges.set("count", str(len(merges)))
        if not len(merges):
            sheet.remove(merges)


def _typed(value: Any, text: str, kinds: set[type]) -> Any:
    """A new cell of the kind that its column holds."""
    if isinstance(value, str | np.datetime64):
        if datetime.timedelta in kinds:
            return pd.Timedelta(text.replace(",", "")).to_pytimedelta()
        if datetime.datetime in kinds:
            return pd.Timestamp(text).to_pydatetime()
        return pd.Timestamp(f"2000-01-01 {text}").time() if datetime.time in kinds else text
    return text if kinds == {str} else value.item()


def read(given: Input, options: ReadOptions) -> WorkbookSource:
    """The table on the wanted sheet, or on the longest."""
    table, title, computed = sheets.longest_table(*workbook_file.read_values(given, options.sheet), options)
    with zipfile.ZipFile(io.BytesIO(given.data)) as archive:
        kind = "xlsm" if b"macroEnabled" in archive.read(CONTENT_TYPES) else "xlsx"
    description = f"{kind}, sheet {title!r}"
    return WorkbookSource.of(table, description=description, format=kind, file=given, sheet=title, computed=computed)
