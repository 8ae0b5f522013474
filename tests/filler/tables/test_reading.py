"""Files as people have them: each must read as its clean twin, or be refused with the flag that settles it."""

import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from builders import read_table, sensors
from hypothesis import given
from hypothesis import strategies as st

from procti_jax import ProctiError
from procti_jax.cli.inspect import describe
from procti_jax.data import limits
from procti_jax.filler.tables import across

GAPPY = sensors(rows=60)[1]
CLEAN = GAPPY.to_csv(lineterminator="\n")


def assert_twin(table, frame=GAPPY):
    series = table.series(tuple(table.columns))
    np.testing.assert_array_equal(series.values, frame.to_numpy())
    np.testing.assert_array_equal(series.seconds, frame.index.to_numpy("datetime64[s]").astype(float))


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("reading")


@given(
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "utf-32"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    blank=st.sampled_from(["", "NA", "n/a", "NULL", "-", "#N/A", "NaN"]),
    above=st.sampled_from(["", "Station report, 2021\n\n", "# made by: logger; v2\n# site 7\n", "Height,12\n"]),
    units=st.booleans(),
    trailing=st.booleans(),
    zipped=st.booleans(),
    order=st.sampled_from(["oldest", "newest", "shuffled"]),
)
def test_any_dialect_reads_as_the_clean_twin(
    scratch, separator, decimal, encoding, line_end, blank, above, units, trailing, zipped, order
):
    frame = {"oldest": GAPPY, "newest": GAPPY[::-1], "shuffled": GAPPY.sample(frac=1, random_state=0)}[order]
    lines = (
        frame.rename(columns={"temperature": "T (°C)"})
        .to_csv(sep=separator, decimal=decimal, na_rep=blank)
        .splitlines()
    )
    lines[1:1] = [separator.join(["", "°C", "hPa", "1"])] * units
    lines[9:9] = ["", separator * 3]
    text = above + "".join(f"{line}{separator * 2 * trailing}\n" for line in lines)
    data = text.replace("\n", line_end).encode(encoding)
    table = read_table(scratch, gzip.compress(data) if zipped else data)
    assert list(table.columns) == ["T (°C)", "pressure", "count"]
    assert_twin(table)


EPOCH = pd.Timestamp(0)
TIMES = {
    "offset": lambda t: t.tz_localize("UTC").tz_convert("Asia/Kolkata").map(pd.Timestamp.isoformat),
    "epoch": lambda t: (t - EPOCH) // pd.Timedelta("1s"),
    "epoch ms": lambda t: (t - EPOCH) // pd.Timedelta("1ms"),
    "excel": lambda t: np.round((t - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D"), 8),
}
LAYOUTS = [
    "%Y-%m-%dT%H:%M:%SZ",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M:%S %p",
    "%d.%m.%y %H:%M",
    "%d-%b-%Y %H:%M:%S.%f",
]
TIMES |= {layout: lambda t, layout=layout: t.strftime(layout) for layout in [*LAYOUTS, "%Y%m%d%H", "%Y%m%d%H%M%S"]}


@pytest.mark.parametrize("spelling", TIMES)
def test_any_spelling_of_time(spelling, scratch):
    assert_twin(read_table(scratch, GAPPY.set_axis(TIMES[spelling](GAPPY.index)).to_csv(index_label="time")))


@pytest.mark.parametrize(
    "parts",
    [
        {"Date": "%d/%m/%Y", "Time": "%H:%M"},
        {"YEAR": "%Y", "Month": "%m", "day": "%d", "hour": "%H"},
        {"date": "%Y%m%d", "hour": "%H"},
        {"year": "%Y", "doy": "%j", "hour": "%H"},
    ],
)
def test_time_split_over_columns(parts, scratch):
    frame = GAPPY.assign(**{name: GAPPY.index.strftime(layout) for name, layout in parts.items()})
    assert_twin(read_table(scratch, frame.to_csv(index=False)))


def test_blank_separated_xlsx_and_parquet(scratch):
    assert_twin(read_table(scratch, GAPPY.reset_index().to_string(index=False)))
    GAPPY.to_excel(scratch / "a.xlsx", startrow=2)
    GAPPY.to_parquet(scratch / "a.parquet")
    for name in ("a.xlsx", "a.parquet"):
        assert_twin(read_table(scratch, (scratch / name).read_bytes()))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;b\n1.234,5;1\n2,25;2,5\n", [[1234.5, 1], [2.25, 2.5]]),
        ('a,b\n"1,234",3\n"12,345,678",7\n', [[1234, 3], [12345678, 7]]),
        ("a;b\n1 234,5;−3\n1'000;1e-3\n", [[1234.5, -3], [1000, 0.001]]),
        ("a,b\n$3.50,12%\n$4.00,7.5%\n", [[3.5, 12], [4, 7.5]]),
        ("a\n1.5\n\n2.5\n", [[1.5], [np.nan], [2.5]]),
        ("a\n1,5\n2,5\n", [[1.5], [2.5]]),
        ("a,b\n1.5,5\n,\n3,7\n", [[1.5, 5], [np.nan, np.nan], [3, 7]]),
        ("1.5,5\n3,7\n", [[1.5, 5], [3, 7]]),
    ],
)
def test_numbers_without_a_time(text, expected, scratch):
    np.testing.assert_array_equal(read_table(scratch, text).values, expected)


