"""A fill from the past only never changes when later rows arrive."""

import json

import numpy as np
import pandas as pd
import pytest
from builders import sensors
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from procti_jax import Imputer
from procti_jax.filler.methods.causal.signals import decayed_sums

pytestmark = pytest.mark.usefixtures("one_fold")
FITTED = 500


def every_kind(rows=900, seed=0):
    """With a counter, an angle, a code, rain, a sum, a spike, a stuck sensor and a late first negative value."""
    generator, (truth, _) = np.random.default_rng(seed), sensors(rows, seed)
    truth["level"] = 4 + np.sin(np.arange(rows) / 30) + generator.normal(0, 0.05, rows) - 6 * (np.arange(rows) > 800)
    truth["meter"] = (5000 + truth["count"].cumsum()).round()
    truth["wind_dir"] = (generator.normal(0, 15, rows).cumsum() % 360).round()
    truth["mode"] = np.repeat(generator.choice([1, 4, 9], rows // 30), 30)
    truth["rain"] = (generator.exponential(2, rows) * (generator.random(rows) < 0.2)).round(1)
    truth["both"] = truth["temperature"] + truth["pressure"]
    gappy = truth.mask(generator.random(truth.shape) < 0.15)
    gappy.iloc[600:630], gappy.iloc[700, 1], gappy.iloc[720:760, 0] = np.nan, 5000, 1.25
    return truth, gappy


def outputs(result):
    return result.filled, *result.interval(0.9)


def assert_same_start(fill, table, cuts):
    whole = fill(table)
    for cut in cuts:
        part = fill(table[:cut])
        for early, late in zip(outputs(part), outputs(whole), strict=True):
            pd.testing.assert_frame_equal(early, late[:cut], check_exact=True)
        assert part.outliers["row"].tolist() == [row for row in whole.outliers["row"] if row < cut]
    return whole


@pytest.mark.parametrize("settings", [{}, {"estimate": "mean", "max_gap": 9, "outliers": "replace", "holidays": "US"}])
def test_fills_intervals_and_suspects_stay_to_the_bit(settings):
    _, gappy = every_kind()
    kinds = {"meter": "counter", "wind_dir": "angle", "mode": "code"}
    imputer = Imputer(past_only=True, kind=kinds, **settings).fit(gappy[:FITTED])
    whole = assert_same_start(imputer.impute, gappy[FITTED:], [4, 57, 105, 125, 201, 250, 303])
    assert {"spike", "stuck"} <= set(whole.outliers["reason"])
    assert set(whole.cells.query("status == 'filled'")["method"]) == {"past only"}
    # The outage's first rows are filled, since nobody knew then how long it would be.
    assert whole.filled["count"].iloc[99:130].notna().sum() >= 6
    assert whole.filled.notna().all(axis=None) == (not settings)
    assert whole.filled["level"][-80:].max() < 0


def network(rows=700):
    parts = {name: sensors(rows, 0)[0] + shift for name, shift in (("north", 0), ("south", 3), ("new", 9))}
    truth = pd.concat(parts, names=["station"]).reset_index().sort_values("time", kind="stable", ignore_index=True)
    hidden = np.random.default_rng(1).random(truth.shape) < 0.15 * (np.arange(truth.shape[1]) > 1)
    return truth, truth.mask(hidden)


def test_stations_inform_each_other_and_a_stranger_is_filled_too():
    truth, gappy = network()
    imputer = Imputer(past_only=True).fit(gappy[:1500].query("station != 'new'"))
    whole = assert_same_start(imputer.impute, gappy[1500:], [30, 303])
    errors = (whole.filled["temperature"] - truth["temperature"])[gappy["temperature"].isna()].abs()
    assert errors.groupby(truth["station"]).median().lt([0.5, 0.1, 0.1]).all()


def test_with_no_model_each_fill_is_learned_from_earlier_rows_alone():
    _, gappy = sensors(700)
    gappy.iloc[0] = sensors(700)[0].iloc[0]
    assert_same_start(lambda table: Imputer(past_only=True).impute(table), gappy, [100, 600])


def test_the_command_leaves_what_has_nothing_before_it(procti):
    _, gappy = sensors()
    gappy.iloc[:3, 0] = np.nan, np.nan, 1
    gappy.to_csv("in.csv")
    said = procti("impute", "in.csv", "-o", "out.csv", "--past-only", "--report", "report.html").out
    assert "no earlier row has a reading" in said
    assert "straight line" not in said
    assert pd.read_csv("out.csv")["temperature"].isna().tolist() == [True] * 2 + [False] * 298


def test_it_beats_the_last_value_with_intervals_that_hold():
    truth, gappy = sensors(2000, missing=0.25)
    result = Imputer(past_only=True).fit(gappy[:1000]).impute(gappy[1000:])
    hidden, truth, (lower, upper) = gappy[1000:].isna().to_numpy(), truth[1000:], result.interval()
    ours, last = (
        ((one - truth).abs() / truth.std()).to_numpy()[hidden].mean() for one in (result.filled, gappy.ffill()[1000:])
    )
    assert ours < 0.3 * last
    assert 0.86 < ((lower <= truth) & (truth <= upper)).to_numpy()[hidden].mean() < 0.96


def test_transform_sees_no_future_in_later_rows_and_both_sides_in_fitted_ones():
    _, gappy = sensors(700)
    imputer = Imputer()
    own, whole = imputer.fit_transform(gappy[:FITTED]), imputer.transform(gappy)
    pd.testing.assert_frame_equal(whole[:FITTED], imputer.impute(gappy[:FITTED]).filled)
    assert (whole[:FITTED] - own).abs().div(own.std()).mean(axis=None) < 0.005
    pd.testing.assert_frame_equal(imputer.transform(gappy[:600]), whole[:600], check_exact=True)
    two_sided = imputer.impute(gappy[FITTED:]).filled
    assert not two_sided.equals(imputer.transform(gappy[FITTED:]))
    pd.testing.assert_frame_equal(imputer.set_params(past_only=False).transform(gappy[FITTED:]), two_sided)


def test_an_array_is_taken_to_follow_the_fitted_one():
    meter = 500 + np.random.default_rng(0).random(330).cumsum()
    later = np.where(np.arange(30) < 2, np.nan, meter[300:])[:, None]
    filled = Imputer(kind={0: "counter"}).fit(meter[:300, None]).transform(later)
    np.testing.assert_allclose(filled[:, 0], meter[300:], atol=1.5)


def test_the_windows_of_an_array_stay_two_sided():
    windows = sensors(960)[1].to_numpy().reshape(40, 24, 3)
    imputer = Imputer().fit(windows[:30])
    np.testing.assert_array_equal(imputer.transform(windows[30:]), imputer.impute(windows[30:]).filled)


@pytest.mark.parametrize("clock", ["dates", "hours", "none"])
@pytest.mark.parametrize("first_id", [0, 30])
def test_a_new_patient_is_filled_from_their_own_past_alone(clock, first_id):
    patients = sensors(960)[1].assign(patient=np.arange(960) // 24, hour=np.arange(960) % 24)
    patients = patients if clock == "dates" else patients.reset_index(drop=True)
    settings = {"time": "hour"} if clock == "hours" else {"exclude": "hour"}
    imputer, new = Imputer(id="patient", **settings), patients[720:].assign(patient=first_id + np.arange(240) // 24)
    fitted = imputer.fit_transform(patients[:720])
    assert imputer.transform(patients[:720]).equals(fitted)
    whole = imputer.transform(new)
    assert whole.notna().all(axis=None)
    pd.testing.assert_frame_equal(imputer.transform(new[new["hour"] < 9]), whole[new["hour"] < 9], check_exact=True)
    if first_id:
        pd.testing.assert_frame_equal(imputer.transform(new[48:72]), whole[48:72], check_exact=True)


def changing_table():
    """After 200 rows, every guess about it would come out otherwise; and two sensors have stepped or gone silent."""
    generator, table = np.random.default_rng(0), every_kind(900)[1].drop(columns="rain")
    later, night = np.arange(900) >= 200, table.index.hour < 6
    lab = pd.Series(generator.choice([2.5, 5, 10], 900), table.index)
    return table.assign(
        lab=lab.where(later | (generator.random(900) < 0.1)),
        solar=table["pressure"].mask(night & (np.arange(900) >= 72)),
        flow=(50 + table["temperature"]).mask(np.arange(900) % 97 == 20, 999).mask(np.arange(900) > 850, 950),
        offset=(table["pressure"] + generator.normal(0, 0.1, 900) + 40 * (np.arange(900) > 650)).round(1),
        share=(96 + table["temperature"]).clip(upper=np.where(np.arange(900) < 780, 99.9, 200)),
    )


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("history", [False, True])
def test_no_fill_changes_with_later_rows_of_the_table_its_history_or_a_helper(saved, history, procti):
    table, start = changing_table(), FITTED * (saved or history)
    helper = sensors(900)[0][["temperature"]].rename(columns={"temperature": "outside"})[::6]
    if saved:
        table[:FITTED].to_csv("first.csv"), helper.to_csv("helper.csv")
        procti("fit", "first.csv", "--model", "m", "--with", "helper.csv")

    def fills(end):
        table[start:end].to_csv("in.csv"), table[:end].to_csv("history.csv")
        helper[: table.index[end - 1]].to_csv("helper.csv")
        flags = ["--model", "m"] * saved + ["--history", "history.csv"] * history
        procti("impute", "in.csv", "-o", "out.csv", "--past-only", "--with", "helper.csv", "--intervals=i.csv", *flags)
        return pd.read_csv("out.csv"), pd.read_csv("i.csv")

    whole, bands = fills(900)
    assert len(bands) > 400
    for end in (start + 70, start + 164, 760):
        part, own = fills(end)
        pd.testing.assert_frame_equal(part, whole[: len(part)], check_exact=True, check_dtype=False)
        pd.testing.assert_frame_equal(own, bands[bands["row"] < len(part)], check_exact=True)


def test_evaluate_scores_fills_from_the_past(procti):
    both, past = (json.loads(procti("evaluate", "in.csv", "--json", *flag).out) for flag in ([], ["--past-only"]))
    assert both["overall"]["procti"] < past["overall"]["procti"] < 0.7 * past["overall"]["last"]
    assert past["columns"]["count"]["method"] == "past only"


def test_a_pipeline_cannot_predict_a_random_walk():
    generator = np.random.default_rng(0)
    steps = generator.standard_normal(2401)
    walk = pd.DataFrame({"level": steps.cumsum()[:-1]}).mask(generator.random((2400, 1)) < 0.5)

    def area(**settings):
        change = FunctionTransformer(lambda table: np.diff(table, axis=0, prepend=np.asarray(table)[:1]))
        pipeline = make_pipeline(Imputer(**settings), change, LogisticRegression())
        return cross_val_score(pipeline, walk, steps[1:] > 0, cv=TimeSeriesSplit(3), scoring="roc_auc").mean()

    assert area() < 0.53 < 0.56 < area(past_only=False)


@given(st.lists(st.integers(1, 30), min_size=1, max_size=3), st.integers(1, 4))
def test_decayed_sums_stay_within_their_series(lengths, lag):
    position = np.concatenate([np.arange(length) for length in lengths])
    signal = np.random.default_rng(0).random(len(position))
    expected = [
        sum(0.5 ** (k / 9) * signal[row - k * lag] for k in range(at // lag + 1)) for row, at in enumerate(position)
    ]
    np.testing.assert_allclose(decayed_sums(signal, position, 9, lag), expected, rtol=1e-5)


def test_a_column_that_was_calm_in_the_fit_does_not_throw_another_out_of_its_range():
    generator = np.random.default_rng(0)
    tide = generator.normal(0, 1, FITTED + 20)
    truth = pd.DataFrame({"pressure": 1015 + tide, "haze": 10 + 0.01 * tide})
    truth["haze"] += generator.normal(0, 0.002, len(truth))
    later = truth[FITTED:].copy()
    later.iloc[10:13] = np.column_stack([np.full(3, np.nan), [10.3, 10.6, 10.9]])
    filled = Imputer(past_only=True, outliers="trust").fit(truth[:FITTED]).transform(later)
    assert (filled["pressure"] - 1015).abs().max() < 6
