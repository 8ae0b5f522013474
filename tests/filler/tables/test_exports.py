"""Files as loggers, agencies and devices export them."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from builders import filled_with, read_table, sensors
from hypothesis import given, settings
from hypothesis import strategies as st

from procti_jax import ProctiError
from procti_jax.cli.arguments import parse
from procti_jax.cli.inspect import describe
from procti_jax.cli.reading import read_options
from procti_jax.filler.tables.files import read_source
from procti_jax.filler.tables.understanding import understand

WHOLE = sensors(rows=96, missing=0.05)[1].set_axis(pd.date_range("2021-03-04", periods=96, freq="h"))
ABSENT = [23, 24, 50]
MINUTE = pd.Timedelta("1min")


def columns(**layouts):
    return lambda times: {name: times.strftime(layout) for name, layout in layouts.items()}


def hour_ending(hour):
    return lambda t: {"Datum": (t - MINUTE).strftime("%Y%m%d"), "Uur": [hour.format(h or 24) for h in t.hour]}


def ranged(layout, joint, end, note=""):
    return lambda t: {"Interval": t.strftime(layout) + joint + (t + 60 * MINUTE).strftime(end) + note}


CLOCKS = {
    "iso": columns(time="%Y-%m-%d %H:%M"),
    "day first": columns(when="%d/%m/%Y %H:%M"),
    "short year first": columns(stamp="%y/%m/%d %H:%M:%S"),
    "dotted clock": columns(Aika="%d.%m.%Y %H.%M"),
    "compact with a colon": columns(t="%Y%m%d:%H%M"),
    "clock with an h": columns(Jour="%Y-%m-%d", Moment="%Hh%M"),
    "clock with dashes": columns(d="%Y-%m-%d", c="%H-%M-%S"),
    "twelve hours": columns(Date="%Y-%m-%d", Time="%I %p"),
    "HHMM": columns(Date="%Y-%m-%d", Time="%H%M"),
    "unnamed parts": columns(rok="%Y", miesiac="%m", dzien="%d", godzina="%H"),
    "parts, day first": columns(p="%d", k="%m", v="%Y", t="%H"),
    "day of year": columns(a="%Y", b="%j", c="%H%M"),
    "short parts": columns(YY="%y", MM="%m", DD="%d", hh="%H", mm="%M"),
    "hours 1 to 24": hour_ending("{}"),
    "24:00": hour_ending("{:02}:00"),
    "2400": hour_ending("{}00"),
    "range": ranged("%d.%m.%Y %H:%M", " - ", "%d.%m.%Y %H:%M", " (CET)"),
    "iso range": ranged("%Y-%m-%dT%H:%M", "/", "%Y-%m-%dT%H:%M"),
    "range to a clock": ranged("%Y-%m-%d %H:%M", "-", "%H:%M"),
    "date and range": lambda t: {"Date": t.strftime("%Y-%m-%d")} | ranged("%H:%M", " - ", "%H:%M")(t),
    "unknown letters": columns(time="%Y-%m-%d %H:%M PHT"),
}
PREAMBLES = ["", "Exported,2021-04-01 10:00\nRecords,96\n", "lat,lon,height\n52.1,4.3,12\n\n", "# logger 7\n"]


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("exports")


def export(clock, layout="wide", absent=ABSENT):
    frame = WHOLE.drop(WHOLE.index[absent])
    if layout == "stations":
        frame = pd.concat([frame.assign(plaats="north"), frame.assign(plaats="south", pressure=frame["pressure"] + 1)])
    elif layout == "long":
        frame = frame.melt(var_name="what", value_name="value", ignore_index=False).sort_index(kind="stable")
    return pd.concat([pd.DataFrame(CLOCKS[clock](frame.index)), frame.reset_index(drop=True)], axis=1)


@pytest.mark.parametrize("clock", CLOCKS)
def test_inserted_rows_spell_their_time_as_the_file_does(clock, scratch):
    options = {"time_format": "%d/%m/%Y"} if clock == "day first" else {}
    written = filled_with(scratch, export(clock).to_csv(index=False), **options)
    expected = export(clock, absent=[]).iloc[:, :-3]
    assert pd.read_csv(written, dtype=str).iloc[:, :-3].to_numpy().tolist() == expected.to_numpy().tolist()


@settings(max_examples=40)
@given(
    clock=st.sampled_from(list(CLOCKS)),
    layout=st.sampled_from(["wide", "stations", "long"]),
    preamble=st.sampled_from(PREAMBLES),
    separator=st.sampled_from(",;\t"),
    gap=st.sampled_from(["", "unavailable", "-9999", "Eqp"]),
    newest_first=st.booleans(),
)
def test_any_mix_reads_as_its_twin_or_names_a_flag_that_works(
    scratch, clock, layout, preamble, separator, gap, newest_first
):
    frame = export(clock, layout)[:: -1 if newest_first else 1]
    text = preamble.replace(",", separator) + frame.to_csv(index=False, sep=separator, na_rep=gap)
    (scratch / "mix").write_text(text)

    def read(*flags):
        options = read_options(parse(["inspect", "mix", *flags]))
        return understand(read_source(scratch / "mix", options), options), options

    try:
        attempts = [read("--na-values=auto")]
    except ProctiError as error:
        offered = re.findall(r"--time-format '[^']*'", str(error))
        attempts = [read("--na-values=auto", *shlex.split(flag)) for flag in offered]
    table, options = next(pair for pair in attempts if pair[0].grid.wall.min() == WHOLE.index[0])
    twin = WHOLE.drop(WHOLE.index[ABSENT]).reindex(WHOLE.index)
    np.testing.assert_array_equal(table.series(tuple(twin)).values[:96], twin)
    np.testing.assert_array_equal(table.grid.wall[:96], WHOLE.index)
    assert len(table.grid.lengths) == 1 + (layout == "stations") and len(table.columns) == 3

    written = filled_with(scratch, text, **vars(options)).read_text().splitlines()
    assert len(written) == len(text.splitlines()) + len(frame) // 93 * 3
    left = iter(written)
    for line in text.splitlines():
        pattern = re.escape(separator).join(
            r"7(\.0)?" if cell == gap else re.escape(cell) for cell in line.split(separator)
        )
        assert any(line == other or re.fullmatch(pattern, other) for other in left), line


def lines(header, rows):
    return "\n".join([header, *rows]) + "\n"


def test_decimal_hours_and_periods_of_the_day(scratch):
    times = pd.date_range("2019-12-30", periods=400, freq="10min")
    decimal = lines("Jahr,DoY,Hour,x", (f"{t:%Y,%j},{t.hour + t.minute / 60:.2f},{t.day}.5" for t in times))
    np.testing.assert_array_equal(read_table(scratch, decimal).grid.wall, times)
    np.testing.assert_array_equal(read_table(scratch, decimal, time=("Jahr", "DoY", "Hour")).grid.wall, times)
    periods = lines("day,slot,x", (f"{t:%Y-%m-%d},{t.hour * 2 + t.minute // 30 + 1},{t.day}.5" for t in times[::3]))
    np.testing.assert_array_equal(read_table(scratch, periods).grid.wall, times[::3])


@pytest.mark.parametrize(("layout", "first"), [("%b-%y", 1955), ("%m/%d/%y", 1990), ("%y,%m", 1962)])
def test_two_digit_years_run_on_across_any_turn(layout, first, scratch):
    times = pd.date_range(f"{first}-01-01", periods=240, freq="MS")
    text = lines("yy,mm,x" if "," in layout else "date,x", (f"{t:{layout}},{t.month}.5" for t in times))
    np.testing.assert_array_equal(read_table(scratch, text).grid.wall, times)


def test_a_year_first_or_last_is_asked_only_where_the_usual_order_is_absurd(scratch):
    days = pd.date_range("2022-06-01", periods=20)
    assert (
        describe(read_table(scratch, lines("d,x", (f"{t:%d.%m.%y},1.5" for t in days))))["time"]["step_seconds"]
        == 86400
    )
    with pytest.raises(ProctiError, match=r"--time-format '%y.%m.%d' \(2022-06-01\)"):
        read_table(scratch, lines("d,x", (f"{t:%y.%m.%d},1.5" for t in days)))


@pytest.mark.parametrize(("layout", "freq"), [("{0.year}Q{0.quarter}", "QS"), ("{0:%G-W%V}", "W-MON")])
def test_quarters_and_weeks(layout, freq, scratch):
    rows = [f"{layout.format(time)},7" for time in pd.date_range("2020-10-01", periods=30, freq=freq)]
    assert filled_with(scratch, lines("period,x", rows[:9] + rows[10:])).read_text() == lines("period,x", rows)


def test_unknown_zone_letters_are_worked_out_or_asked_about(scratch):
    times = pd.date_range("2019-09-06", periods=90, freq="h", tz="America/Santiago")
    rows = [f"{t:%Y-%m-%d %H:%M} {'CLST' if t.dst() else 'CLT'},{t.hour}.5" for t in times]
    facts = describe(read_table(scratch, lines("time,x", rows)))
    assert (facts["inserted_rows"], facts["time"]["start"]) == (0, "2019-09-06T00:00:00")
    holed = lines("time,x", rows[:44] + rows[52:])
    with pytest.raises(ProctiError, match="CLT and CLST.*--tz"):
        read_table(scratch, holed)
    assert describe(read_table(scratch, holed, tz="America/Santiago"))["inserted_rows"] == 8


@pytest.mark.parametrize(
    "spell", ["{0}:30".format, lambda h: f"{h // 24} days {h % 24:02}:30:00", lambda h: f"{h % 24:02}:30"]
)
def test_elapsed_time(spell, scratch):
    rows = [f"{spell(hour)},7" for hour in range(60)]
    assert filled_with(scratch, lines("Time,x", rows[:30] + rows[32:])).read_text() == lines("Time,x", rows)


def test_rows_without_a_time_pass_through_and_teach_nothing(scratch):
    rows = [f"{n},2024-01-13 {n:02}:00,reading,{n}.5" for n in range(12)]
    rows[4:4], rows[0:0] = ["90,,calibrated,500", "91,,note,"], ["92,,alarm,200", "93,,alarm,70"]
    table = read_table(scratch, text := lines("n,Timestamp,event,glucose", rows), exclude=("n",))
    np.testing.assert_array_equal(table.values[:, 0], np.arange(12) + 0.5)
    assert list(table.columns) == ["glucose"] and filled_with(scratch, text, exclude=("n",)).read_text() == text


def test_a_column_that_restates_the_time_is_continued_and_not_filled(scratch):
    rows = [f"{t:%Y-%m-%d %H:%M},{t.hour},{9000 + 3600 * n},7" for n, t in enumerate(WHOLE.index)]
    header = "stamp,h,device time,x"
    assert filled_with(scratch, lines(header, rows[:22] + rows[26:])).read_text() == lines(header, rows)


@pytest.mark.parametrize("label", ["{}", "Y{}", "{0} [YR{0}]", "1/22/{}"])
def test_time_may_run_across(label, scratch):
    header = "name,code," + ",".join(label.format(year) for year in range(2001, 2009))
    text = "Source,somewhere\n\n" + lines(header, ["a,A,1,2,,4,5,6,7,8", "b,B,9,8,7,6,5,4,,2"])
    table = read_table(scratch, text)
    np.testing.assert_array_equal(table.values[:, 0], [1, 2, np.nan, 4, 5, 6, 7, 8, 9, 8, 7, 6, 5, 4, np.nan, 2])
    assert filled_with(scratch, text).read_text() == text.replace(",,", ",7,")


def test_a_long_tables_variables_keep_their_own_spelling_and_labels(scratch):
    kinds = {"ozone": ("ppm", "0.0{:02}0"), "pressure": ("Pa", "1010{:02}")}
    rows = [
        f"a,2024-01-13 {h:02}:00,{name},{form.format(h)},{unit}"
        for h in range(20)
        for name, (unit, form) in kinds.items()
    ]
    text = lines("site,time,parameter,reading,unit", rows[:10] + rows[11:15] + rows[16:])
    written = filled_with(scratch, text).read_text().splitlines()
    assert [line for line in written if line not in text] == [
        "a,2024-01-13 05:00,ozone,7.0000,ppm",
        "a,2024-01-13 07:00,pressure,7,Pa",
    ]
    slips = read_table(scratch, text.replace("ozone", "Ozone", 1).replace("pressure", "presure", 1))
    assert list(slips.columns) == ["ozone", "presure", "pressure"] and "'presure'" in slips.notices[-1]
    assert list(read_table(scratch, text, exclude=("ozone",)).columns) == ["pressure"]
    assert read_table(scratch, text, id=("parameter",)).grid.lengths.tolist() == [20, 20]


def test_ids_whose_times_never_coincide(scratch):
    generator = np.random.default_rng(0)
    times = pd.Timestamp("2024") + pd.to_timedelta(generator.integers(60, 900, 90).cumsum(), "s")
    turns = generator.integers(2, size=90)
    taking_turns = pd.DataFrame(
        {"entity_id": np.array(["a", "b"])[turns], "v": 20 + 900 * turns + generator.random(90)}, times
    )
    in_blocks = pd.DataFrame({"bed": np.repeat(list("abc"), 30), "v": generator.random(90)}, np.roll(times, 30)[::-1])
    stays = pd.DataFrame(
        {"id": np.arange(90) // 30, "v": generator.random(90)}, times + np.arange(90) // 30 * 9000 * MINUTE
    )
    states = pd.DataFrame({"weather code": turns + 3, "v": generator.random(90)}, WHOLE.index[:90])
    found = [
        len(read_table(scratch, frame.to_csv()).grid.lengths) for frame in (taking_turns, in_blocks, stays, states)
    ]
    assert found == [2, 3, 3, 1]


def test_gap_codes_are_found_and_named_by_column(scratch):
    rows = [f"{n + 80},{99.0 if n % 5 else 1 + n / 50},99.0,{-999 if n % 9 else 4.5}" for n in range(40)]
    text = lines("bearing,wave,gust,dew", rows)
    notices = read_table(scratch, text, columns=("bearing", "wave", "gust", "dew"), keep_codes=True).notices
    assert [notice.split()[-1] for notice in notices[:2]] == ["--na-values=wave=99,gust=99", "--na-values=-999"]
    for codes in (("auto",), ("wave=99", "GUST=99", "-999")):
        table = read_table(scratch, text, columns=("bearing", "wave", "gust", "dew"), na_values=codes)
        assert [int(column.missing.sum()) for column in table.columns.values()] == [0, 32, 40, 35]


@pytest.mark.parametrize("negative", ["({})", "{}-", "(${})"])
def test_negative_numbers_as_accountants_write_them(negative, scratch):
    positive = "${}" if "$" in negative else "{}"
    text = lines("x,y", [f"{negative.format('2.36')},1", f"{positive.format('1.50')},3", ",2"])
    assert read_table(scratch, text).values[:2, 0].tolist() == [-2.36, 1.5]
    assert filled_with(scratch, text, value=-7.0).read_text().splitlines()[-1] == f"{negative.format('7.00')},2"


@pytest.mark.parametrize("mark", ["flow_cd", "Approval", "z"])
def test_an_inserted_row_carries_its_labels_and_no_quality_mark(mark, scratch):
    rows = [f"USGS,2024-01-13 {hour:02}:00,EST,{hour}.5,A" for hour in (0, 1, 2, 4, 5)]
    written = filled_with(scratch, lines(f"agency_cd,datetime,tz_cd,flow,{mark}", rows))
    assert written.read_text().splitlines()[4] == "USGS,2024-01-13 03:00,EST,7.0,"


@pytest.mark.parametrize(
    "options",
    [
        *({"time_format": layout} for layout in ("%", "%Q", "%d %d", "%Y-%m-%d %H:%M - %Y-%m-%d %H:%M %z%z", "soon")),
        *({"freq": step} for step in ("1e99h", "9" * 30 + "D", "9" * 30 + "MS", ".", "0")),
        *({"tz": zone} for zone in ("Mars/Base", "../x", "Europe")),
        *(
            {"time": ("count", "pressure")},
            {"variable": "nothing"},
            {"na_values": ("nothing=9",)},
            {"encoding": "rot13"},
        ),
    ],
    ids=str,
)
def test_a_bad_flag_gets_a_message(options, scratch):
    with pytest.raises(ProctiError):
        read_table(
            scratch,
            WHOLE.set_axis(WHOLE.index.strftime("%H|%j|%Y")).to_csv(index_label="time")
            if "time_format" in options
            else WHOLE.to_csv(),
            **options,
        )


def test_a_wide_block_of_metadata_and_a_row_of_totals_are_not_data(scratch):
    above = "Source,Id,City,Zone,Height,Unit a,Unit b,Version\nNSRDB,401,-,-7,2168,w/m2,c,v3\n"
    rows = [f"{t:%Y,%m,%d,%H},{t.hour}.5,,," for t in WHOLE.index]
    table = read_table(scratch, above + lines("Year,Month,Day,Hour,GHI,,,", [*rows, "Totals,,,,9000.5,,,"]))
    assert list(table.columns) == ["GHI"] and (table.grid.wall == WHOLE.index).all()


def test_a_day_of_the_year_beside_month_and_day_with_no_header(scratch):
    times = pd.date_range("2016-01-01", periods=300, freq="min")
    text = " Site\n 37.7 105.9 m\n" + "".join(f" {t:%Y %j %m %d %H %M} {t.minute}.5 1.5\n" for t in times)
    np.testing.assert_array_equal(read_table(scratch, text).grid.wall, times)


def test_a_time_with_no_year(scratch):
    rows = [f"{t.month},{t.day},{t.hour},7" for t in WHOLE.index]
    assert filled_with(scratch, lines("Month,Day,Hour,x", rows[:23] + rows[25:])).read_text() == lines(
        "Month,Day,Hour,x", rows
    )