def dated(times, layout="%Y-%m-%d %H:%M"):
    return "time,x\n" + "".join(f"{time:{layout}},{index * 1.5}\n" for index, time in enumerate(times))


@pytest.mark.parametrize("freq", ["ME", "MS", "QS", "B", "W", "10min"])
def test_calendar_steps_lack_only_the_rows_taken_out(freq, scratch):
    times = pd.date_range("2019-01-01", periods=40, freq=freq)
    grid = read_table(scratch, dated(times.delete([7, 8, 20]))).grid
    np.testing.assert_array_equal(grid.times, times)
    assert np.flatnonzero(grid.inserted).tolist() == [7, 8, 20]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York"])
@pytest.mark.parametrize("layout", ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M%z"])
@pytest.mark.parametrize("start", ["2021-03-10", "2021-10-25"])
def test_daylight_saving_is_neither_a_gap_nor_a_repeat(zone, layout, start, scratch):
    table = read_table(scratch, dated(pd.date_range(start, periods=500, freq="h", tz=zone), layout))
    np.testing.assert_array_equal(table.values[:, 0], 1.5 * np.arange(500))


def test_ambiguity_is_refused_with_the_flag_that_settles_it(scratch):
    text = dated(pd.date_range("2020-04-03", periods=12, freq="h"), "%d/%m/%Y %H:%M")
    with pytest.raises(ProctiError, match="03/04/2020.*--time-format '%d/%m/%Y'"):
        read_table(scratch, text)
    for layout in ("%d/%m/%Y", "%d/%m/%Y %H:%M"):
        assert describe(read_table(scratch, text, time_format=layout))["time"]["start"] == "2020-04-03T00:00:00"
    with pytest.raises(ProctiError, match="'1,234' in row 2.*--decimal"):
        read_table(scratch, "a;b\n1,234;5\n2,345;7\n")
    assert read_table(scratch, "a;b\n1,234;5\n2,345;7\n", decimal=",").values[0, 0] == 1.234


def test_only_one_order_of_day_and_month_is_regular(scratch):
    table = read_table(scratch, dated(pd.date_range("2020-04-03", periods=72, freq="h"), "%m/%d/%Y %H:%M"))
    assert describe(table)["time"]["end"] == "2020-04-05T23:00:00" and "%m/%d/%Y" in table.notices[0]


@pytest.mark.parametrize("odd", ["-9999", "999.9", "-77", "ERR", "inf"])
def test_sentinels_and_stray_words_are_pointed_out_and_not_learned_from(odd, scratch):
    frame = GAPPY.astype(object)
    frame.iloc[[4, 30], 0] = odd
    expected = GAPPY.copy()
    expected.iloc[[4, 30], 0] = np.nan
    table = read_table(scratch, frame.to_csv(), keep_codes=True)
    assert_twin(table, expected)
    assert all(part in table.notices[0] for part in ("row 6", "--na-values=", odd))
    assert not table.columns["temperature"].missing[4]
    declared = read_table(scratch, frame.to_csv(), na_values=(odd,))
    assert declared.columns["temperature"].missing[4] and not declared.notices


def test_stations_are_found_and_other_columns_pass_through(scratch):
    one = GAPPY.assign(ok=np.arange(60) % 2, note="fine, so far", No=range(60))
    text = one.assign(site="b").to_csv() + one[:25].assign(site="a").to_csv()
    for options in ({}, {"id": ("site",)}):
        table = read_table(scratch, text, **options)
        assert table.grid.lengths.tolist() == [25, 60] and list(table.columns) == list(GAPPY)
    with pytest.raises(ProctiError, match="--id"):
        read_table(scratch, pd.concat([GAPPY, GAPPY + 1]).to_csv())
    assert_twin(read_table(scratch, pd.concat([GAPPY, GAPPY]).to_csv()))


def test_an_id_in_another_case_is_the_same_station_unless_their_times_clash(scratch):
    slip = GAPPY.assign(site=["jfk"] + ["JFK"] * 59)
    assert_twin(read_table(scratch, slip.to_csv(), id=("site",)))
    both = pd.concat([GAPPY.assign(site="a"), GAPPY.assign(site="A")])
    assert read_table(scratch, both.to_csv(), id=("site",)).grid.lengths.tolist() == [60, 60]


def test_units_of_dashes_an_empty_first_column_and_wide_digits(scratch):
    header, *rows = CLEAN.splitlines()
    table = read_table(scratch, "".join(f",{line}\n" for line in [header, ",-,-,-", *rows]))
    assert_twin(table)
    assert read_table(scratch, "a,b\n３９.５,2\n4.5,3\n").values[0, 0] == 39.5


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ("", {}, "no rows of numbers"),
        (b"\x1f\x8b\x08broken", {}, "damaged gzip"),
        (b"PK\x03\x04broken", {}, "damaged or locked zip file or workbook"),
        (b"PAR1broken", {}, "not a readable Parquet"),
        (CLEAN.replace("2021-01-13 05", "2201-01-13 05"), {}, r"2201-01-13 05:00:00 \(row 7\).*--freq none"),
        (CLEAN.replace("2021-01-13 05", "2021-13-45 05"), {}, "time in row 7"),
        (CLEAN.replace("05:00:00,", "05:00:00,1,", 1), {}, "Row 7 has 5 cells"),
        (CLEAN.replace("05:00:00,", '05:00:00,"', 1), {}, "quote opened in row 7"),
        (CLEAN, {"id": ("place",)}, "--id names the column 'place'"),
        (CLEAN, {"freq": "often"}, "--freq 'often'"),
    ],
    ids=range(10),
)
def test_bad_input_is_named(contents, options, message, scratch):
    with pytest.raises(ProctiError, match=message):
        read_table(scratch, contents, **options)


