"""A file is read rightly, or refused with the cause."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from builders import read_table, sensors

from procti_jax import Imputer, ProctiError

pytestmark = pytest.mark.usefixtures("one_fold")
TRUTH, GAPPY = sensors(96)
NOISE = np.random.default_rng(0).standard_normal(2_000)


@pytest.fixture
def filled(procti):
    def fill(frame, *flags):
        frame.to_csv("in.csv", index=False)
        procti("impute", "in.csv", "-o", "out.csv", *flags)
        return pd.read_csv("out.csv")

    return fill


def test_every_table_of_a_folder_is_read_in_its_own_way_and_other_files_are_named(procti):
    Path("all/more").mkdir(parents=True)
    GAPPY.to_csv("all/license.csv")
    GAPPY.set_axis(GAPPY.index + pd.Timedelta("7min")).to_csv("all/more/b.csv", sep=";", decimal=",")
    Path("all/photo.png").write_bytes(b"\x89PNG")
    assert "photo.png" in procti("impute", "all", "-o", "out.csv").err
    first, second = (part["pressure"].to_numpy() for _, part in pd.read_csv("out.csv").groupby("file_id"))
    np.testing.assert_allclose([first, second], [TRUTH["pressure"]] * 2, atol=4)


def test_members_of_one_name_are_both_read_once(procti):
    with zipfile.ZipFile("in.zip", "w") as archive, pytest.warns(UserWarning, match="Duplicate"):
        archive.writestr("a.csv", TRUTH[:48].to_csv())
        archive.writestr("a.csv", TRUTH[48:].to_csv())
        archive.writestr(".hidden/a.csv", TRUTH.to_csv())
    procti("impute", "in.zip", "-o", "out.csv")
    np.testing.assert_array_equal(pd.read_csv("out.csv")["pressure"], TRUTH["pressure"])


def test_files_in_different_units_are_refused(procti):
    for name, unit in ("a.csv", "°C"), ("b.csv", "°F"):
        Path(name).write_text(f"time,temp\n,{unit}\n" + GAPPY[["temperature"]].to_csv(header=False))
    said = procti("impute", "a.csv", "b.csv", "-o", "out.csv", code=2).err
    assert "°C" in said and "°F" in said


def test_a_helper_in_utc_meets_local_times(filled):
    helper = pd.DataFrame({"time": pd.date_range("2024", periods=300, freq="h", tz="UTC"), "x": NOISE[:300].round(2)})
    helper.to_csv("helper.csv", index=False)
    local, truth = helper["time"].dt.tz_convert("America/New_York").dt.tz_localize(None), 20 + 5 * helper["x"]
    frame = pd.DataFrame({"time": local, "y": truth.mask(helper.index % 9 == 4).round(2)})
    np.testing.assert_allclose(filled(frame, "--tz=America/New_York", "--with=helper.csv")["y"], truth, atol=1)


def test_comment_lines_do_not_decide_the_layout(tmp_path):
    notes = "".join(f"# {number}. Wind, gusts and rain; at 2 m, or so\n" for number in range(30))
    table = read_table(tmp_path, notes + TRUTH[:4].to_csv(sep=";"))
    assert list(table.columns) == list(TRUTH) and len(table.values) == 4


def test_ids_with_hyphens_separate_series(tmp_path):
    frame = pd.concat({f"2011-27-00{number}": GAPPY for number in range(4)}, names=["id"])
    assert len(read_table(tmp_path, frame.to_csv()).series_names()) == 4


def test_stacked_blocks_are_series(procti):
    parts = {"North": GAPPY, "South": GAPPY + 100}
    Path("in.csv").write_text("\n".join(f"Station {name}\n{part.to_csv()}" for name, part in parts.items()))
    assert "in 192 rows" in procti("impute", "in.csv", "-o", "out.csv", "--cells=c.csv").out
    cells = pd.read_csv("c.csv").query("column == 'temperature'")
    np.testing.assert_allclose(
        cells["value"], np.tile(TRUTH["temperature"], 2)[cells["row"]] + 100 * (cells["row"] >= 96), atol=4
    )


def test_a_and_p_after_a_clock_are_part_of_the_time(tmp_path):
    times = pd.date_range("2022-03-13", periods=96, freq="30min").delete([20, 50])
    lines = [
        f"{time:%d/%m/%y %I:%M}{'ap'[time.hour > 11]} {value:.1f}" for time, value in zip(times, NOISE, strict=False)
    ]
    table = read_table(tmp_path, "\n".join(["Date Time Air", *lines]))
    assert len(table.series_names()) == 1 and np.flatnonzero(table.grid.inserted).tolist() == [20, 50]


@pytest.mark.parametrize(("name", "visits"), [("visit", [1, 2, 3, 4, 5, 6]), ("week", [0, 2, 4, 8, 12, 24])])
def test_visits_with_no_dates_are_series_in_order(name, visits, filled):
    truth = (np.repeat(80 + 15 * NOISE[:40], 6) + 0.3 * NOISE[40:280]).round(1)
    frame = pd.DataFrame({"subject": np.repeat(np.arange(101, 141), 6), name: visits * 40, "weight": truth})
    np.testing.assert_allclose(
        filled(frame.assign(weight=frame["weight"].mask(frame.index % 11 == 0)))["weight"], truth, atol=3
    )


@pytest.mark.parametrize(
    ("times", "absent"),
    [
        (
            pd.DatetimeIndex(
                np.concatenate([pd.date_range(str(year), periods=23, freq="16D") for year in range(2011, 2015)])
            ),
            [23, 46, 50],
        ),
        (pd.date_range("2023", periods=365, tz="Europe/Berlin").tz_convert("UTC"), [85, 86, 302, 303]),
        (pd.date_range("2015", periods=72, freq="MS", tz="Europe/Berlin").tz_convert("UTC"), [15, 46]),
    ],
)
def test_added_rows_follow_the_calendar_of_the_others(times, absent, filled):
    frame = pd.DataFrame({"time": times, "use": NOISE[: len(times)].cumsum().round(2)})
    assert pd.to_datetime(filled(frame.drop(absent))["time"]).tolist() == times.tolist()


def test_a_row_with_a_blank_stamp_stands_for_the_time_between_its_neighbours(filled):
    frame = TRUTH.reset_index()
    assert len(filled(frame.assign(time=frame["time"].mask(frame.index % 30 == 7)))) == 96


def test_the_start_is_the_time_and_not_when_the_record_was_made(filled):
    frame = GAPPY.rename_axis("startDate").reset_index()
    frame.insert(0, "creationDate", (frame["startDate"] + pd.Timedelta("1h")).mask(frame.index % 10 == 3).bfill())
    assert len(filled(frame)) == 96


def test_each_kind_of_record_keeps_its_own_fields(procti):
    records = [
        {
            "time": str(time),
            **({"result": "fault", "retry": row % 3} if row % 7 == 2 else {"result": "ok", "dust": value}),
        }
        for row, (time, value) in enumerate(TRUTH["pressure"].items())
    ]
    records[40]["dust"] = None
    Path("in.jsonl").write_text("\n".join(map(json.dumps, records)))
    assert "Filled 1 cell " in procti("impute", "in.jsonl", "-o", "out.jsonl").out
    assert [list(json.loads(line)) for line in Path("out.jsonl").read_text().splitlines()] == list(map(list, records))


def test_a_sum_is_found_among_many_columns(filled):
    values = np.random.default_rng(1).integers(1_000, 9_000, (60, 70))
    frame = pd.DataFrame(values, pd.date_range("2024", periods=60, name="date")).add_prefix("c")
    frame["total"] = frame[["c3", "c4", "c5"]].sum(axis=1)
    frame.loc[frame.index[[10, 30]], ["total", "c3", "c4"]] = np.nan
    after = filled(frame.reset_index())
    assert (after["total"] == after[["c3", "c4", "c5"]].sum(axis=1)).all()


def test_a_running_total_and_its_daily_values_agree(filled):
    daily = pd.Series(np.random.default_rng(2).poisson(50, 200), pd.date_range("2023", periods=200, name="date"))
    frame = pd.DataFrame({"daily": daily, "total": 1000 + daily.cumsum()}, dtype=float)
    frame.iloc[50:53, 0] = frame.iloc[90:93, 1] = frame.iloc[120:123] = np.nan
    after = filled(frame.reset_index())
    assert (after["total"].diff() == after["daily"])[1:].all()


def test_no_power_flows_while_the_meter_stands_still(filled):
    power = pd.Series(1 + 0.2 * NOISE[:400], pd.date_range("2024", periods=400, freq="15min", name="time")).round(3)
    power.iloc[200:212] = 0
    frame = pd.DataFrame({"power_kw": power.mask(power == 0), "meter_kwh": (5200 + power.cumsum() / 4).round(3)})
    assert (filled(frame.reset_index())["power_kw"][200:212] == 0).all()


SECONDS = {str(second): 5.0 + second % 7 for second in range(0, 9_000, 300)}
MONTHS = "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec\n"


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (json.dumps({f"Amps_{phase}": SECONDS for phase in "ABC"} | {"Volts": {"0": 230.0}}), "holds no table"),
        (json.dumps(SECONDS), "holds no table"),
        ('{"a":' * 500 + "1" + "}" * 500, "nested"),
    ],
)
def test_an_unusual_layout_is_refused_and_not_read_sideways(contents, cause, tmp_path):
    with pytest.raises(ProctiError, match=cause):
        read_table(tmp_path, contents)


def test_a_column_for_each_named_month_is_one_series(tmp_path):
    rows = (f"{2001 + year},," + ",".join(str(12 * year + month) for month in range(1, 12)) for year in range(14))
    values, counted = read_table(tmp_path, MONTHS + "\n".join(rows)).values, np.arange(168.0)
    np.testing.assert_array_equal(values[:, 0], np.where(counted % 12, counted, np.nan))


@pytest.mark.parametrize("index", [pd.to_timedelta, pd.Index])
def test_an_uneven_index_of_durations_or_numbers_is_a_time(index):
    seconds = np.random.default_rng(3).choice([0.5, 0.5, 4.0], 300).cumsum()
    truth = pd.Series(np.sin(seconds / 15), index(seconds * 1e9 if index is pd.to_timedelta else seconds))
    assert (Imputer().fit_transform(truth.mask(np.arange(300) % 9 == 4)) - truth).abs().max() < 0.03


def test_a_lazy_frame_is_collected():
    frame = pl.from_pandas(GAPPY.reset_index())
    assert Imputer().fit_transform(frame.lazy()).equals(Imputer().fit_transform(frame))


def test_holidays_of_a_city_are_known_and_a_year_without_any_is_refused(procti):
    TRUTH.set_axis(pd.date_range("2024-08-06", periods=96, freq="h", name="time")).to_csv("in.csv")
    for code in "DE-Augsburg", "IN":
        assert "Warning" not in procti("impute", "in.csv", "-o", "out.csv", "--holidays", code).err
    assert "2024" in procti("impute", "in.csv", "-o", "out.csv", "--holidays=UA", code=2).err
