"""The ways in and out: pipes, folders, archives, JSON, other workbooks and NetCDF."""

import gzip
import io
import json
import os
import threading
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
import xlwt
from builders import filled_with, read_table, sensors

from procti_jax import ProctiError
from procti_jax.data import limits

pytestmark = pytest.mark.usefixtures("one_fold")
DAYS = [f"2024-01-{day}" for day in range(13, 21)]
WHOLE = pd.DataFrame({"date": DAYS, "x": [1.5, 7.0, 2.5, 7.0, 3.5, 1.5, 2.5, 0.5]})
GAPPY = WHOLE.assign(x=WHOLE["x"].mask(WHOLE.index == 1)).drop(3)


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)
    return data.getvalue()


def test_pipes_give_what_a_file_does(procti, monkeypatch):
    procti("impute", "in.csv", "-o", "out.csv")
    given = Path("in.csv").read_bytes()
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(given)))
    piped = procti("impute", "-", "-o", "-")
    assert piped.out == Path("out.csv").read_text() and "Filled" in piped.err and not Path("-").exists()
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_bytes, args=[given], daemon=True).start()
    assert json.loads(procti("inspect", "pipe", "--json").out)["rows"] == 300


@pytest.mark.parametrize("spelling", ["absent/../in.csv", "link.csv", "./in.csv"])
def test_the_input_is_never_replaced_by_another_spelling(spelling, procti):
    Path("link.csv").symlink_to("in.csv")
    assert "is the input" in procti("impute", "in.csv", "-o", "a.csv", "--intervals", spelling, code=2).err


def test_no_output_is_replaced_if_a_later_one_fails(procti, monkeypatch):
    before = Path("in.csv").read_bytes()
    monkeypatch.setattr("procti_jax.cli.impute.write_frame", lambda *_: open("/absent/file"))  # noqa: SIM115
    procti("impute", "in.csv", "-o", "in.csv", "--overwrite", "--intervals", "i.csv", code=2)
    assert Path("in.csv").read_bytes() == before and os.listdir() == ["in.csv"]


def test_a_workbook_is_overwritten_beside_its_draws(procti):
    sensors(40)[1].drop(pd.Timestamp("2021-01-13 05:00")).to_excel("in.xlsx")
    procti("impute", "in.xlsx", "-o", "in.xlsx", "--overwrite", "--draws", 1, "--draws-dir", "draws")
    assert [pd.read_excel(name).count().tolist() for name in ("in.xlsx", "draws/draw_001.xlsx")] == [[40] * 4] * 2


def test_text_that_a_spreadsheet_would_run_gets_a_notice_whose_advice_works(procti):
    sensors(40)[1].rename(columns={"count": "=2+2"}).to_csv("in.csv")
    assert procti("impute", "in.csv", "-o", "o.csv", "--intervals", "i.csv").err.count(".xlsx") == 1
    assert ".xlsx" not in procti("impute", "in.csv", "-o", "o.csv", "--intervals", "i.xlsx").err
    lines = pd.read_excel("i.xlsx")
    assert "=2+2" in set(lines["column"]) and lines["time"].dtype.kind == "M"


def test_durations_as_flags(procti):
    sensors(60, missing=0.4)[1].to_csv("in.csv")
    by_rows = procti("impute", "in.csv", "-o", "o.csv", "--max-gap", 2).out
    by_time = procti("impute", "in.csv", "-o", "o.csv", "--max-gap", "2h", "--freq", "1D")
    assert by_time.out == by_rows and "left 0" not in by_rows
    procti("impute", "in.csv", "-o", "o.csv", *by_time.err.partition("by period, add ")[2].split()[:4])
    assert len(pd.read_csv("totals.csv")) == 9


@pytest.mark.parametrize(("second_starts", "series"), [(100, 1), (0, 2)])
def test_files_of_one_layout_are_periods_or_stations(second_starts, series, procti):
    table = sensors(200)[1]
    Path("parts").mkdir()
    Path("parts/README.txt").write_text("About these")
    table[:100].to_csv("parts/a.csv")
    table.iloc[second_starts:][:100].iloc[:, ::-1].to_csv("parts/b.csv")
    for inputs in (["parts"], ["parts/a.csv", "parts/b.csv"]):
        facts = json.loads(procti("inspect", *inputs, "--json").out)
        assert (facts["rows"], facts["series"]) == (200, series)
    table[["count"]].to_csv("parts/c.csv")
    assert "differ in the columns" in procti("inspect", "parts", code=2).err


def test_a_zip_file_comes_back_zipped(tmp_path):
    contents = zipped({"a.csv": GAPPY[:4].to_csv(index=False), "b.csv": GAPPY[4:].to_csv(index=False)})
    pd.testing.assert_frame_equal(pd.read_csv(filled_with(tmp_path, contents, name="out.zip")), WHOLE)


