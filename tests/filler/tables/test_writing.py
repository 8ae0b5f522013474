"""Writing back: what was there stays as it was, and what is new looks as if it always had been."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from builders import filled_with, sensors
from hypothesis import given
from hypothesis import strategies as st

from procti_jax import ProctiError
from procti_jax.filler.tables.columns.domains import Domain, decimals_of
from procti_jax.runtime import atomic


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_only_the_gaps_change(encoding, tmp_path):
    text = (
        'Météo;;\r\n"Zeit";"T";"Notiz"\r\n;°C;\r\n13.01.2021 00:00;1.001,50;"a;""b""\r\nc"\r\n'
        "13.01.2021 01:00;{};=1+1\r\n\r\n{}13.01.2021 03:00; 2,25;n/a\r\n13.01.2021 04:00;3,00;x\r\nEnde"
    )
    before = text.format("n/a", "").encode(encoding)
    after = text.format("1.234,50", "13.01.2021 02:00;1.234,50;n/a\r\n").encode(encoding)
    assert filled_with(tmp_path, before, 1234.5).read_bytes() == after


SPELLINGS = [
    "%Y-%m-%dT%H:%M:%S+01:00",
    "%-m/%-d/%Y %-I:%M %p",
    "%d %b %Y %H:%M",
    "%Y%m%d%H",
    "%s",
    "%d/%m/%Y,%H:%M",
    "%Y,%m,%-d,%-H",
]


@pytest.mark.parametrize("layout", SPELLINGS)
@pytest.mark.parametrize("newest_first", [False, True])
def test_inserted_rows_are_spelled_like_the_others(layout, newest_first, tmp_path):
    header = {0: "time", 1: "date,time", 3: "year,month,day,hour"}[layout.count(",")]
    start = datetime.datetime(2021, 1, 31, 8)
    lines = [f"{start + datetime.timedelta(hours=hour):{layout}},7.0,north\n" for hour in range(30)][
        :: -1 if newest_first else 1
    ]
    kept = [line for index, line in enumerate(lines) if index not in (4, 13, 16, 17)]
    assert filled_with(tmp_path, "".join([f"{header},x,site\n", *kept])).read_text() == "".join(
        [f"{header},x,site\n", *lines]
    )


def test_stations_that_take_turns_stay_in_time_order(tmp_path):
    lines = [f"2021-01-{day},{site},7.0\n" for day in range(13, 25) for site in "ab"]
    text = "".join(["date,site,x\n", *lines[:5], *lines[6:]])
    assert filled_with(tmp_path, text).read_text() == "".join(["date,site,x\n", *lines])


def test_a_workbook_keeps_its_formats_and_text_stays_text(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Title"],
        ["time", "x", "note"],
        *([datetime.datetime(2021, 1, 1, h), h + 0.5, "=A1"] for h in (0, 1, 2, 4, 5)),
    ]:
        book.active.append(row)
    for cell in book.active["C"]:
        cell.data_type = "s"
    book.active["B4"], book.active["B5"].number_format = None, "0.000"
    book.create_sheet("other")["A1"] = "=1+1"
    book.save(tmp_path / "in.xlsx")
    outputs = [filled_with(tmp_path, (tmp_path / "in.xlsx").read_bytes(), name=f"{n}.xlsx") for n in "ab"]
    assert outputs[0].read_bytes() == outputs[1].read_bytes()
    book = openpyxl.load_workbook(outputs[0])
    rows = list(book.active.iter_rows(min_row=3))
    assert [(row[0].value.hour, row[1].value) for row in rows] == list(enumerate([0.5, 7, 2.5, 7, 4.5, 5.5]))
    assert {(row[2].value, row[2].data_type) for row in rows} == {("=A1", "s")}
    assert book.active["B6"].number_format == "0.000" and book["other"]["A1"].value == "=1+1"


def test_text_to_xlsx_makes_numbers_numbers_and_no_formulas(tmp_path):
    sheet = openpyxl.load_workbook(filled_with(tmp_path, "=cmd(),note\n1.5,=1+1\n,@x\n", name="out.xlsx")).active
    assert [[(cell.value, cell.data_type) for cell in row] for row in sheet.iter_rows()] == [
        [("=cmd()", "s"), ("note", "s")],
        [(1.5, "n"), ("=1+1", "s")],
        [(7, "n"), ("@x", "s")],
    ]


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_parquet_keeps_its_types_and_index(zone, tmp_path):
    frame = sensors(rows=30)[1].tz_localize(zone).astype({"temperature": "float32", "count": "Int64"}).assign(site="a")
    frame.iloc[5, :3] = np.nan
    frame.drop(frame.index[5]).to_parquet(tmp_path / "in.parquet")
    result = pd.read_parquet(filled_with(tmp_path, (tmp_path / "in.parquet").read_bytes()))
    pd.testing.assert_frame_equal(result, frame.fillna(7), check_freq=False)


@given(
    st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=20),
    st.integers(0, 4),
    st.floats(-50, 50),
    st.floats(0.001, 50),
)
def test_rounding_never_leaves_the_bounds(values, decimals, low, width):
    rounded = Domain(0, np.inf, decimals).bounded((low, low + width)).nearest(np.array(values))
    assert ((low <= rounded) & (rounded <= low + width)).all()


def test_precision_is_the_sensors():
    assert decimals_of(np.array([1.0, 200, np.nan])) == 0
    assert decimals_of(np.append(np.arange(100) / 10, 14.666666667)) == 1
    assert decimals_of(np.float32([0.12, 3.45]).astype(float)) == 2
    assert decimals_of(np.array([1.5e-9, 2.25e-9, 0])) == 11


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(ProctiError, match="No space left"), atomic.replacing(path) as scratch:
        scratch.write_text("half")
        raise OSError(28, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
