"""No guess is stated as a fact: about a kind, a code, a bound or a total, or about later data."""

import json

import numpy as np
import pandas as pd
import pytest
from builders import read_table, sensors
from scipy.signal import lfilter

from procti_jax import Imputer
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.columns.held import writes_only_changes

pytestmark = pytest.mark.usefixtures("one_fold")
ROWS = 24 * 31
HOURS = pd.date_range("2024-01-01", periods=ROWS, freq="h", name="time")
NOISE = np.random.default_rng(0).standard_normal((6, ROWS))
DAY = np.sin(np.arange(ROWS) * np.pi / 12)
HOLES = np.random.default_rng(1).random(ROWS) < 0.1
USE = pd.Series(10 + 2 * DAY + 0.3 * NOISE[0], HOURS, name="use").round(2)


def totals(procti, table, *flags, per="month"):
    table.to_csv("in.csv")
    procti("impute", "in.csv", "-o", "out.csv", "--totals=t.csv", f"--per={per}", *flags)
    return pd.read_csv("t.csv").iloc[0]


@pytest.mark.parametrize("case", ["when sick", "weekly"])
def test_samples_get_values_like_their_readings(case):
    pulse = pd.Series(lfilter([1], [1, -0.9], NOISE[0]) * 4 + 85, HOURS).round()
    samples = {
        "when sick": (138 + 3 * NOISE[1]).round() + pulse.where(pulse > 97) * 0,
        "weekly": pd.Series(np.exp(5 + 0.8 * NOISE[1]), HOURS).round().where(HOLES),
    }[case]
    filled = Imputer().fit_transform(pd.DataFrame({"pulse": pulse, "sample": samples}))["sample"]
    assert samples.min() <= filled.min() and filled.median() == pytest.approx(samples.median(), rel=0.2)


def test_a_column_that_was_never_near_0_gets_none():
    table = pd.DataFrame({"a": 20 + 5 * DAY + 0.2 * NOISE[0], "b": 50 + 2 * DAY + 0.1 * NOISE[1]}, HOURS).round(1)
    table.iloc[400:420] = np.nan, 30
    assert Imputer(outliers="trust").fit_transform(table)["a"].min() >= table["a"].min() / 2


def test_a_score_from_1_to_5_takes_nothing_from_the_rest_of_a_diary(procti):
    scores = np.random.default_rng(0).choice(np.arange(1, 6), ROWS, p=[0.35, 0.3, 0.2, 0.1, 0.05])
    diary = pd.DataFrame({"systolic": (124 + 8 * NOISE[0]).round(), "pain": scores}, HOURS)
    assert totals(procti, diary[~HOLES])["mean"] == pytest.approx(diary["systolic"].mean(), abs=0.5)


@pytest.mark.parametrize(
    "values",
    [
        np.select([NOISE[0] > 1.5, NOISE[0] < -1.7], [899, 849], 999),
        np.where(NOISE[0] > 1.3, 499, 999),
        np.where(NOISE[0] > 1.3, (2000 + 600 * NOISE[1]).round(-2), 9999),
        np.full(ROWS, 999),
    ],
)
def test_a_reading_that_looks_like_a_code_stays(values):
    table = pd.DataFrame({"use": USE, "x": values}).mask(np.outer(HOLES, [True, False]))
    assert Imputer().fit_transform(table)["x"].equals(table["x"])


def test_minus_one_among_positive_values_gets_a_notice(tmp_path):
    (notice,) = read_table(tmp_path, USE.mask(HOLES, -1).to_csv()).notices
    assert notice.endswith("--na-values=-1")


def test_renaming_the_columns_changes_no_value():
    smooth = pd.DataFrame({n: (3.5 + 0.4 * n + DAY + 0.05 * NOISE[n]).round(2) for n in range(5)}, HOURS)
    table = smooth.assign(growth=(1000 * 1.004 ** np.arange(ROWS)).round()).mask(np.abs(NOISE.T) > 1.5)
    hints = ["heat_exchanger_temp", "bearing_vibration", "state", "max", "mode", "total_revenue"]
    named, plain = (Imputer().fit_transform(table.set_axis(names, axis=1)) for names in (hints, list("abcdef")))
    np.testing.assert_array_equal(named, plain)