@pytest.mark.parametrize(
    "shaped",
    [
        lambda frame: {"unit": "Wh", "series": {"points": json.loads(frame.to_json(orient="records"))}},
        lambda frame: {"daily": {name: json.loads(column.to_json(orient="values")) for name, column in frame.items()}},
        lambda frame: json.loads(frame.to_json(orient="split", index=False)),
        lambda frame: json.loads(frame.set_index("date").to_json(orient="index")),
        lambda frame: json.loads(frame.set_index("date").to_json(orient="columns")),
        lambda frame: [{"at": day, "in": {"x": None if np.isnan(x) else x}} for day, x in frame.to_numpy()],
    ],
    ids=["records", "lists", "split", "by row", "by column", "nested"],
)
def test_json_keeps_its_shape(shaped, tmp_path):
    assert json.loads(filled_with(tmp_path, json.dumps(shaped(GAPPY))).read_text()) == shaped(WHOLE)


@pytest.mark.parametrize("orient", ["split", "index", "columns"])
def test_a_row_that_is_added_to_json_from_pandas_gets_a_number(orient, tmp_path):
    written = filled_with(tmp_path, WHOLE.drop(index=WHOLE.index[WHOLE.iloc[:, 1] == 7][:1]).to_json(orient=orient))
    assert json.loads(written.read_text()) == json.loads(WHOLE.to_json(orient=orient))


@pytest.mark.parametrize("around", ["// Exported on 3 May\n{}", "```json\n{}\n```\n"])
def test_json_with_a_comment_or_a_fence_is_refused_with_that_cause(around, tmp_path):
    with pytest.raises(ProctiError, match="not valid JSON.*comment or fence"):
        filled_with(tmp_path, around.format(GAPPY.to_json(orient="records", indent=1)))


def test_json_lines(tmp_path):
    written = filled_with(tmp_path, GAPPY.to_json(orient="records", lines=True))
    assert list(map(json.loads, written.read_text().splitlines())) == WHOLE.to_dict("records")


def test_xls_is_read_and_ods_is_written_with_text_as_text(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate([["date", "x", "site"], *GAPPY.fillna("").assign(site="=1+1").to_numpy().tolist()]):
        for column, value in enumerate(cells):
            sheet.write(row, column, value)
    book.save(data := io.BytesIO())
    with pytest.raises(ProctiError, match="ends in .xlsx"):
        filled_with(tmp_path, data.getvalue(), name="out.xls")
    ods = filled_with(tmp_path, data.getvalue(), name="out.ods").read_bytes()
    assert b"table:formula" not in zipfile.ZipFile(io.BytesIO(ods)).read("content.xml")
    pd.testing.assert_frame_equal(pd.read_csv(filled_with(tmp_path, ods)), WHOLE.assign(site="'=1+1"))


def test_netcdf_keeps_its_attributes_and_other_variables(tmp_path):
    values = np.array([WHOLE["x"], WHOLE["x"] + 1])
    variables = {"x": (("station", "time"), values, {"units": "m"}), "height": ("station", [3.0, 4.0])}
    whole = xarray.Dataset(variables, {"time": pd.to_datetime(DAYS)}, {"title": "A title"})
    whole.assign(x=whole["x"].where(whole["x"] != 7)).to_netcdf(tmp_path / "in.nc", engine="scipy")
    xarray.testing.assert_identical(
        xarray.load_dataset(filled_with(tmp_path, (tmp_path / "in.nc").read_bytes())), whole
    )


REPEATED = '<table:table-row table:number-rows-repeated="1000000"><table:table-cell office:value-type="float" '
REPEATED += 'table:number-columns-repeated="1000"/></table:table-row>'


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (zipped({"a.csv": "1\n" * 60_000}), "limit of 100,000 bytes"),
        (zipped({"a.gz": gzip.compress(b"1\n" * 30_000), "b.gz": gzip.compress(b"1\n" * 30_000)}), "limit of 100,000"),
        (zipped({"mimetype": "", "content.xml": REPEATED}), "the limit is 50,000,000 cells"),
        (b'{"a": [1, 2], "a": [3, 4]}', "a key twice"),
        (b'{"a": [1, 2', "not valid JSON"),
        (b"[" * 50_000, "not valid JSON"),
        (b'{"a": 1}', "holds no table"),
        (b"\x89HDFbroken", "not a readable NetCDF"),
        (b"\xd0\xcf\x11\xe0broken", "not a readable workbook"),
    ],
    ids=range(9),
)
def test_bad_or_huge_files_are_refused(contents, message, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 100_000)
    with pytest.raises(ProctiError, match=message):
        read_table(tmp_path, contents)
