"""Counters, angles, codes, piles and never-measured variables: values, intervals and draws all obey them."""

import numpy as np
import pandas as pd
import pytest
from builders import sensors

from procti_jax import Imputer, ProctiError
from procti_jax.filler.core.point_masses import floor_and_ceiling
from procti_jax.filler.tables.columns.kinds import domain_of

ROWS = 480
HOURS = pd.date_range("2024-05-01", periods=ROWS, freq="h", name="time")
NOISE = np.random.default_rng(0).standard_normal((4, ROWS))
SUN = np.maximum(np.sin((HOURS.hour.to_numpy() - 6) * np.pi / 12), 0).round(9)
LOAD = (0.3 + 2 * SUN + 0.2 * np.abs(NOISE[0])).round(2)
WIND = (12 * NOISE[1].cumsum()).round() % 360
RAIN = (np.maximum(NOISE[2] - 1, 0) * 3.3).round(1).clip(max=6.2)
MODE = np.repeat(np.random.default_rng(1).choice([10, 20, 60], ROWS // 12), 12)
GAPS = np.isin(np.arange(ROWS) % 70, range(20, 29)) | (np.arange(ROWS) % 37 == 5)


def versions(frame, **options):
    """The fill, both ends of its interval, and draws."""
    result = Imputer(**options).impute(frame)
    return result.filled, *result.interval(0.9), *result.draws(3)


def gappy(name, values, gaps=GAPS, **others):
    return pd.DataFrame({name: np.where(gaps, np.nan, values), **others}, HOURS)


CALM = np.random.default_rng(2).random(ROWS) < 0.5
KINDS = {
    "meter": (5200 + LOAD.cumsum(), "counter"),
    "dial that rolls over": ((900 + LOAD.cumsum()) % 1000, "counter"),
    "three years of monthly readings": (4000 + (300 + 90 * NOISE[0, :36]).round().cumsum(), "counter"),
    "daily yield": (SUN.reshape(-1, 24).cumsum(axis=1).ravel(), "counter"),
    "load": (LOAD, "continuous"),
    "population": (1e6 * 1.02 ** np.arange(70), "continuous"),
    "growing revenue": ((1000 * 1.04 ** np.arange(36) * (1 + 0.01 * NOISE[0, :36])).round(), "continuous"),
    "ramp": ((5 + 0.0745 * np.arange(48)).round(2), "continuous"),
    "minute of the hour": (np.arange(ROWS) % 60, "continuous"),
    "degrees": (WIND, "angle"),
    "signed degrees": (WIND - 180, "angle"),
    "radians": (np.radians(WIND), "angle"),
    "direction with calms": (np.where(CALM, 1e4 * NOISE[2], 20 * NOISE[3]).round() % 360, "angle"),
    "vibration": ((3.5 + 0.8 * NOISE[0]).round(2), "continuous"),
    "third of a direction": (WIND / 3, "continuous"),
    "sunshine": (355 * SUN * (1 - 0.01 * np.abs(NOISE[0])), "continuous"),
    "rain": (RAIN, "continuous"),
    "bursts": (np.where(NOISE[0] > 1.9, 358 - NOISE[1] ** 2, 0), "continuous"),
    "mode": (MODE, "code"),
    "stage": (MODE // 20, "code"),
    "count": (np.random.default_rng(0).poisson(1, ROWS), "continuous"),
    "coarse sensor": ((20 + 3 * SUN).round(), "continuous"),
}


@pytest.mark.parametrize("case", KINDS)
def test_a_kind_is_found_from_the_values(case):
    values, kind = KINDS[case]
    assert domain_of(values.astype(float), np.array([len(values)])).kind == kind


def test_piles_are_found_where_values_heap_up_even_with_a_stray_beyond():
    humidity = np.minimum(90 + 8 * NOISE[0], 100).round(1)
    assert floor_and_ceiling(np.append(humidity, 100.4)) == (-np.inf, 100)
    assert floor_and_ceiling(RAIN)[0] == 0 and floor_and_ceiling(NOISE[0].round(1)) == (-np.inf, np.inf)


def test_a_counter_never_falls_meets_both_ends_and_takes_its_shape_from_the_table():
    truth = (1e7 + LOAD.cumsum()).round(2)
    frame = gappy("meter", truth, GAPS | (np.arange(ROWS) < 3) | (np.arange(ROWS) > ROWS - 4), power=LOAD)
    filled, *others = versions(frame)
    assert all((table["meter"].diff()[1:] >= 0).all() for table in (filled, *others))
    assert (filled["meter"] - truth).abs().mean() < 0.2 * (frame["meter"].interpolate() - truth).abs().mean()


@pytest.mark.parametrize("event", ["roll-over", "reset", "daily", "sparse"])
def test_counters_that_start_afresh_or_are_seldom_read(event):
    total = LOAD.cumsum()
    truth = {
        "roll-over": (total - total[234] + 1000.5) % 1000,
        "reset": np.where(np.arange(ROWS) < 234, 4000 + total, total - total[233]),
        "daily": LOAD.reshape(-1, 24).cumsum(axis=1).ravel(),
        "sparse": total,
    }[event].round(2)
    gaps = np.arange(ROWS) % 4 > 0 if event == "sparse" else GAPS
    result = Imputer().impute(gappy("meter", truth, gaps, power=LOAD))
    assert (result.filled["meter"] - truth).abs()[gaps].quantile(0.95) < 1.5
    assert (result.draws(1)[0]["meter"].diff() < 0).sum() == (np.diff(truth) < 0).sum()
    used = result.totals("day").query("column == 'meter'")["sum"].to_numpy()
    # A day's use runs from its midnight's reading to the next.
    np.testing.assert_allclose(used[:-1], LOAD[1:-23].reshape(-1, 24).sum(axis=1), atol=4)


def test_a_saved_counter_goes_on_from_its_last_reading(tmp_path):
    frame = gappy("a", (50 + LOAD.cumsum()).round(2), power=LOAD)
    without_rows = Imputer(kind={"a": "counter"}).fit(frame[:400])
    for past_only in (False, True):
        lower, upper = without_rows.set_params(past_only=past_only).impute(frame[400:401].assign(a=np.nan)).interval()
        assert lower["a"].item() < frame["a"].iloc[400] < upper["a"].item() < lower["a"].item() + 20
    Imputer(kind={"a": "counter"}, keep_rows=True).fit(frame[:400]).save(tmp_path / "model")
    loaded = Imputer.load(tmp_path / "model")
    assert loaded.transform(frame[400:401].assign(a=np.nan))["a"].item() == pytest.approx(frame["a"].iloc[400], abs=0.5)
    with pytest.raises(ProctiError, match="fitted with 'a' as counter"):
        loaded.set_params(kind={"a": "angle"}).transform(frame)


@pytest.mark.parametrize(("start", "turn"), [(0, 360), (-np.pi, 2 * np.pi)])
def test_an_angle_is_filled_scored_and_bounded_on_the_circle(start, turn):
    truth = (start + (25 * np.sin(np.arange(ROWS) / 9) + NOISE[0]) / 360 % 1 * turn).round(3)
    imputer = Imputer()
    result = imputer.impute(gappy("x", truth, speed=LOAD))
    filled, lower, upper, draw = (table["x"][GAPS] for table in (result.filled, *result.interval(), *result.draws(1)))
    for values in (filled, draw):
        assert (
            values.between(start, start + turn).all()
            and (np.cos((values - truth[GAPS]) * 2 * np.pi / turn) > 0.7).all()
        )
    assert filled.between(lower, upper).all() and (upper - lower < turn / 4).all()
    assert ((truth[GAPS] - lower) % turn <= upper - lower).mean() > 0.7
    assert imputer.accuracy_["procti"]["x"] < turn / 36
    month = result.totals("month").iloc[0]
    assert np.isnan(month["sum"]) and np.cos((month["mean"] - start) * 2 * np.pi / turn) > 0.99


def test_bounds_that_would_cut_an_arc_hold_all_of_it():
    truth = (5 * NOISE[0]).round() % 360
    _, lower, upper, *_ = versions(gappy("wd", truth), bounds={"wd": (0, 360)})
    assert (lower["wd"][GAPS] == 0).all() and (upper["wd"][GAPS] == 360).all()


def test_codes_are_only_those_that_occur_unless_the_user_says_otherwise():
    frame = gappy("x", MODE, load=LOAD)
    assert all(set(table["x"]) == {10, 20, 60} for table in versions(frame))
    assert set(versions(frame, kind={"X": "continuous"})[-1]["x"]) > {10, 20, 60}
    for kind, message in (({"x": "meter"}, "Choose one of"), ({"y": "code"}, "not filled"), ("x=code", "must map")):
        with pytest.raises(ProctiError, match=message):
            Imputer(kind=kind).fit(frame)


def test_floors_and_ceilings_are_hit_exactly_and_night_is_certain():
    power, humidity = 900 * SUN * (1 + 0.2 * NOISE[0]), np.minimum(108 - 40 * SUN + 3 * NOISE[1], 100)
    frame = gappy("pv", power, rh=np.where(np.roll(GAPS, 4), np.nan, humidity), rain=np.where(GAPS, np.nan, RAIN))
    filled, lower, upper, *draws = versions(frame)
    for table in (filled, lower, upper, *draws):
        assert (table["pv"][SUN == 0] == 0).all() and table["rh"].max() == 100
    assert (filled["rh"][SUN == 0] == 100).all() and (filled["rain"][GAPS] == 0).mean() >= 0.75
    assert (upper["rain"][GAPS] > 0).mean() > 0.3


def test_a_later_file_may_pass_a_ceiling():
    truth = sensors()[0]
    imputer = Imputer().fit(truth.assign(temperature=truth["temperature"].clip(upper=1)))
    later = truth.assign(temperature=truth["temperature"].mask(np.arange(300) % 7 == 0))
    assert imputer.transform(later)["temperature"][::7].max() > 1.5


@pytest.mark.parametrize("days", [150, ROWS])
def test_a_variable_that_was_never_measured_gets_a_notice_the_season_and_wide_intervals(days, caplog):
    season = (15 + 10 * np.sin(np.arange(days) / 30) + NOISE[0, :days]).round(1)
    dates = pd.date_range("2023-01-01", periods=days, name="date")
    parts = [
        {"site": "valley", "rain": RAIN[:days], "temp": season},
        {"site": "hill", "rain": RAIN[-days:], "temp": np.nan},
    ]
    frame = pd.concat(pd.DataFrame(part, dates) for part in parts)
    filled, lower, upper, *_ = (table["temp"].to_numpy()[days:] for table in versions(frame))
    assert np.abs(filled - season).mean() < 1.5 and (upper - lower).mean() > season.std()
    assert caplog.text.count("'hill' never measured 'temp'") == 1 and "--no-extrapolate" in caplog.text
    assert Imputer(extrapolate=False).fit_transform(frame)["temp"].isna().sum() == days


def test_a_direction_in_tens_of_degrees_is_filled_on_its_own_circle():
    directions = pd.Series([30, 32, 34, 35, 36, np.nan, 1, 2, 4, 9, 14, 20, 25] * 5, name="Wind Dir (10s deg)")
    assert set(Imputer().fit_transform(directions)[directions.isna()]) <= {36, 1}