@pytest.mark.parametrize("door", ["fitted", "saved", "past only"])
def test_a_first_frost_passes_the_bound_that_the_column_had_kept(door):
    weather = 11 + 3 * DAY + lfilter([0.3], [1, -0.9], NOISE[3]) - 16 * np.exp(-(((np.arange(ROWS) - 690) / 14) ** 2))
    truth = pd.DataFrame(weather[:, None] + 0.2 * NOISE[:3].T, HOURS, ["orchard", "road", "village"]).round(1)
    table = truth.assign(orchard=truth["orchard"].mask(weather < 3))
    imputer = Imputer(past_only=door == "past only", outliers="trust")
    result = imputer.impute(table) if door == "fitted" else imputer.fit(table[:600]).impute(table[600:])
    coldest, (lower, upper) = truth["orchard"].idxmin(), result.interval()
    assert result.filled["orchard"][coldest] == pytest.approx(truth["orchard"].min(), abs=2)
    assert lower["orchard"][coldest] < upper["orchard"][coldest] < 0


@pytest.mark.parametrize("empty", [np.arange(ROWS) > 500, HOURS.day_of_week > 4])
def test_cells_that_are_left_empty_leave_no_sum(empty, procti):
    found = totals(procti, pd.DataFrame({"use": USE.mask(empty), "outside": NOISE[1].round(1)}))
    assert np.isnan(found["sum"]) and found["reason"] == "some cells have no value"
    assert found["measured"] == pytest.approx(USE[~empty].sum())


def test_a_register_that_is_not_read_at_weekends_still_has_a_sum(procti):
    register = (500 + USE.cumsum().shift(fill_value=0)).round(2)
    found = totals(procti, register.mask(HOURS.day_of_week > 4), per="week")
    assert found["sum"] == pytest.approx(USE[:168].sum(), abs=0.02)


@pytest.mark.parametrize("leap", [15_000, -9000, -21_000])
@pytest.mark.parametrize("gap", [0, 48])
def test_a_swapped_meter_adds_up_to_its_use(leap, gap, procti):
    rows = np.arange(ROWS)
    register = (22_000 + USE.cumsum().shift(fill_value=0) + leap * (rows >= 100)).round(2)
    found = totals(procti, register.mask((rows < 100) & (rows >= 100 - gap)), per="week")
    assert found["sum_lower"] < USE[:168].sum() < found["sum_upper"] < found["sum_lower"] + 60
    assert "swapped" in found["reason"] and found["measured"] < found["sum"]
    (swap,) = json.loads(procti("impute", "in.csv", "-o", "out.csv", "--json").out)["swaps"]
    assert swap["row"] == 100


def test_a_few_rising_values_have_no_sum_until_their_kind_is_given(procti):
    readings = (4000 + USE[:25].cumsum()).round(2)
    assert "--kind COL=counter" in totals(procti, readings, per="day")["reason"]
    assert totals(procti, readings, "--kind=use=counter", per="day")["sum"] == pytest.approx(USE[1:25].sum())


def test_a_meter_that_catches_up_is_not_swapped(procti):
    register = (22_000 + USE.cumsum().shift(fill_value=0)).round(2)
    register.iloc[50:150] = register.iloc[50]
    assert totals(procti, register, "--outliers=trust", per="week")["sum"] == pytest.approx(USE[:168].sum())


@pytest.mark.parametrize("real", [USE[300:306] + 40, 0 * USE[300:400] + 9.5], ids=["burst", "shutdown"])
def test_a_suspect_stretch_is_counted_and_the_interval_reaches_the_sum_without_it(real, procti):
    use = real.combine_first(USE).rename("use")
    found = totals(procti, use)
    assert found["sum"] == pytest.approx(use.sum()) and "suspect readings are counted" in found["reason"]
    assert min(abs(found[end] - USE.sum()) for end in ("sum_lower", "sum_upper")) < 25


def test_the_filled_file_adds_up_to_the_totals_unless_medians_are_asked_for(procti):
    load = pd.Series(np.exp(0.8 * NOISE[0]), HOURS, name="use").round(3).mask(np.abs(NOISE[1]) > 1.2)
    found = totals(procti, load, per="week")
    assert found["sum"] == pytest.approx(pd.read_csv("out.csv")["use"][:168].sum())
    found = totals(procti, load, "--estimate=median", per="week")
    assert found["sum"] > pd.read_csv("out.csv")["use"][:168].sum() + 3


