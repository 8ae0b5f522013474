"""Workbooks and Parquet files keep all that they had, and a lost cell stops the write."""

import datetime
import zipfile
from decimal import Decimal

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from builders import filled_with, sensors
from openpyxl.workbook.defined_name import DefinedName
from openpyxl.worksheet.table import Table

from procti_jax import ProctiError
from procti_jax.tables.formats import arrow, delimited, workbook, workbook_file

HOURS = [datetime.datetime(2024, 1, 13, hour) for hour in (0, 1, 2, 4, 5, 6)]


def book_bytes(folder):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "my data"
    for row in [
        ["Made", HOURS[0]],
        ["time", "a", "b"],
        *([time, time.hour + 0.5, 2.5] for time in HOURS),
        ["Total", "=SUM(B3:B8)"],
        ["The end"],
    ]:
        sheet.append(row)
    sheet.merge_cells("A10:C10")
    sheet.merge_cells("C3:C4")
    sheet.add_table(Table(displayName="readings", ref="A2:C8"))
    book.defined_names["last"] = DefinedName("last", attr_text="'my data'!$B$8")
    book.create_sheet("sums").append(["=MAX('my data'!B3:B8)+B8", '=IF(A1>0,"up & up","")'])
    workbook_file.save(book, folder / "in.xlsx", [{"B9": 21}, {"A1": 6.5, "B1": "up & up"}])
    return (folder / "in.xlsx").read_bytes()


def test_merges_tables_and_formulas_follow_an_inserted_row(tmp_path):
    path = filled_with(tmp_path, book_bytes(tmp_path), name="out.xlsx")
    book, values = openpyxl.load_workbook(path), openpyxl.load_workbook(path, data_only=True)
    sheet = book["my data"]
    assert [row[1:] for row in sheet.values][2:9] == [
        (0.5, 2.5),
        (1.5, 7),
        (2.5, 2.5),
        (7, 7),
        (4.5, 2.5),
        (5.5, 2.5),
        (6.5, 2.5),
    ]
    assert [str(cells) for cells in sheet.merged_cells.ranges] == ["A11:C11"] and sheet.tables[
        "readings"
    ].ref == "A2:C9"
    assert (sheet["B10"].value, book["sums"]["A1"].value) == ("=SUM(B3:B9)", "=MAX('my data'!B3:B9)+B8")
    assert book.defined_names["last"].attr_text == "'my data'!$B$9" and zipfile.ZipFile(path).testzip() is None
    assert (values["my data"]["B10"].value, *next(values["sums"].values)) == (21, 6.5, "up & up")


def parquet_bytes(folder):
    columns = {
        "time": pa.array(HOURS, pa.timestamp("ms", "UTC")),
        "price": pa.array([Decimal("1.25"), None, *[Decimal("2.50")] * 4], pa.decimal128(5, 2)),
        "level": pa.array([3, 9, None, 4, 8, 6], pa.uint8()),
        "device_id": pa.array([2**63 + 5] * 6, pa.uint64()),
        "key": pa.array([b"\xff\x00", None, b"a", b"b", b"c", b"d"]),
        "tags": pa.array([[1], [], None, [2, 3], [4], [5]]),
        "site": pa.array(["x"] * 6).dictionary_encode(),
    }
    pq.write_table(pa.table(columns, metadata={"units": "m"}), folder / "in.parquet")
    return (folder / "in.parquet").read_bytes()


def test_parquet_keeps_its_schema_and_metadata(tmp_path):
    written = pq.read_table(filled_with(tmp_path, parquet_bytes(tmp_path)))
    assert written.schema.equals(pq.read_table(tmp_path / "in.parquet").schema, check_metadata=True)
    rows = [tuple(row.values())[1:] for row in written.to_pylist()]
    assert rows[:2] == [(Decimal("1.25"), 3, 2**63 + 5, b"\xff\x00", [1], "x"), (7, 9, 2**63 + 5, None, [], "x")]
    assert rows[3] == (7, 7, 2**63 + 5, None, None, "x") and written["time"][3].as_py().hour == 3


@pytest.mark.parametrize(
    ("contents", "owner", "name", "fault"),
    [
        (lambda _: sensors(rows=30)[1].to_csv(), delimited.TextSource, "_edited", lambda _, record, *__: record[:22]),
        (book_bytes, workbook.WorkbookSource, "_put_edits", lambda _, sheet, *__: sheet.delete_rows(9)),
        (parquet_bytes, arrow, "_edited", lambda column, origin, _: pa.nulls(len(origin), column.type)),
    ],
    ids=["text", "xlsx", "parquet"],
)
def test_a_writer_that_loses_a_cell_replaces_nothing(contents, owner, name, fault, tmp_path, monkeypatch):
    (tmp_path / "out").write_text("earlier")
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(ProctiError, match="would have lost"):
        filled_with(tmp_path, contents(tmp_path))
    assert (tmp_path / "out").read_text() == "earlier"
