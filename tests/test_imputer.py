"""The two front doors for tables, with really trained models."""

import copy
import json
import os
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from builders import read_table, sensors
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from procti_jax import Imputer, ProctiError
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.outputs import scorecard
from procti_jax.filler.pipeline.panel_model import PanelModel

TRUTH, GAPPY = sensors()
HOLES = GAPPY.isna().to_numpy()


@pytest.fixture(scope="module")
def imputer():
    return Imputer().fit(GAPPY)


@pytest.fixture(scope="module")
def saved(imputer, tmp_path_factory):
    imputer.save(folder := tmp_path_factory.mktemp("saved") / "model")
    return folder


def test_a_frame_comes_back_whole_and_better_than_linear(imputer):
    given = GAPPY.assign(site="north")
    before, result = given.copy(), imputer.impute(given)
    filled = result.filled
    pd.testing.assert_frame_equal(given, before)
    pd.testing.assert_frame_equal(filled.where(result.mask), given, check_exact=True)
    assert filled.notna().all().all() and (filled["count"] >= 0).all() and (filled["count"] % 1 == 0).all()
    assert (filled["pressure"] == filled["pressure"].round(1)).all()
    error, linear = (
        ((fill[list(TRUTH)] - TRUTH) / TRUTH.std()).abs().sum().sum() for fill in (filled, GAPPY.interpolate())
    )
    assert error < 0.7 * linear
    np.testing.assert_allclose(result.prototype_weights.sum(axis=1), 1, atol=1e-5)
    assert len(result.plot().axes) == 3


def test_intervals_nest_and_cover_and_draws_follow_them(imputer):
    result = imputer.impute(GAPPY)
    (low, high), (lower, higher) = result.interval(0.5), result.interval(0.9)
    assert (np.diff([lower, low, result.filled, high, higher], axis=0) >= 0).all()
    assert 0.75 < ((lower <= TRUTH) & (higher >= TRUTH)).to_numpy()[HOLES].mean() <= 1
    draws = np.array(result.draws(20))
    assert (draws[:, ~HOLES] == GAPPY.to_numpy()[~HOLES]).all()
    assert ((draws >= low.to_numpy()) & (draws <= high.to_numpy()))[:, HOLES[:, 0], 0].mean() == pytest.approx(
        0.5, abs=0.08
    )


def test_bounds_and_gap_limits(saved):
    frame = TRUTH.copy()
    frame.iloc[:2, 0] = frame.iloc[50:53, 0] = frame.iloc[100:104, 0] = np.nan
    imputer = Imputer.load(saved).set_params(max_gap=3, extrapolate=False, bounds={"temperature": (-0.005, 0.105)})
    result = imputer.impute(frame)
    for table in (result.filled, *result.interval(0.99), *result.draws(2)):
        assert np.flatnonzero(table["temperature"].isna()).tolist() == [0, 1, 100, 101, 102, 103]
        assert table["temperature"].iloc[50:53].between(0, 0.1).all()


def test_a_saved_model_fills_columns_in_any_order_and_names_those_it_lacks(imputer, saved):
    loaded, backwards = Imputer.load(saved), GAPPY.iloc[::-1, ::-1]
    pd.testing.assert_frame_equal(
        loaded.transform(backwards), imputer.transform(GAPPY).iloc[::-1, ::-1], check_exact=True
    )
    assert loaded.transform(GAPPY[:5]).notna().all().all()
    with pytest.raises(ProctiError, match="'pressure', which this table lacks"):
        loaded.transform(GAPPY.drop(columns="pressure"))


@pytest.mark.parametrize("shape", [(300, 3), (10, 30, 3)])
def test_arrays_keep_their_shape_and_type(shape):
    array = GAPPY.to_numpy(np.float32).reshape(shape)
    filled = Imputer().fit_transform(array)
    assert filled.shape == shape and filled.dtype == np.float32 and np.isfinite(filled).all()
    assert np.isnan(array).any() and (filled == array)[~np.isnan(array)].all()


