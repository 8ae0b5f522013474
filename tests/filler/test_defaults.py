"""With no flags, nothing is invented and nothing is lost."""

import io
import os
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import read_table, sensors
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from procti_jax import Imputer
from procti_jax.filler.validate.means import keeping_zeros

pytestmark = pytest.mark.usefixtures("one_fold")
HOURS = pd.date_range("2024-03-01", periods=480, freq="h", name="time")
DAYS = pd.date_range("2023-01-01", periods=365, name="date")


def walk(generator, rows=480, step=1.0):
    return (generator.standard_normal(rows) * step).cumsum()


def ward(seed, occasional):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"pulse": (80 + walk(generator)).round(), "wind": generator.gamma(4, 2.5, 480).round(1)}, HOURS
    )
    return frame.assign(x=OCCASIONAL[occasional](generator, frame, generator.random(480) < 0.08))


OCCASIONAL = {
    "doses": lambda generator, frame, at: np.where(at, generator.choice([2.5, 5, 5, 10], 480), np.nan),
    "one dose": lambda generator, frame, at: np.where(at, 500, np.nan),
    "sales": lambda generator, frame, at: np.where(at, generator.lognormal(3, 1, 480).round(2), np.nan),
    "gusts": lambda generator, frame, at: (1.5 * frame["wind"]).round().where(frame["wind"] > 14),
    "sodium": lambda generator, frame, at: np.where(at, generator.normal(140, 3, 480).round(), np.nan),
    "lactate": lambda generator, frame, at: np.where(at, np.exp(walk(generator, step=0.1)).round(2), np.nan),
    "dust": lambda generator, frame, at: (frame["wind"] ** 2 * generator.lognormal(0, 0.3, 480)).round(1).where(at),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", OCCASIONAL)
def test_events_are_told_from_samples_by_their_values(name, seed, tmp_path):
    is_sample = name in ("sodium", "lactate", "dust")
    assert read_table(tmp_path, ward(seed, name).to_csv()).occasional == (() if is_sample else ("x",))


def test_an_empty_cell_is_0_only_if_the_user_says_so(procti, tmp_path):
    (frame := ward(0, "doses")).to_csv("in.csv")
    command = "impute", "in.csv", "-o", "out.csv", "--totals=t.csv", "--per=20D"
    assert "add --kind COL=events" in procti(*command, "--report=r.html").out
    assert (tmp_path / "r.html").read_text().count("add --kind COL=events") == 1
    np.testing.assert_array_equal(pd.read_csv("out.csv")["x"], frame["x"])
    doses = pd.read_csv("t.csv").query("column == 'x'")
    assert doses["measured"].sum() == frame["x"].sum() and doses["sum"].isna().all()
    procti("impute", "in.csv", "-o", "out.csv", "--totals=t.csv", "--per=day", "--kind=x=events")
    np.testing.assert_array_equal(pd.read_csv("out.csv")["x"], frame["x"].fillna(0))
    assert pd.read_csv("t.csv").query("column == 'x'")["sum"].sum() == frame["x"].sum()
    assert Imputer().fit_transform(frame)["x"].min() > 0
    Imputer(kind={"x": "events"}).fit(frame).save(tmp_path / "model")
    assert Imputer.load(tmp_path / "model").transform(frame[:30]).equals(frame[:30].fillna(0))
    procti("impute", "in.csv", "-o", "out.csv", "--model", tmp_path / "model")
    np.testing.assert_array_equal(pd.read_csv("out.csv")["x"], frame["x"].fillna(0))


def test_days_with_no_sale_have_no_row_and_get_none(procti):
    sold = pd.Series(np.random.default_rng(0).poisson(1.1, 365), DAYS, name="sold")
    sold[sold > 0].to_csv("in.csv")
    procti("impute", "in.csv", "-o", "out.csv")
    assert Path("out.csv").read_text() == Path("in.csv").read_text()
    procti("impute", "in.csv", "-o", "out.csv", "--kind=sold=events")
    assert pd.read_csv("out.csv")["sold"].tolist() == np.trim_zeros(sold.tolist())


@pytest.mark.parametrize("seed", range(3))
def test_a_set_point_that_is_written_when_it_changes_is_held(seed):
    generator = np.random.default_rng(seed)
    at = np.append(0, generator.choice(np.arange(1, 480), 29, replace=False))
    levels = pd.Series(16.0 + generator.integers(1, 6, 30).cumsum() % 6, HOURS[np.sort(at)])
    frame = pd.DataFrame({"room": (20 + walk(generator, step=0.1)).round(1), "set": levels}, HOURS)
    assert Imputer().fit_transform(frame).equals(frame.ffill())


def test_a_meter_named_state_is_a_counter(procti):
    meter = pd.Series(850 + np.random.default_rng(0).gamma(2, 0.3, 480).cumsum().round(3), HOURS, name="state")
    meter.drop(HOURS[200:230]).to_csv("in.csv")
    procti("impute", "in.csv", "-o", "out.csv")
    assert len(out := pd.read_csv("out.csv")) == 480 and (out["state"].diff()[1:] > 0).all()


def test_a_daily_counter_is_reset_in_a_night_that_has_no_rows(procti):
    power = np.sin((HOURS.hour - 5) * np.pi / 15).to_numpy().clip(0) * np.random.default_rng(0).uniform(3, 5, 480)
    frame = pd.DataFrame({"kw": power, "today": pd.Series(power, HOURS).groupby(HOURS.date).cumsum()}).round(2)
    frame[power > 0.01].drop(HOURS[108:130], errors="ignore").to_csv("in.csv")
    procti("impute", "in.csv", "-o", "out.csv")
    today = pd.read_csv("out.csv", index_col="time", parse_dates=True)["today"]
    assert today.at_time("06:00").max() < 3 and today.max() < 1.2 * frame["today"].max()


def test_nothing_is_invented_for_a_meter_that_was_not_yet_installed(procti):
    use = pd.DataFrame(np.random.default_rng(0).normal(10, 1, (365, 4)).round(2), DAYS, list("abcd"))
    use.iloc[:243, 0] = use.iloc[120:, 1] = use.iloc[:4, 2] = use.iloc[1:, 3] = np.nan
    use.to_csv("in.csv")
    assert "add --extrapolate" in procti("impute", "in.csv", "-o", "out.csv", "--totals=t.csv", "--per=year").out
    assert pd.read_csv("out.csv").count().tolist() == [365, 122, 120, 365, 1]
    assert pd.read_csv("t.csv")["measured"][:2].tolist() == pytest.approx(use.sum()[:2].tolist())
    assert pd.read_csv("t.csv")["sum"].isna().tolist() == [True, True, False, True]
    for flag in ("--extrapolate", "--fill=all"):
        procti("impute", "in.csv", "-o", "out.csv", flag)
        assert pd.read_csv("out.csv").notna().all(axis=None)


def test_land_gets_no_sea_temperature(procti):
    sea = sensors(60)[1]["temperature"]
    pd.concat({"sea": sea, "bay": sea + 1, "land": sea * np.nan}, names=["site"]).to_csv("in.csv")
    procti("impute", "in.csv", "-o", "out.csv")
    assert pd.read_csv("out.csv").groupby("site")["temperature"].count().to_dict() == {"bay": 60, "land": 0, "sea": 60}


def test_a_winter_that_nothing_tells_of_stays_empty_and_one_beside_a_neighbour_is_filled(procti):
    generator = np.random.default_rng(0)
    heat = pd.Series(25 - 20 * np.cos(np.arange(365) * 2 * np.pi / 365) + generator.normal(0, 2, 365), DAYS).round(1)
    frame = pd.DataFrame({"heat": heat.drop(DAYS[120:251]), "next_door": heat + generator.normal(0, 0.3, 365).round(1)})
    frame["heat"].to_csv("in.csv")
    assert "far longer than any that could be checked" in procti("impute", "in.csv", "-o", "out.csv").out
    assert pd.read_csv("out.csv")["heat"].isna().sum() == 131
    frame.to_csv("in.csv")
    procti("impute", "in.csv", "-o", "out.csv", "--intervals=bands.csv")
    bands = pd.read_csv("bands.csv")
    assert (
        len(bands) == 131 and heat[120:251].reset_index(drop=True).between(bands["lower"], bands["upper"]).mean() > 0.8
    )


@pytest.mark.parametrize("code", [-9999, -999, 7999, 999.9])
def test_a_familiar_code_is_a_gap_unless_it_is_kept(code, procti):
    truth = sensors(100)[0]
    (frame := truth.assign(temperature=truth["temperature"].mask(np.arange(100) % 31 == 7, code))).to_csv("in.csv")
    assert "add --keep-codes" in procti("impute", "in.csv", "-o", "out.csv").err
    np.testing.assert_allclose(pd.read_csv("out.csv")["temperature"], truth["temperature"], atol=1)
    np.testing.assert_allclose(Imputer().fit_transform(frame), truth, atol=1)
    assert Imputer(keep_codes=True).fit_transform(frame).equals(frame)


def test_a_pulse_of_zero_is_doubted_and_a_machine_that_is_off_is_not(tmp_path):
    frame = ward(0, "sodium").assign(x=(60 + walk(np.random.default_rng(1), step=0.2)).round(1))
    frame.iloc[5::23, 0] = frame.iloc[np.arange(480) // 40 % 4 == 1, 2] = 0
    (notice,) = read_table(tmp_path, frame.to_csv()).notices
    assert "of 'pulse'" in notice and "code for no reading" in notice


@pytest.mark.parametrize("estimate", ["auto", "mean"])
def test_rain_keeps_its_sum_and_its_dry_days(estimate):
    generator = np.random.default_rng(0)
    rain = pd.DataFrame((generator.gamma(0.8, 8, (3000, 1)) * (generator.random((3000, 1)) < 0.3)).round(1))
    hidden = generator.random(3000) < 0.3
    fills = Imputer(estimate=estimate).fit_transform(rain.mask(hidden[:, None]))[0][hidden]
    assert fills.mean() == pytest.approx(rain[0][~hidden].mean(), rel=0.1)
    assert (fills > 0).mean() == pytest.approx((rain[0][~hidden] > 0).mean(), abs=0.05)


@given(st.integers(0, 10**6), st.integers(8, 300))
def test_keeping_zeros_keeps_the_sum_and_the_expected_number_of_wet_cells(seed, cells):
    generator = np.random.default_rng(seed)
    chances = generator.uniform(0.1, 1, cells)
    means = chances * generator.gamma(2, 3, cells)
    fills = keeping_zeros(means, chances, np.sort(generator.integers(3, size=cells)))
    assert fills.sum() == pytest.approx(means.sum()) and abs((fills > 0).sum() - chances.sum()) <= 0.5


@pytest.mark.parametrize("name", ["patient_id", "wer"])
@pytest.mark.parametrize("dated", [True, False])
def test_one_patient_after_another_is_a_series_each(name, dated, tmp_path):
    generator, patient = np.random.default_rng(0), np.arange(480) // 48
    pulse = generator.normal(85, 15, 10)[patient] + generator.normal(size=480)
    frame = pd.DataFrame({name: [f"P-{number}" for number in patient], "pulse": pulse.round(1)}, HOURS)
    assert read_table(tmp_path, frame.to_csv(index=dated)).grid.lengths.tolist() == [48] * 10
    unbroken = frame.assign(pulse=walk(generator).round(1)).rename(columns={name: "operator"})
    assert read_table(tmp_path, unbroken.to_csv(index=dated)).grid.lengths.tolist() == [480]


@pytest.mark.parametrize("name", [None, "row"])
def test_shuffled_rows_are_filled_in_the_order_of_their_index_unless_it_is_only_labels(name):
    frame = sensors(120)[1].reset_index(drop=True).rename_axis(name)
    shuffled, filled = frame.sample(frac=1, random_state=0), Imputer().fit_transform(frame)
    assert Imputer().fit_transform(shuffled).equals(filled.loc[shuffled.index])
    assert Imputer().fit_transform(frame.set_axis(shuffled.index)).equals(filled.set_axis(shuffled.index))


def test_elapsed_time_and_a_percentage_are_known_in_any_language(procti):
    humidity = (100 - 40 * np.sin(np.arange(300) / 9) ** 2).round(1)
    frame = pd.DataFrame({"aika": np.arange(300) * 2.5, "kosteus": humidity}).drop(range(54, 60))
    frame.to_csv("in.csv", index=False)
    procti("impute", "in.csv", "-o", "out.csv", "--intervals=bands.csv", "--level=0.999")
    assert pd.read_csv("out.csv")["aika"].tolist() == (np.arange(300) * 2.5).tolist()
    assert pd.read_csv("bands.csv")["upper"].max() <= 100


def test_a_holiday_that_the_weather_hides_gets_intervals_that_hold():
    generator, hours = np.random.default_rng(2), pd.date_range("2016", periods=24 * 366, freq="h")
    holiday = hours.normalize().isin(pd.to_datetime(["2016-05-30", "2016-07-04", "2016-09-05", "2016-11-24"]))
    weather = lfilter([1], np.poly([0.97, 0.97]), generator.normal(size=len(hours)))
    at_rest = 1 - 0.06 * ((hours.day_of_week > 4) | holiday)
    load = (1e4 + 1500 * np.sin(hours.hour * np.pi / 12)) * at_rest * np.exp(0.08 * weather / weather.std())
    load = pd.Series(load, hours).round()
    lower, upper = Imputer(holidays="US").impute(load.mask(holiday)).interval(0.9)
    assert load.between(lower, upper)[holiday].mean() > 0.85


def test_nothing_that_is_written_is_more_readable_than_the_input(procti):
    usual = os.umask(0o022)
    try:
        Path("out.csv").touch()
        Path("in.csv").chmod(0o600)
        procti("impute", "in.csv", "-o", "out.csv", "--report=r.html", "--draws=1", "--draws-dir=draws")
        procti("fit", "in.csv", "--model=model")
    finally:
        assert os.umask(usual) == 0o022
    assert {stat.S_IMODE(path.stat().st_mode) for path in Path().rglob("*")} == {0o600, 0o700}


@pytest.mark.parametrize(("answer", "flags", "code"), [("\n", (), 2), ("y\n", (), 0), ("", ("--overwrite",), 0)])
def test_at_a_terminal_it_asks_before_replacing_a_file(answer, flags, code, procti, monkeypatch):
    Path("out.csv").write_text("mine")
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    for stream in ("stdin", "stderr"):
        monkeypatch.setattr(f"sys.{stream}.isatty", lambda: True)
    assert ("Replace 'out.csv'?" in procti("impute", "in.csv", "-o", "out.csv", *flags, code=code).err) == (not flags)
    assert (Path("out.csv").read_text() == "mine") == bool(code)


def test_a_blackout_is_known_beside_a_column_of_events(procti):
    table = sensors(600)[0].assign(dose=np.where(np.arange(600) % 37 == 0, 5.0, np.nan))
    table.mask(np.random.default_rng(0).random((600, 1)).repeat(4, axis=1) < 0.05).to_csv("in.csv")
    said = procti("impute", "in.csv", "-o", "out.csv", "--kind", "dose=events").out
    assert "every column out at once" in said and "gaps of up to 16 rows" not in said


def test_a_repeated_code_is_a_gap_even_where_wild_readings_come_near_it(procti):
    conductance = 400 + 40 * sensors(2000)[0]["temperature"]
    conductance.iloc[900:905], conductance.iloc[905:935] = [1500, 3100, 5200, 7400, 6100], 7999
    conductance.to_csv("in.csv")
    assert "temperature=7999" in procti("impute", "in.csv", "-o", "out.csv").err
    assert pd.read_csv("out.csv")["temperature"][905:935].max() < 1000