def test_rare_rain_keeps_its_sum():
    generator, rows = np.random.default_rng(0), 9000
    is_wet = lfilter([1], [1, -0.8], generator.standard_normal(rows)) > 3
    rain = pd.Series(is_wet * (0.1 + generator.gamma(0.6, 3, rows))).round(1)
    hidden = np.repeat(generator.random(rows // 30) < 0.3, 30)
    assert Imputer().fit_transform(rain.mask(hidden))[hidden].mean() == pytest.approx(rain[~hidden].mean(), rel=0.15)


def held(truth, result, cells):
    lower, upper = result.interval()
    return truth.between(lower[truth.name], upper[truth.name])[cells].mean()


@pytest.mark.parametrize("past_only", [False, True])
def test_a_silent_column_follows_the_others_beyond_the_fitted_range(past_only):
    trend = 100 * np.exp(0.003 * np.arange(ROWS) + lfilter([0.01], [1, -0.9], NOISE[3]))
    truth = pd.DataFrame(trend[:, None] * [1, 1.01, 0.99] + NOISE[:3].T, HOURS, list("abc")).round(2)
    later = truth[-96:]
    result = Imputer(past_only=past_only).fit(truth[:360]).impute(later.assign(a=np.nan))
    np.testing.assert_allclose(result.filled["a"], later["a"], rtol=0.04 if past_only else 0.02)
    assert held(later["a"], result, later.index) >= 0.8


def test_a_short_gap_beyond_the_fitted_range_stays_between_its_neighbours():
    load = 60 + 15 * DAY + 4 * NOISE[0]
    table = pd.DataFrame({"load": load, "shake": load / 18 + 0.1 * NOISE[1]}, HOURS).round(2)
    later = table[-48:].assign(shake=np.where(np.arange(48) // 4 == 8, np.nan, np.linspace(5, 8.5, 48)).round(2))
    filled = Imputer().fit(table[:-48]).impute(later).filled["shake"]
    np.testing.assert_allclose(filled, np.linspace(5, 8.5, 48), atol=0.1)


@pytest.mark.parametrize("columns", ["abc", "ab", "a"])
@pytest.mark.parametrize("flags", [[], ["--past-only"]])
def test_a_step_is_followed_within_a_day_and_drags_no_neighbour(columns, flags, procti):
    weather = 1013 + 2 * DAY + lfilter([0.15], [1, -0.95], NOISE[3])
    truth = pd.DataFrame(weather[:, None] + 0.15 * NOISE[:3].T, HOURS, list("abc")).round(1)[list(columns)]
    truth.iloc[600:, 0] += 12
    table = truth.mask((np.arange(ROWS)[:, None] - 624) // 4 % 4 == [0, 1, 2][: len(columns)])
    table[:500].to_csv("first.csv"), table[:624].to_csv("history.csv"), table[624:].to_csv("in.csv")
    procti("fit", "first.csv", "--model", "m")
    said = procti(
        "impute", "in.csv", "-o", "out.csv", "--model=m", "--history=history.csv", "--intervals=i.csv", *flags
    )
    assert said.out.count("A step of") == 1 and "'a', by 2024-01-27" in said.out
    fills = pd.read_csv("i.csv")
    true = truth[624:].to_numpy()[fills["row"], fills["column"].map(columns.index)]
    assert np.abs(fills["value"] - true).mean() < (0.35 if len(columns) > 1 else 0.7)
    assert ((fills["lower"] <= true) & (true <= fills["upper"])).mean() >= 0.8


def test_json_says_what_was_assumed(procti):
    table = sensors(ROWS)[1].assign(today=USE.groupby(HOURS.date).cumsum().round(2).to_numpy())
    pd.concat({"mill": table, "quay": table.assign(pressure=np.nan)}, names=["site"]).to_csv("in.csv")
    facts = json.loads(procti("impute", "in.csv", "-o", "out.csv", "--json", "--seed=3", "--bounds=pressure=:1100").out)
    assert (facts["seed"], facts["read"]["series"], facts["read"]["time"]["step_seconds"]) == (3, 2, 3600)
    assert facts["columns"]["today"]["kind"] == "counter" and "rises" in facts["columns"]["today"]["evidence"]
    assert facts["columns"]["pressure"]["bounds"]["high"] == {"value": 1100, "evidence": "it was given"}
    assert "rest there" in facts["columns"]["count"]["bounds"]["low"]["evidence"]
    assert (len(facts["resets"]), facts["swaps"], facts["silent"]) == (
        60,
        [],
        [{"series": "quay", "column": "pressure"}],
    )
    assert facts["accuracy"]["ratio"] < 1 and facts["version"]


def test_rounding_writes_no_zero_in_a_column_that_has_none():
    domain = Domain(0, np.inf, 1, smallest=0.02)
    assert domain.estimate(np.array([-1, 0.02, 0.05, 0.26])).tolist() == [0.1, 0.1, 0.1, 0.3]


def test_two_close_readings_do_not_make_every_other_step_a_leap():
    values = np.full(90, np.nan)
    values[::3], values[1:3] = np.random.default_rng(0).uniform(1, 9, 30), (0.311, 0.312)
    values[[0, 3]] = np.nan, 0.313
    assert not writes_only_changes(values, 16)
