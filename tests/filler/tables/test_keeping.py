"""Workbooks and Parquet files keep all that they had, and a lost cell stops the write."""

import datetime
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from builders import filled_with, sensors

from procti_jax import ProctiError
from procti_jax.filler.tables.formats import arrow, delimited, workbook

HOURS = [datetime.datetime(2024, 1, 13, hour) for hour in (0, 1, 2, 4, 5, 6)]


def book_bytes(folder, more=lambda book, sheet, sums: None):
    """By another writer than the one that reads it. The hour from 3:00 has no row, and would be row 6."""
    with xlsxwriter.Workbook(folder / "in.xlsx", {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        sheet, sums = book.add_worksheet("my data"), book.add_worksheet("sums")
        sheet.write_row("A1", ["Made", HOURS[0]])
        sheet.write_row("A2", ["time", "a", "b"])
        for row, time in enumerate(HOURS, start=2):
            sheet.write_row(row, 0, [time, time.hour + 0.5, 2.5])
        sheet.write("A9", "Total")
        sheet.write_formula("B9", "=SUM(B3:B8)", None, 21)
        sheet.merge_range("A10:C10", "The end")
        sheet.merge_range("C3:C4", 2.5, book.add_format({"bold": True}))
        book.define_name("last", "='my data'!$B$8")
        sums.write_formula("A1", "=MAX('my data'!B3:B8)+B8", None, 6.5)
        sums.write_formula("B1", '=IF(A1>0,"up & B8","")', None, "up & B8")
        more(book, sheet, sums)
    return (folder / "in.xlsx").read_bytes()


def parts_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_the_order_of_calculation_is_dropped_with_all_that_names_it(tmp_path):
    book_bytes(tmp_path)
    parts, links = parts_of(tmp_path / "in.xlsx"), "xl/_rels/workbook.xml.rels"
    entries = {
        links: (b"</Relationships>", b'<Relationship Id="c" Type="x/calcChain" Target="calcChain.xml"/>'),
        "[Content_Types].xml": (b"</Types>", b'<Override PartName="/xl/calcChain.xml" ContentType="x"/>'),
    }
    with zipfile.ZipFile(tmp_path / "chained.xlsx", "w") as archive:
        for name, data in (parts | {"xl/calcChain.xml": b"<calcChain/>"}).items():
            end, entry = entries.get(name, (b"", b""))
            archive.writestr(name, data.replace(end, entry + end))
    written = parts_of(filled_with(tmp_path, (tmp_path / "chained.xlsx").read_bytes(), name="out.xlsx"))
    assert list(written) == list(parts)
    assert all(written[name].count(b"<") == parts[name].count(b"<") for name in entries)


def test_macros_charts_rules_and_notes_stay_and_follow_their_cells(tmp_path):
    def more(book, sheet, sums):
        (tmp_path / "macro").write_bytes(b"stands for a macro")
        book.add_vba_project(tmp_path / "macro")
        chart = book.add_chart({"type": "line"})
        chart.add_series({"values": "='my data'!$B$3:$B$8"})
        sheet.insert_chart("E8", chart)
        sheet.insert_textbox("M1", "A box")
        sheet.write_comment("B8", "A note")
        sheet.conditional_format("B3:B8", {"type": "formula", "criteria": "=B3>$B$9", "format": book.add_format()})
        sheet.data_validation("B8", {"validate": "decimal", "criteria": "<", "value": "=$B$9"})
        sheet.add_sparkline("D9", {"range": "B3:B8"})
        sheet.autofilter("A2:C8")
        sheet.print_area("A1:C10")
        sums.write_url("C1", "internal:'my data'!A8")
        sums.write_rich_string("D1", "plain ", book.add_format({"bold": True}), "bold")
        sums.write_dynamic_array_formula("E1:E2", "=SORT('my data'!B7:B8)")

    written = parts_of(filled_with(tmp_path, book_bytes(tmp_path, more), name="out.xlsm"))
    given = parts_of(tmp_path / "in.xlsx")
    assert list(written) == list(given)
    for name in ("xl/vbaProject.bin", "[Content_Types].xml", "xl/sharedStrings.xml", "xl/metadata.xml"):
        assert written[name] == given[name]
    expected = {
        "charts/chart1": ["'my data'!$B$3:$B$9"],
        "comments1": ['ref="B9"'],
        "drawings/drawing1": ["A box", "<xdr:row>8</xdr:row>"],
        "workbook": ["'my data'!$A$1:$C$11"],
        "worksheets/sheet1": ['sqref="B3:B9"', "B3&gt;$B$10", 'sqref="B9"', 'ref="A2:C9"', "<xm:sqref>D10<"],
        "worksheets/sheet2": ["location=\"'my data'!A9\"", "SORT('my data'!B8:B9)", 'ref="E1:E2"'],
    }
    assert [
        text for name in expected for text in expected[name] if text not in written[f"xl/{name}.xml"].decode()
    ] == []


@pytest.mark.parametrize(
    ("formula", "mark"), [("=INDEX('my data'!B:B,8)", False), ("=VLOOKUP(1,'my data'!A3:C8,3)", True)]
)
def test_a_formula_that_cannot_follow_is_refused_with_advice_that_works(formula, mark, tmp_path):
    contents = book_bytes(tmp_path, lambda book, sheet, sums: sums.write("C1", formula))
    with pytest.raises(ProctiError, match="add --freq none" + " and leave out --mark" * mark):
        filled_with(tmp_path, contents, name="out.xlsx", mark=mark)
    assert not (tmp_path / "out.xlsx").exists()
    assert (
        openpyxl.load_workbook(filled_with(tmp_path, contents, name="out.xlsx", freq="none"))["sums"]["C1"].value
        == formula
    )


def test_a_formula_among_the_readings_stays_a_formula(tmp_path):
    def more(book, sheet, sums):
        sheet.write_formula("B4", "=C4+1.5", None, 1.5)
        sheet.write_formula("B8", "=B7+1", None, 6.5)

    sheet = openpyxl.load_workbook(filled_with(tmp_path, book_bytes(tmp_path, more), name="out.xlsx"))["my data"]
    assert (sheet["B4"].value, sheet["B9"].value) == ("=C4+1.5", "=B8+1")


def test_merges_and_formulas_follow_an_inserted_row(tmp_path):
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
    assert [str(cells) for cells in sheet.merged_cells.ranges] == ["A11:C11"]
    assert (sheet["B10"].value, book["sums"]["A1"].value) == ("=SUM(B3:B9)", "=MAX('my data'!B3:B9)+B8")
    assert book.defined_names["last"].attr_text == "'my data'!$B$9" and zipfile.ZipFile(path).testzip() is None
    assert (values["my data"]["B10"].value, *next(values["sums"].values)) == (21, 6.5, "up & B8")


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


def test_parquet_of_unusual_types(tmp_path):
    columns = {
        "site": pa.array(["x"] * 6, pa.string_view()),
        "key": pa.array([b"0123456789abcdef"] * 6, pa.uuid()),
        "price": pa.array([Decimal("1.25"), None, *[Decimal("2.5")] * 4], pa.decimal128(38, 18)),
    }
    table = pa.Table.from_pandas(pd.DataFrame({"time": pd.PeriodIndex(HOURS, freq="h")}))
    for name, column in columns.items():
        table = table.append_column(name, column)
    pq.write_table(table, tmp_path / "in.parquet")
    written = pq.read_table(filled_with(tmp_path, (tmp_path / "in.parquet").read_bytes(), 5.46))
    assert written["price"][1].as_py() == Decimal("5.46") and written["site"].to_pylist() == ["x"] * 7
    assert written.schema.equals(pq.read_table(tmp_path / "in.parquet").schema)
    assert np.diff(written["time"].to_pylist()).tolist() == [1] * 6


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
        (book_bytes, workbook.WorkbookSource, "_put_edits", lambda _, sheet, *__: sheet.put(9, 2, None)),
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