def test_scikit_learn_pipeline_and_clone(imputer):
    fresh = clone(imputer)
    with pytest.raises(NotFittedError):
        fresh.transform(GAPPY)
    pipeline = make_pipeline(fresh, LinearRegression()).fit(GAPPY, TRUTH["pressure"])
    assert pipeline.score(GAPPY, TRUTH["pressure"]) > 0.95
    pd.testing.assert_frame_equal(fresh.transform(GAPPY), imputer.transform(GAPPY), check_exact=True)


def test_an_imputer_pickles_as_the_files_of_the_saved_format(imputer):
    pd.testing.assert_frame_equal(copy.deepcopy(imputer).transform(GAPPY), imputer.transform(GAPPY), check_exact=True)
    dumped = pickle.dumps(imputer)
    assert b"manifest.json" in dumped and re.findall(rb"procti_jax[.\w]*", dumped) == [b"procti_jax.imputer"]


def test_a_column_that_the_model_cannot_beat_gets_linear_interpolation_and_an_empty_one_stays(caplog):
    ramp = np.arange(300) * 0.25
    frame = GAPPY.assign(count=np.where(HOLES[:, 2], np.nan, ramp), empty=np.nan, pressure=GAPPY["pressure"] * 0 + 5)
    filled = Imputer().fit_transform(frame)
    assert (filled["pressure"] == 5).all() and filled["empty"].isna().all()
    np.testing.assert_allclose(filled["count"][5:-5], ramp[5:-5], atol=0.02)
    assert "'pressure', 'count' get linear interpolation" in caplog.text and "no values: 'empty'" in caplog.text


def test_evaluate_never_shows_the_hidden_cells_to_the_fit(monkeypatch, tmp_path):
    seen, fit = [], PanelModel.fit
    monkeypatch.setattr(PanelModel, "fit", lambda shown, *rest: seen.append(shown) or fit(shown, *rest))
    accuracy = scorecard.evaluate(read_table(tmp_path, TRUTH.to_csv()), FitOptions(), 0.9).columns
    assert accuracy["cells"].tolist() == np.isnan(seen[0].values).sum(axis=0).tolist()
    linear = (pd.DataFrame(seen[0].values).interpolate(limit_direction="both") - TRUTH.to_numpy()).abs().sum()
    np.testing.assert_allclose(accuracy["linear"] * accuracy["cells"], linear, rtol=1e-4)


def test_impute_with_every_output(procti, imputer):
    flags = (
        "--intervals",
        "intervals.csv",
        "--draws",
        2,
        "--draws-dir",
        "draws",
        "--totals",
        "totals.csv",
        "--per",
        "day",
        "--estimate=median",
    )
    out = procti("impute", "in.csv", "-o", "out.csv", *flags).out
    assert f"Filled {HOLES.sum()} cells and left 0" in out and "of linear interpolation's" in out
    filled, lines = (
        pd.read_csv("out.csv", index_col="time"),
        pd.read_csv("intervals.csv"),
    )
    np.testing.assert_allclose(
        filled, copy.deepcopy(imputer).set_params(estimate="median").transform(GAPPY), rtol=1e-14
    )
    assert list(lines) == ["row", "time", "column", "value", "lower", "upper"] and len(lines) == HOLES.sum()
    for line in lines.itertuples():
        assert (
            filled.index[line.row] == line.time
            and line.lower <= filled[line.column].iloc[line.row] == line.value <= line.upper
        )
    assert re.search(r"gaps of up to 16 rows +100% +0.\d\d +\d+%", out)
    assert pd.read_csv("totals.csv").query("column == 'count'")["measured"].sum() == GAPPY["count"].sum()
    first, second = (pd.read_csv(f"draws/draw_00{number}.csv") for number in (1, 2))
    assert first.notna().all().all() and not first.equals(second)


def test_fit_then_impute_inserts_rows_and_overwrites_only_when_asked(procti):
    procti("fit", "in.csv", "--model", "model")
    GAPPY.drop(GAPPY.index[10:13]).to_csv("new.csv")
    assert "--overwrite" in procti("impute", "new.csv", "-o", "./new.csv", "--model", "model", code=2).err
    assert "Adding 3 rows" in procti("impute", "new.csv", "-o", "new.csv", "--model", "model", "--overwrite").err
    assert pd.read_csv("new.csv").dropna()["time"].tolist() == list(map(str, GAPPY.index))


