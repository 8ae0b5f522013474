"""`--mark`: a column of 0 and 1 beside each filled one, in every format, with nothing else changed."""

import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest
from builders import filled_with, sensors
from openpyxl.worksheet.table import Table

from procti_jax import Imputer, ProctiError

pytestmark = pytest.mark.usefixtures("one_fold")
DAYS = [f"2024-01-{day}" for day in (13, 14, 16, 17)]
FRAME = pd.DataFrame(
    {"date": pd.to_datetime(DAYS), "a": [1.5, None, 2.5, 3.5], "note": list("wxyz"), "b": [4.5, 5, 6, None]}
)
MARKS = {"a_filled": [0, 1, 1, 0, 0], "b_filled": [0, 0, 1, 0, 1]}
NAMES = ["date", "a", "a_filled", "note", "b", "b_filled"]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (
            'Title\r\ndate;"a;x";b\r\n;m;s\r\n{};1,5;2\r\n{};;3\r\n{};2,5\r\n{};1,5;4',
            'Title\r\ndate;"a;x";"a;x_filled";b;b_filled\r\n;m;;s;\r\n{};1,5;0;2;0\r\n{};7,0;1;3;0\r\n'
            "2024-01-15;7,0;1;7;1\r\n{};2,5;0;7;1\r\n{};1,5;0;4;0",
        ),
        (
            "#date  a\n{} 1.5\n{} NA\n{} 2.5\n{} 2.5\n",
            "#date  a a_filled\n{} 1.5 0\n{} 7.0 1\n2024-01-15 7.0 1\n{} 2.5 0\n{} 2.5 0\n",
        ),
        (
            "t,parameter,value\n{0},x,1\n{0},y,\n{1},x,3\n{1},y,4\n",
            "t,parameter,value,value_filled\n{0},x,1,0\n{0},y,7,1\n{1},x,3,0\n{1},y,4,0\n",
        ),
        (
            "land,2001,2002,2003,2004,2005\nA,1,,3,4,9\nB,2,2,5,3,\n",
            "land,2001,2001_filled,2002,2002_filled,2003,2003_filled,2004,2004_filled,2005,2005_filled\n"
            "A,1,0,7,1,3,0,4,0,9,0\nB,2,0,2,0,5,0,3,0,7,1\n",
        ),
    ],
)
def test_text_keeps_its_dialect(given, expected, tmp_path):
    assert filled_with(tmp_path, given.format(*DAYS), mark=True).read_bytes().decode() == expected.format(*DAYS)


@pytest.mark.parametrize(("source", "name"), [("parquet", "out"), ("csv", "out.parquet")])
def test_parquet(source, name, tmp_path):
    contents = FRAME.to_parquet() if source == "parquet" else FRAME.to_csv(index=False)
    table = pyarrow.parquet.read_table(filled_with(tmp_path, contents, name=name, mark=True))
    assert table.column_names == NAMES and table.select(list(MARKS)).to_pydict() == MARKS


def test_a_workbooks_formulas_tables_and_widths_follow_their_columns(tmp_path):
    FRAME.to_excel(tmp_path / "in.xlsx", index=False, sheet_name="data")
    workbook = openpyxl.load_workbook(tmp_path / "in.xlsx")
    workbook["data"].add_table(Table(displayName="readings", ref="A1:D5"))
    workbook["data"].column_dimensions["C"].width = 33
    workbook.create_sheet("sums")["C1"] = "=SUM(data!$D$2:D5)+SUM(data!B:B)+D1"
    workbook.save(tmp_path / "in.xlsx")
    path = filled_with(tmp_path, (tmp_path / "in.xlsx").read_bytes(), name="out.xlsx", mark=True)
    frame, workbook = pd.read_excel(path), openpyxl.load_workbook(path)
    assert list(frame) == NAMES and frame[list(MARKS)].to_dict("list") == MARKS
    assert workbook["sums"]["C1"].value == "=SUM(data!$E$2:E6)+SUM(data!B:B)+D1"
    table = workbook["data"].tables["readings"]
    assert (table.ref, table.column_names, workbook["data"].column_dimensions["D"].width) == ("A1:F6", NAMES, 33)


def test_a_mark_never_takes_a_columns_name(tmp_path):
    with pytest.raises(ProctiError, match="already has a column 'a_filled'"):
        filled_with(tmp_path, FRAME.assign(a_filled=[0, 1, 0, 0]).to_csv(index=False), mark=True)


def test_the_imputer_marks_every_container_and_names_its_marks():
    import polars

    gappy = sensors(40)[1][["count"]]
    holes, imputer = gappy["count"].isna().astype(int).tolist(), Imputer(mark=True)
    for data in (gappy, gappy["count"], gappy.to_xarray(), polars.from_pandas(gappy)):
        assert imputer.fit_transform(data)["count_filled"].to_numpy().tolist() == holes
    assert imputer.fit_transform(gappy.to_numpy())[:, 1].tolist() == holes
    assert list(imputer.set_output(transform="pandas").fit(gappy).transform(gappy)) == ["count", "count_filled"]
    assert list(imputer.impute(gappy).mask) == ["count"]
