"""Only cells on a column's schedule are filled, and all of those are."""

import numpy as np
import pandas as pd
import pytest
from builders import filled_with
from hypothesis import given
from hypothesis import strategies as st

from procti_jax import Imputer
from procti_jax.filler.core import outages
from procti_jax.filler.tables.formats.frames import from_frame
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.understanding import understand

pytestmark = pytest.mark.usefixtures("one_fold")
HOURS = pd.date_range("2024-01-08", periods=24 * 42, freq="h", name="time")
DAYS = pd.date_range("2018-01-01", "2022-12-31", name="time")
SCHEDULES = {
    "nights": (HOURS, (HOURS.hour >= 6) & (HOURS.hour < 19)),
    "weekends": (HOURS, HOURS.day_of_week < 5),
    "office hours": (HOURS, (HOURS.day_of_week < 5) & (HOURS.hour >= 9) & (HOURS.hour < 17)),
    "every third hour": (HOURS, HOURS.hour % 3 == 1),
    "every fifth hour": (HOURS, np.arange(len(HOURS)) % 5 == 0),
    "slower at first": (HOURS, (HOURS.hour % 2 == 0) | (HOURS >= "2024-01-29")),
    "longer days later": (HOURS, (HOURS.hour >= np.where(HOURS >= "2024-01-29", 5, 8)) & (HOURS.hour < 19)),
    "monthly": (DAYS, DAYS.day == 1),
    "closed in winter": (DAYS, DAYS.month.isin(range(4, 11))),
    "always": (HOURS, np.ones(len(HOURS), bool)),
}


def expected(frame):
    table = understand(from_frame(frame), ReadOptions(fill="expected"))
    return table.schedule.expected[table.grid.slot]


def noise(index, columns, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(len(index), len(columns))).round(2), index, columns)


@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.parametrize("seed", range(3))
def test_a_schedule_is_found_beside_gaps_and_an_outage(name, seed):
    (times, on), generator = SCHEDULES[name], np.random.default_rng(seed)
    lost = generator.random(len(times)) < 0.03
    lost[len(times) * 4 // 5 :][:40] = True
    frame = noise(times, ["x", "other"])
    found = expected(frame.assign(x=frame["x"].where(on & ~lost)))
    assert found[:, 1].all() and not found[~on, 0].any()
    assert found[on & lost, 0].mean() > 0.95


@given(st.integers(0, 10**6), st.sampled_from([0.1, 0.5, 0.8, 0.95]), st.sampled_from([60, 200, 1000]))
def test_gaps_at_random_make_no_schedule(seed, share, rows):
    frame = noise(HOURS[:rows], ["x", "y", "z"], seed)
    gone = np.random.default_rng(seed).random(frame.shape) < [share, share, 0]
    assert expected(frame.mask(gone)).all()


def test_registers_that_take_turns_at_no_fixed_time():
    first = np.random.default_rng(0).random(len(HOURS) // 4).repeat(4) < 0.5
    frame = noise(HOURS, ["peak", "offpeak"]).where(np.column_stack([first, ~first]))
    assert (expected(frame) == frame.notna()).all().all()


@pytest.mark.parametrize("long", [False, True])
def test_rows_are_inserted_only_on_the_schedule(long, tmp_path):
    on = HOURS[SCHEDULES["office hours"][1]]
    frame = pd.DataFrame({"x": 7.0, "y": 7.0}, on)
    frame = frame.rename_axis(columns="parameter").stack().rename("value") if long else frame
    text = frame.drop(frame.index[[20, 77]]).to_csv()
    written = filled_with(tmp_path, text, fill="expected").read_text()
    assert sorted(written.splitlines()) == sorted(frame.to_csv().splitlines())
    assert filled_with(tmp_path, text).read_text().count("\n") > 3 * len(frame)


def test_the_summary_says_what_was_left_and_its_advice_works(procti):
    frame = noise(HOURS[:200], ["fast", "slow"])
    frame.assign(slow=frame["slow"][::4]).to_csv("in.csv")
    out = procti("impute", "in.csv", "-o", "out.csv").out
    assert "150 empty cells of 'slow', because the column has a slower step" in out and "add --fill all" in out
    assert "Filled 150 cells" in procti("impute", "in.csv", "-o", "out.csv", "--fill", "all").out


def test_a_log_of_changes_holds_its_state(procti):
    steps, noise = np.where(np.arange(80) % 8 == 0, 9, 1), np.random.default_rng(0).random(80).round(3)
    log = pd.DataFrame({"state": noise + 90 * np.roll(steps > 1, -1)}, HOURS[steps.cumsum()])
    log.to_csv("in.csv")
    assert "Filled 0 cells" in procti("impute", "in.csv", "-o", "out.csv").out
    procti("impute", "in.csv", "-o", "out.csv", "--fill", "all")
    assert pd.read_csv("out.csv")["state"].tolist() == pytest.approx(log["state"].resample("h").ffill().tolist())


def test_a_state_that_is_named_survives_saving(tmp_path):
    frame = noise(HOURS[:60], ["valve", "flow"])
    frame.iloc[10:14, 0] = np.nan
    Imputer(kind={"valve": "state"}).fit(frame).save(tmp_path / "model")
    lower, upper = Imputer.load(tmp_path / "model").impute(frame).interval()
    assert lower.equals(frame.ffill()) and upper.equals(lower)


def test_empty_columns_share_one_notice(procti):
    noise(HOURS[:300], ["pulse"]).assign(spare=np.nan, unused=np.nan).to_csv("in.csv")
    assert "no values: 'spare', 'unused'." in procti("impute", "in.csv", "-o", "out.csv").err


@pytest.mark.parametrize("nights", [12, 20])
def test_a_battery_that_dies_on_many_nights_makes_no_schedule(nights):
    frame = noise(HOURS[:720], ["temp", "hum"])
    frame[(frame.index.hour < 6) & (np.arange(720) // 24 >= 30 - nights)] = np.nan
    assert expected(frame).all()


@pytest.mark.parametrize("seed", range(4))
def test_among_two_hundred_sensors_none_gets_a_schedule_by_chance(seed):
    times, generator = pd.date_range("2024-01-08", periods=2016, freq="5min", name="time"), np.random.default_rng(seed)
    hidden = outages.typical(generator, np.arange(200), len(times), outages.SHARES).T >= 0
    assert expected(noise(times, list(map(str, range(200)))).mask(hidden)).all()


@pytest.mark.parametrize("hours", [[7, 23], [7, 17, 22]])
def test_one_day_of_tariffs_fills_none_in_the_others_hours(hours):
    tariff = np.searchsorted(hours, HOURS[:24].hour, "right") % len(hours)
    frame = noise(HOURS[:24], list("abc")[: len(hours)]).where(tariff[:, None] == np.arange(len(hours)))
    assert (expected(frame) == frame.notna()).all().all()


def test_a_long_table_of_registers_gains_no_row_over_a_clock_change(tmp_path):
    times = pd.date_range("2024-03-20", "2024-04-10", freq="30min", tz="UTC", name="time")
    is_day = times.tz_convert("Europe/London").hour >= 7
    use = noise(times, ["kwh"]).abs().mask(np.random.default_rng(0).random((len(times), 1)) < 0.5)
    text = use.assign(parameter=np.where(is_day, "day", "night")).to_csv()
    assert filled_with(tmp_path, text, fill="expected", variable="parameter").read_text().count("\n") == len(times) + 1
