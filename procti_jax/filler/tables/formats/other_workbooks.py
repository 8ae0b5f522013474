"""Workbooks of values alone: reading xls, xlsb and ods files, and writing new xlsx and ods ones."""

import datetime
import io
import math
import re
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd
import python_calamine
from lxml import etree

from procti_jax.data import limits
from procti_jax.filler.tables.formats import sheets
from procti_jax.filler.tables.inputs import ZIP, Input, unreadable_if_failing
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.source import COMPOUND, NO_DATE, Source

# A spreadsheet keeps 15 digits of a number.
_LARGEST_EXACT = 10**15
_REPEATS = re.compile(rb"<table:table-(row|cell)\b([^>]*?)(/?)>|</table:table-row>")


def read(given: Input, options: ReadOptions) -> Source:
    """The source has no format of its own, since no library can write these files back whole."""
    remedy, found = "If it has a password, remove that; otherwise save it again as xlsx or CSV.", {}
    with unreadable_if_failing(given.name, "not a readable workbook", remedy):
        if given.data.startswith(ZIP):
            _check_repeats(given.data)
        workbook = python_calamine.load_workbook(io.BytesIO(given.data))
        for title in (title for title in workbook.sheet_names if options.sheet in (None, title)):
            sheet = workbook.get_sheet_by_name(title)
            limits.check_lines(sheet.total_height, sheet.total_width)
            found[title] = [tuple(map(_plain, row)) for row in sheet.to_python(skip_empty_area=False)]
    source, title, _ = sheets.longest_table(found, workbook.sheet_names, options)
    source.description = f"workbook, sheet {title!r}"
    source.notices.append(
        "Only this table's header and rows are written. To keep formats and other sheets, save the file as xlsx first."
    )
    return source


def _plain(value: Any) -> Any:
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < _LARGEST_EXACT
    is_date = type(value) is datetime.date
    return int(value) if is_whole else datetime.datetime.combine(value, datetime.time()) if is_date else value


def _check_repeats(data: bytes) -> None:
    """An ods file can repeat a cell a billion times in a few bytes, and the library would spell them all out."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_bytes(sum(member.file_size for member in archive.infolist()))
        content = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    for sheet in content.split(b"</table:table>"):
        row = column = rows = columns = 0
        for kind, attributes, _ in _REPEATS.findall(sheet):
            repeats = re.search(rb'-repeated="(\d+)"', attributes)
            count = int(repeats[1]) if repeats else 1
            if kind == b"row":
                row, column = row + count, 0
            elif kind == b"cell":
                column += count
                if b"value-type" in attributes:
                    rows, columns = row, max(columns, column)
        limits.check_lines(rows, columns)


def _cell(value: Any) -> Any:
    """The value as a spreadsheet can hold it."""
    if isinstance(value, COMPOUND):
        return repr(value)
    if pd.isna(value):
        return None
    too_long = isinstance(value, int) and abs(value) >= _LARGEST_EXACT
    infinite = isinstance(value, float) and math.isinf(value)
    plain = isinstance(value, int | float | datetime.date | datetime.time) and not getattr(value, "tzinfo", None)
    return value if plain and not too_long and not infinite else sheets.legal_text(str(value))


def write_new(frame: pd.DataFrame, path: Path, kind: str) -> pd.DataFrame:
    """Write an xlsx or an ods file, in which text is never a formula, and return what is read back from it."""
    sheets.check_rows(len(frame) + 1)
    columns = [[_cell(value) for value in (name, *column.tolist())] for name, column in frame.items()]
    rows = list(zip(*columns, strict=True))
    contents = io.BytesIO()
    (_write_xlsx if kind == "xlsx" else _write_ods)(rows, contents)
    # With no time of writing, so that the same seed gives the same file.
    with zipfile.ZipFile(contents) as dated, zipfile.ZipFile(path, "w") as undated:
        for member in dated.infolist():
            data = re.sub(rb"<dcterms:(created|modified).*?</dcterms:\1>", b"", dated.read(member))
            undated.writestr(zipfile.ZipInfo(member.filename, NO_DATE), data, member.compress_type)
    with path.open("rb") as file:
        written = python_calamine.load_workbook(file).get_sheet_by_index(0).to_python(skip_empty_area=False)
    return pd.DataFrame(written[1:], dtype=object)


def _write_xlsx(rows: list[tuple[Any, ...]], file: io.BytesIO) -> None:
    import openpyxl

    workbook = openpyxl.Workbook()
    sheet: Any = workbook.active
    for line, row in enumerate(rows, start=1):
        for column, value in enumerate(row, start=1):
            cell = sheet.cell(line, column, value)
            if isinstance(value, str):
                cell.data_type = "s"
    try:
        workbook.save(file)
    except etree.SerialisationError as error:
        # openpyxl first writes each sheet to a temporary file.
        raise OSError(f"its temporary copy failed with {error}") from error


def _write_ods(rows: list[tuple[Any, ...]], file: io.BytesIO) -> None:
    from odf import opendocument, table, teletype, text

    document, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Sheet1")
    for row in rows:
        sheet.addElement(line := table.TableRow())
        for value in row:
            typed: dict[str, Any] = {} if value is None else {"valuetype": "string"}
            if isinstance(value, datetime.date):
                typed = {"valuetype": "date", "datevalue": value.isoformat()}
            elif isinstance(value, int | float) and not isinstance(value, bool):
                typed = {"valuetype": "float", "value": repr(value)}
            line.addElement(cell := table.TableCell(**typed))
            if value is not None:
                cell.addElement(paragraph := text.P())
                teletype.addTextToElement(paragraph, str(value))
    document.spreadsheet.addElement(sheet)
    document.write(file)
