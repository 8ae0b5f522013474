"""Excel workbooks, edited in place so that formats and other sheets survive."""

import copy
import datetime
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.writer.excel import ExcelWriter

from procti_jax.errors import ProctiError
from procti_jax.tables import limits
from procti_jax.tables.formats import header
from procti_jax.tables.source import Edits, Source

_MAX_ROWS = 1_048_576
_NO_DATE = (1980, 1, 1, 0, 0, 0)


def _spell(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        # Excel keeps times as fractions of a day, a little off the second.
        return str(pd.Timestamp(value).round("10ms"))
    return "" if value is None else str(value)


def _put(cell: Any, value: Any) -> None:
    if isinstance(value, str):
        cell.value = ILLEGAL_CHARACTERS_RE.sub("", value)
        # Otherwise text that starts with "=" would become a formula.
        cell.data_type = "s"
    else:
        cell.value = None if pd.isna(value) else value


def _check_rows(rows: int) -> None:
    if rows > _MAX_ROWS:
        raise ProctiError(f"A sheet holds {_MAX_ROWS:,} rows and this needs {rows:,}. Write a .csv or .parquet file.")


def _save(workbook: Any, path: Path) -> None:
    """Without the time of writing, so that the same seed gives the same file."""

    class Undated(zipfile.ZipFile):
        def writestr(self, name: Any, data: Any, *_: Any, **__: Any) -> None:  # type: ignore[override]
            super().writestr(zipfile.ZipInfo(name, _NO_DATE), data, zipfile.ZIP_DEFLATED)

        def write(self, filename: Any, arcname: Any = None, *_: Any, **__: Any) -> None:  # type: ignore[override]
            self.writestr(arcname, Path(filename).read_bytes())

    ExcelWriter(workbook, Undated(path, "w")).save()


@dataclass
class WorkbookSource(Source):
    path: Path = field(default_factory=Path)
    sheet: str = ""
    # The sheet's cells as Excel last computed them.
    computed: list[tuple[Any, ...]] = field(default_factory=list)

    def write(self, path: Path, edits: Edits) -> None:
        with self.path.open("rb") as file:
            workbook = openpyxl.load_workbook(file)
        sheet = workbook[self.sheet]
        _check_rows(sheet.max_row + int(edits.inserted.sum()))
        # Moved rows would break their references, and a formula saved here has no value until Excel opens it.
        for row in sheet.iter_rows():
            for cell in row:
                if cell.data_type == "f" and (value := self.computed[cell.row - 1][cell.column - 1]) is not None:
                    _put(cell, value)

        pushed = np.cumsum(edits.inserted)
        kept = np.flatnonzero(~edits.inserted)
        at = np.empty(len(pushed), int)
        at[kept] = self.lines[edits.origin[kept]] + pushed[kept]
        for row in np.flatnonzero(edits.inserted):
            at[row] = at[row - 1] + 1 if row else self.lines[0]
        # Bottom up, so that no row lands on one that has yet to move.
        pushed_by = np.append(pushed[kept], pushed[-1])
        for line in range(sheet.max_row, self.lines[0] - 1, -1) if pushed[-1] else ():
            if distance := int(pushed_by[np.searchsorted(self.lines, line)]):
                sheet.move_range(
                    f"A{line}:{sheet.cell(line, sheet.max_column).coordinate}", rows=distance, translate=True
                )

        for row in np.flatnonzero(edits.inserted):
            for column in range(len(self.names)):
                model, cell = (sheet.cell(int(line), column + 1) for line in (at[kept[edits.origin[row]]], at[row]))
                cell._style = copy.copy(model._style)
                _put(cell, model.value if column in edits.carried else None)
        for column, change in edits.changes.items():
            known = (self.computed[line - 1][column] for line in self.lines)
            kinds = {type(value) for value in known if value is not None}
            for row, value, text in zip(change.rows, change.values, change.texts, strict=True):
                _put(sheet.cell(int(at[row]), column + 1), _typed(value, text, kinds))
        _save(workbook, path)


def _typed(value: Any, text: str, kinds: set[type]) -> Any:
    """A new cell of the kind that its column holds."""
    if isinstance(value, str | np.datetime64):
        if datetime.datetime in kinds:
            return pd.Timestamp(text).to_pydatetime()
        return pd.Timestamp(f"2000-01-01 {text}").time() if datetime.time in kinds else text
    return text if kinds == {str} else value.item()


def read_workbook(path: Path, wanted: str | None) -> WorkbookSource:
    try:
        with zipfile.ZipFile(path) as archive, path.open("rb") as file:
            limits.check_bytes(sum(member.file_size for member in archive.infolist()))
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {}
            for sheet in workbook.worksheets:
                # The size that a sheet declares is often wrong.
                sheet.reset_dimensions()
                if wanted in (None, sheet.title):
                    sheets[sheet.title] = list(sheet.iter_rows(min_row=1, min_col=1, values_only=True))
    except ProctiError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise.
        raise ProctiError(f"{path} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from error
    if not sheets:
        raise ProctiError(
            f"--sheet names {wanted!r}, which is not there. The sheets are: {', '.join(workbook.sheetnames)}."
        )

    title = max(sheets, key=lambda name: sum(map(any, sheets[name])))
    width = max(map(len, sheets[title]), default=0)
    limits.check_cells(len(sheets[title]), width)
    computed = [(*row, *[None] * (width - len(row))) for row in sheets[title]]
    rows = [[_spell(value) for value in row] for row in computed]
    names, body, notices = header.find_body(rows, range(1, len(rows) + 1))
    if len(sheets) > 1:
        notices.append(f"Reading {title!r}, the longest of {len(sheets)} sheets; --sheet chooses another.")
    columns = [pd.Series([rows[row][column] for row in body], dtype="string[pyarrow]") for column in range(len(names))]
    return WorkbookSource(
        names, columns, np.array(body) + 1, f"xlsx, sheet {title!r}", notices, None, path, title, computed
    )


def write_workbook(frame: pd.DataFrame, path: Path) -> None:
    _check_rows(len(frame) + 1)
    workbook = openpyxl.Workbook()
    workbook.properties.created = workbook.properties.modified = datetime.datetime(*_NO_DATE)
    sheet: Any = workbook.active
    for column, (name, values) in enumerate(frame.items(), start=1):
        # Excel has no time zones.
        cells = values.astype(str) if isinstance(values.dtype, pd.DatetimeTZDtype) else values
        for row, value in enumerate([name, *cells.tolist()], start=1):
            _put(sheet.cell(row, column), value)
    _save(workbook, path)
