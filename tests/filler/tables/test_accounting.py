"""Every line is header, data or kept text, and no reading is lost or changed."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from builders import filled_with, read_table
from hypothesis import given
from hypothesis import strategies as st

TIMES = pd.date_range("2024-03-13", periods=40, freq="h")
PREAMBLES = ["", "Export\n\n", "# made by{0}1{0}logger{0}x\n", "Site{0}101\nFrom{0}2024-03-13\n\n", "# remark\n" * 500]
FOOTERS = ["", "END\n", "\nTotal{0}{0}81.5{0}12.0\n", "Source: the station\nAll rights reserved\n"]
IDS = [["north"], ["41-07-001", "52-003"], ["007", "7a"], ["2024-01-01", "plain"]]


@given(
    *map(st.sampled_from, (PREAMBLES, FOOTERS, IDS, ",;\t", ["", " e", "*", "(p)"], ["", "NA", ":"])),
    st.integers(0, 10**6),
)
def test_however_a_table_is_written_only_its_gaps_change(tmp_path_factory, top, end, ids, mark, flag, gap, seed):
    generator = np.random.default_rng(seed)
    lines = []
    for name in ids:
        for time in TIMES:
            cells = [f"{value:.1f}{flag * (generator.random() < 0.1)}" for value in generator.normal(20, 3, 2)]
            cells = ["{0}" if generator.random() < 0.1 else cell for cell in cells]
            lines.append(mark.join([name, str(time), *cells]) + "\n")
    text = top.format(mark) + mark.join(["site", "time", "a", "b"]) + "\n" + "".join(lines) + end.format(mark)
    written = filled_with(tmp_path_factory.mktemp("table"), text.format(gap), na_values=("auto",))
    assert written.read_text() == text.format("7.0")


def rows(layout, count=30):
    return "".join(
        layout.format(time=time, x=10 + number * 7 % 11 / 10) + "\n" for number, time in enumerate(TIMES[:count])
    )


@pytest.mark.parametrize(
    ("text", "names", "count"),
    [
        (rows("{time},{x}", 3) + "logger,restarted\n" + rows("{time},{x}"), ["column2"], 34),
        ("Year,a,b,c\n" + "".join(f"{y},1.5,2.5,3.5\n" for y in range(1990, 2020)) + "2020,1.5,***,***\n", "abc", 31),
        ("##\tChannel\t1\tHead\n" + rows("{time}\t{x}\t{x}\t{x}"), ["column2", "column3", "column4"], 30),
        ("[Setup]\nSite =Orchard 3\n[Data]\n30\n" + rows("{time:%Y/%m/%d %T}  {x}  {x}"), ["column3", "column4"], 30),
        ("time;x;;Notes\n" + rows("{time};{x};;a note", 2) + rows("{time:%Y-04-%d %T};{x}"), "x", 32),
        ("00:00:00 free used\n" + rows("{time:%H:%M:%S} {x} {x}", 20), ["free", "used"], 20),
        ("date;hour;kwh\n" + rows("{time:%d/%m/%Y};{time.hour};{x}"), ["kwh"], 30),
        ("time,x\n" + rows("{time},{x} °C"), "x", 30),
    ],
    ids=["remark", "last row", "comment", "row count", "notes", "timed header", "beside the hour", "unit"],
)
def test_rows_and_columns_are_found(text, names, count, tmp_path):
    table = read_table(tmp_path, text)
    assert (list(table.columns), len(table.source.lines)) == (list(names), count)
    assert not any("cells" in notice and "Row" in notice for notice in table.notices)


def test_a_long_footer_gets_one_notice(tmp_path):
    assert len(read_table(tmp_path, "time,x\n" + rows("{time},{x}") + "small print\n" * 12).notices) == 1


def test_a_remark_stays_with_its_own_row(tmp_path):
    lines = [f"2005 {month} 7.0{' Provisional' * (month == 9)}\n" for month in range(1, 13)]
    text = "".join(["yyyy mm rain\n", *lines[:9], *lines[10:]])
    assert filled_with(tmp_path, text).read_text() == "".join(["yyyy mm rain\n", *lines])


def test_auto_never_takes_a_word_with_a_digit_for_a_gap(tmp_path):
    text = "time,x\n" + rows("{time},{x}") + "2024-03-14 06:00:00,10..5\n2024-03-14 07:00:00,{}\n"
    assert filled_with(tmp_path, text.format("err"), na_values=("auto",)).read_text() == text.format("7.0")


def test_a_gap_code_is_found_beside_its_companion(tmp_path):
    text = "x\n" + rows("{x}") + "-1.5\n-998\n" + "-999\n" * 20
    assert np.nanmin(read_table(tmp_path, text).values) == -1.5


@pytest.mark.parametrize("months", ["Jan Feb Mar Apr May", "janvier février mars avril mai", "Jän. Feb. März Apr. Mai"])
def test_a_year_and_a_months_name_make_one_series(months, tmp_path):
    lines = [f"2005;{month};7,0\n" for month in months.split()]
    text = "".join(["year;month;x\n", *lines[:3], *lines[4:]])
    assert len(filled_with(tmp_path, text).read_text().splitlines()) == 6


def test_dates_with_mixed_separators(tmp_path):
    days = pd.date_range("2024-01-01", periods=60)
    text = "".join(f"{day:{'%m-%d-%Y' if day.day <= 12 else '%-m/%-d/%Y'}},1.5\n" for day in days)
    assert (read_table(tmp_path, "day,x\n" + text).grid.times == days).all()


def test_exponents_are_continued(tmp_path):
    written = filled_with(tmp_path, "a,b\n9.97E+18,1\n,2.5\n1.06E+19,2\n", 8501908562905010176)
    assert written.read_text().splitlines()[2] == "8.50E+18,2.5"


@pytest.mark.parametrize("label", ["000004471902", "1234567890123456789"])
def test_long_ids_keep_every_digit_in_a_workbook(label, tmp_path):
    path = filled_with(tmp_path, "meter,time,x\n" + rows(label + ",{time},{x}"), name="out.xlsx")
    assert {row[0] for row in openpyxl.load_workbook(path).active.values} == {"meter", label}


def test_a_constant_time_is_not_moved_along(tmp_path):
    lines = [f"2030-01-01 00:00:00,2024-01-01 00:{minute:02}:00,7.0\n" for minute in range(12)]
    text = "".join(["stop,time,x\n", *lines[:5], *lines[6:]])
    assert filled_with(tmp_path, text).read_text() == "".join(["stop,time,x\n", *lines])
