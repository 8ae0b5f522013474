"""Opening and saving xlsx files."""

import datetime
import re
import zipfile
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import openpyxl
from openpyxl.utils.datetime import to_excel
from openpyxl.writer.excel import ExcelWriter

from procti_jax.errors import ProctiError
from procti_jax.tables import limits

NO_DATE = (1980, 1, 1, 0, 0, 0)
_FORMULA_CELL = re.compile(r'<c r="([A-Z]+\d+)"([^>]*)>(<f[^>]*?(?:/>|>[^<]*</f>))<v ?(?:/>|></v>)')
Rows = list[tuple[Any, ...]]


def read_values(path: Path, wanted: str | None = None) -> tuple[dict[str, Rows], list[str]]:
    """The cells of the wanted sheet, or of all, as Excel last computed them; and every sheet's name."""
    try:
        with zipfile.ZipFile(path) as archive, path.open("rb") as file:
            limits.check_bytes(sum(member.file_size for member in archive.infolist()))
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets: dict[str, Rows] = {}
            for sheet in workbook.worksheets:
                # The size that a sheet declares is often wrong.
                sheet.reset_dimensions()
                if wanted in (None, sheet.title):
                    sheets[sheet.title], cells = [], 0
                    for row in sheet.iter_rows(min_row=1, min_col=1, values_only=True):
                        sheets[sheet.title].append(row)
                        limits.check_cells(cells := cells + max(len(row), 20), 1)
    except ProctiError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise.
        raise unreadable(path, error) from error
    return sheets, workbook.sheetnames


def unreadable(path: Path, error: Exception) -> ProctiError:
    return ProctiError(f"{path} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.")


def _with_last_values(xml: str, values: dict[str, Any], epoch: datetime.datetime) -> str:
    def cell(match: re.Match[str]) -> str:
        if (value := values.get(match[1])) is None:
            return match[0]
        kind = "b" if isinstance(value, bool) else "n" if not isinstance(value, str) else "str"
        dated = isinstance(value, datetime.date | datetime.time | datetime.timedelta)
        text = to_excel(value, epoch) if dated else int(value) if kind == "b" else value
        attributes = re.sub(r' t="\w+"', "", match[2])
        return f'<c r="{match[1]}"{attributes} t="{kind}">{match[3]}<v>{escape(str(text))}</v>'

    return _FORMULA_CELL.sub(cell, xml)


def save(workbook: Any, path: Path, last_values: list[dict[str, Any]] | None = None) -> None:
    """Without the time of writing, so that the same seed gives the same file.

    openpyxl saves a formula with no value, and any reader but a spreadsheet then sees an empty cell. So each sheet's
    `last_values`, by cell, are put back.
    """

    class Undated(zipfile.ZipFile):
        def writestr(self, name: Any, data: Any, *_: Any, **__: Any) -> None:  # type: ignore[override]
            super().writestr(zipfile.ZipInfo(name, NO_DATE), data, zipfile.ZIP_DEFLATED)

        def write(self, filename: Any, arcname: Any = None, *_: Any, **__: Any) -> None:  # type: ignore[override]
            data, sheet = Path(filename).read_bytes(), re.search(r"worksheets/sheet(\d+)\.xml$", arcname)
            if sheet and last_values and (values := last_values[int(sheet[1]) - 1]):
                data = _with_last_values(data.decode(), values, workbook.epoch).encode()
            self.writestr(arcname, data)

    ExcelWriter(workbook, Undated(path, "w")).save()