def test_the_summary_and_evaluate_follow_the_tables_own_gaps(procti):
    """With every column out at once, the columns cannot help each other as they do in typical gaps."""
    generator = np.random.default_rng(0)
    walk = generator.standard_normal((1500, 1)).cumsum(axis=0) + 0.05 * generator.standard_normal((1500, 4))
    frame = pd.DataFrame(walk, pd.date_range("2024", periods=1500, freq="h", name="time"), list("abcd"))
    frame.mask(np.tile(np.arange(1500)[:, None] % 47 < 5, 4)).to_csv("in.csv")
    typical, own = (json.loads(procti("evaluate", "in.csv", "--json", *flags).out) for flags in ((), ("--gaps", "own")))
    assert list(typical) == ["level", "overall", "columns"] and typical["overall"]["ratio"] < 0.4
    assert list(own["kinds"]) == ["blackout"] and own["overall"]["ratio"] > 0.9
    assert float(re.search(r"the error is (\S+) of linear", procti("impute", "in.csv", "-o", "out.csv").out)[1]) > 0.9


def test_pickling_gives_the_same_bytes_until_the_next_fit():
    imputer = Imputer().fit(GAPPY)
    first = pickle.dumps(imputer)
    assert pickle.dumps(imputer) == first
    refitted = copy.deepcopy(imputer.fit(GAPPY + 100))
    pd.testing.assert_frame_equal(refitted.transform(GAPPY + 100), imputer.transform(GAPPY + 100))


def test_a_model_needs_dates_only_if_it_learned_a_cycle(imputer):
    with pytest.raises(ProctiError, match="this table has no dates"):
        imputer.transform(GAPPY.reset_index(drop=True))
    yearly = GAPPY[:40].set_axis(pd.date_range("1980", periods=40, freq="YS"))
    for dated in (yearly, GAPPY[:20]):
        assert Imputer().fit(dated).transform(dated.reset_index(drop=True)).notna().all().all()


def test_evaluate_and_inspect_print_json(procti):
    assert json.loads(procti("evaluate", "in.csv", "--json").out)["overall"]["ratio"] < 0.8
    facts = json.loads(procti("inspect", "in.csv", "--json", "--na-values", "-9999,-99").out)
    assert (facts["rows"], facts["time"]["start"], facts["time"]["step_seconds"]) == (
        300,
        "2021-01-13T00:00:00",
        3600,
    )
    assert (facts["columns"]["count"]["kind"], facts["columns"]["count"]["floor"]) == ("continuous", 0)
    assert re.search(r"pressure .* counter", procti("inspect", "in.csv", "--kind", "pressure=counter").out)
    assert facts["columns"]["count"]["missing"] == HOLES[:, 2].sum()
    assert facts["columns"]["count"]["mean"] == pytest.approx(GAPPY["count"].mean())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("impute in.csv -o nowhere/out.csv", "Cannot write"),
        ("impute absent.csv -o out.csv", "Cannot read"),
        ("impute in.csv -o out.csv --intervals out.csv", "same path"),
        ("impute in.csv -o out.csv --report in.csv --overwrite", "is the input"),
        ("impute in.csv -o out.csv --draws 2", "--draws-dir"),
        ("impute in.csv -o out.csv --totals t.csv", "--per"),
        ("impute in.csv -o out.csv --totals t.csv --per fortnight", "not a period"),
        ("impute in.csv -o out.csv --kind count=meter", "Choose one of"),
        ("impute in.csv -o out.csv --bounds count=5:1", "a lower and then a higher"),
        ("impute in.csv -o out.csv --model .", "holds no table model"),
        ("fit in.csv --model .", "holds other files"),
    ],
)
def test_mistakes_are_found_before_training(arguments, message, procti, monkeypatch):
    monkeypatch.setattr(PanelModel, "fit", lambda *_: pytest.fail("training began"))
    assert message in procti(*arguments.split(), code=2).err
    assert os.listdir() == ["in.csv"]