@pytest.mark.parametrize(("limit", "value"), [("MAX_CELLS", 100), ("MAX_COLUMNS", 2), ("MAX_BYTES", 99)])
def test_limits_refuse(limit, value, scratch, monkeypatch):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(ProctiError, match=f"limit (is|of) {value}"):
        read_table(scratch, CLEAN)


def test_the_header_does_not_count_towards_the_limit(scratch, monkeypatch):
    table = sensors(rows=500)[1].reset_index()
    monkeypatch.setattr(limits, "MAX_CELLS", table.size)
    assert len(read_table(scratch, table.to_csv(index=False)).grid.origin) == 500
    monkeypatch.setattr(limits, "MAX_CELLS", table.size - 1)
    with pytest.raises(ProctiError, match="about 500 rows"):
        read_table(scratch, table.to_csv(index=False))


def test_inspect_never_imports_jax(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN)
    code = "import sys; from procti_jax.cli.main import main; main(sys.argv[1:]); sys.exit('jax' in sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code, "inspect", tmp_path / "a.csv"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "60 rows" in done.stdout


@pytest.mark.parametrize("size", [40_000, 1.6e9])
def test_a_measurement_called_time_is_not_taken_for_a_date(size, scratch):
    frame = pd.DataFrame(
        {"x": GAPPY["pressure"], "response time": size * np.random.default_rng(0).uniform(0.9, 1.1, 60)}
    )
    table = read_table(scratch, frame.round(1).to_csv(index=False))
    assert list(table.columns) == ["x", "response time"] and not table.timelines


def test_a_row_of_decimals_is_never_tried_as_dates_but_a_row_of_months_is(monkeypatch):
    places, months = across.periods([f"{month:02}.2020" for month in range(1, 7)])
    assert len(places) == 6 and str(months[-1]).startswith("2020-06")
    monkeypatch.delattr(across, "Stamps")
    assert across.periods(["39.02", "26.06", "59.37", "10.357", "1012.3", "8.0555", *["1.679e+06"] * 6]) is None
