"""What filling from the whole table promises."""

import jax
import numpy as np
import pandas as pd
import pytest
from builders import sensors, tiny_settings
from scipy import special

from experiments.pretrain.network import MixerNetwork
from procti_jax import Imputer, ProctiError
from procti_jax.filler.core import threads
from procti_jax.filler.core.layouts import plausible_layouts
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.methods.mixer import blocks, copula, passes
from procti_jax.filler.methods.mixer import weights as mixer_weights
from procti_jax.filler.methods.mixer.forward import forward
from procti_jax.filler.methods.mixer.method import MixerMethod
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.validate import validation
from procti_jax.filler.validate.calibration import TableCalibration
from procti_jax.inference import checkpoints

TRUTH, GAPPY = sensors()


def hours(rows, start="2022-03-01"):
    return pd.date_range(start, periods=rows, freq="h", name="time")


def stations(rows=500, count=4):
    """One weather, read with a little noise at each station; the first is out for five days."""
    generator = np.random.default_rng(0)
    values = generator.standard_normal((rows, 1)).cumsum(axis=0) + 0.1 * generator.standard_normal((rows, count))
    truth = pd.DataFrame(values + 10 * np.arange(count), hours(rows), list("abcdef"[:count])).round(2)
    gappy = truth.mask(generator.random(truth.shape) < 0.05)
    gappy.iloc[200:320, 0] = np.nan
    return truth, gappy


def long(wide):
    return wide.melt(var_name="site", value_name="x", ignore_index=False)


def error(filled, truth):
    return np.abs(np.asarray(filled) - np.asarray(truth)).mean()


def test_a_panel_gives_the_same_fill_long_or_wide_and_its_stations_help_each_other():
    truth, gappy = stations()
    wide = Imputer().fit_transform(gappy.iloc[:, ::-1])[list(truth)]
    np.testing.assert_array_equal(Imputer().fit_transform(long(gappy))["x"], long(wide)["x"])
    assert error(wide["a"][200:320], truth["a"][200:320]) < 0.15


def test_stations_may_start_and_stop_at_different_times_and_new_ones_may_come():
    truth, gappy = stations()
    ragged = pd.concat([long(gappy[["a"]]), long(gappy[["b"]][:350]), long(gappy[["c", "d"]][150:])])
    overlapping = pd.concat([long(gappy[["a", "b"]]), long(gappy[["c", "d"]][150:])])
    assert error(Imputer(id="site").fit_transform(overlapping)["x"][200:320], truth["a"][200:320]) < 0.15
    # Now all four read together in only 80 rows, so the regressions learn mostly from the neighbours' fills.
    imputer = Imputer(id="site").fit(ragged)
    assert error(imputer.transform(ragged)["x"][200:320], truth["a"][200:320]) < 0.3
    newcomer = long(gappy[["b"]]).assign(site="new")
    for later in (newcomer, pd.concat([ragged, newcomer])):
        assert error(imputer.impute(later).filled["x"][-500:], truth["b"]) < 0.06


@pytest.mark.parametrize("validated_rows", [60_000, 400])
def test_series_that_never_overlap_share_a_relation_each_in_its_own_scale(validated_rows, monkeypatch):
    monkeypatch.setattr(validation, "_MOST_ROWS", validated_rows)
    generator, parts = np.random.default_rng(0), []
    for patient in range(40):
        pulse, scale = generator.standard_normal(30), 10 ** generator.uniform(0, 3)
        values = {"id": patient, "x": scale * (20 + pulse), "y": scale * (9 - pulse), "scale": scale}
        parts.append(pd.DataFrame(values, hours(30, pd.Timestamp("2020") + pd.Timedelta(days=20 * patient))))
    truth = pd.concat(parts)
    holes = generator.random(len(truth)) < 0.15
    filled = Imputer(id="id", columns=["x", "y"]).fit_transform(truth.assign(x=truth["x"].mask(holes)))
    assert ((filled["x"] - truth["x"]).abs() / truth["scale"])[holes].mean() < 0.25


def test_a_variable_that_one_station_never_measured_follows_the_others(monkeypatch):
    monkeypatch.setattr(blocks, "_POOLED_ROWS", 1500)
    truth = stations()[0] - 10 * np.arange(4)
    table = long(truth).assign(y=lambda rows: np.where(rows["site"] == "d", np.nan, 5 - 2 * rows["x"]))
    assert error(Imputer().fit_transform(table)["y"][-500:], 5 - 2 * truth["d"]) < 0.1 * table["y"].std()


def test_the_same_hour_of_other_weeks_fills_a_lone_column():
    generator = np.random.default_rng(0)
    truth = pd.Series(np.tile(generator.standard_normal(168), 10) + 0.1 * generator.standard_normal(1680), hours(1680))
    gappy = truth.mask((np.arange(1680) >= 700) & (np.arange(1680) < 900))
    assert error(Imputer().fit_transform(gappy)[700:900], truth[700:900]) < 0.15


@pytest.mark.parametrize(("seed", "rows", "columns"), [(0, 2000, 5), (1, 300, 3), (2, 5000, 1)])
def test_with_nothing_to_learn_the_fill_is_no_worse_than_linear(seed, rows, columns):
    generator = np.random.default_rng(seed)
    truth = pd.DataFrame(generator.standard_normal((rows, columns)).cumsum(axis=0), hours(rows))
    gappy = truth.mask(np.repeat(generator.random((rows // 10, columns)) < 0.2, 10, axis=0))
    assert error(Imputer().fit_transform(gappy), truth) <= 1.02 * error(
        gappy.interpolate(limit_direction="both"), truth
    )


def test_related_walks_gain_in_short_gaps_although_long_ones_cannot_be_told():
    generator = np.random.default_rng(0)
    values = generator.standard_normal((3000, 6)).cumsum(axis=0) @ generator.standard_normal((6, 4))
    truth = pd.DataFrame(values, hours(3000))
    gappy = truth.mask(generator.random(truth.shape) < 0.1)
    assert error(Imputer().fit_transform(gappy), truth) < 0.9 * error(gappy.interpolate(limit_direction="both"), truth)


@pytest.mark.parametrize("start", [250, 290])
def test_one_new_row_is_filled_with_what_was_learned(start):
    imputer = Imputer().fit(GAPPY[:250])
    rows = [TRUTH[row : row + 1].assign(temperature=np.nan) for row in range(start, start + 8)]
    filled = pd.concat(map(imputer.transform, rows))
    assert error(filled["temperature"], TRUTH["temperature"][start : start + 8]) < 0.3


@pytest.mark.parametrize("seed", range(12))
def test_awkward_small_tables_come_back_whole(seed):
    generator = np.random.default_rng(seed)
    shape = generator.integers(8, 20), generator.integers(1, 6)
    values = generator.standard_normal(shape).round(seed % 3) * 10.0 ** generator.integers(-9, 12, shape[1])
    gappy = np.where(generator.random(shape) < generator.random(shape[1]), np.nan, values)
    gappy[-1] = values[-1]
    result = Imputer().impute(gappy)
    for table in (result.filled, *result.interval(0.9), *result.draws(2)):
        assert np.isfinite(table).all() and (table == gappy)[~np.isnan(gappy)].all()


def test_chunks_and_groups_of_a_large_matrix_fill_as_well_as_the_whole(monkeypatch):
    truth, gappy = stations(1200, 6)
    for name, value in {"_CHUNK_ROWS": 500, "_MARGIN_ROWS": 100, "_GROUP_COLUMNS": (3, 3)}.items():
        monkeypatch.setattr(passes, name, value)
    imputer = Imputer(keep_rows=True)
    filled = imputer.fit_transform(gappy)
    assert error(filled["a"][200:320], truth["a"][200:320]) < 0.2 and filled.equals(imputer.transform(gappy))


def test_the_values_hidden_for_validation_reach_no_fill():
    panel = Panel(GAPPY.to_numpy(), np.array([300]), np.array([0]), ("",), True)
    mixer = MixerMethod(mixer_weights.pretrained(), plausible_layouts(panel)[0])
    (one,) = validation.Validation(panel, [Domain.of(np.zeros(0))] * 3, 0).folds(mixer.layout, count=1)
    poisoned = one._replace(whole=Panel(panel.values + 1e3 * one.hidden, panel.lengths, panel.starts, ("",), True))
    honest, other = (mixer.validate([each]) for each in (one, poisoned))
    assert len(honest.truth) > 30 and (honest.truth != other.truth).all()
    for name in ("fills", "last", "below", "above"):
        np.testing.assert_array_equal(getattr(honest, name), getattr(other, name))


def test_calibration_brings_each_kind_of_gap_to_the_stated_coverage():
    generator, count = np.random.default_rng(0), 40_000
    kind, feature, ones = generator.integers(4, size=count), np.zeros(count, int), np.ones(count)
    truth = generator.standard_normal(count) * (1 + kind)
    fills = np.stack([0 * truth, truth + 99], axis=1)
    curve = np.full((count, len(validation.OFFSETS)), np.nan)
    records = validation.HeldOutCells(
        feature, kind, kind + 1, np.arange(count), truth, truth, fills, truth[:, None] - fills, ones, ones, curve
    )
    found = TableCalibration.fit(records, 1).quantile(special.ndtri(0.95), np.arange(4))
    np.testing.assert_allclose(found, 1.645 * np.arange(1, 5), rtol=0.05)


def test_draws_have_the_stated_correlations_along_a_gap_and_across_columns():
    hidden = np.array([[1, 1, 1, 0, 1], [1, 1, 1, 0, 0], [0, 0, 0, 0, 0]], bool)
    begins, shares = np.array([1, 0, 0, 1, 1, 0, 0], bool), np.full((7, 2), 0.5)
    precision = np.array([[1, -0.6, 0.2], [-0.6, 1, 0.1], [0.2, 0.1, 1]])
    scores = copula.normal_scores(
        np.random.default_rng(0), hidden, begins, shares, (0.01, 4), [(np.arange(3), precision)], 20_000
    )
    along = 0.5 * np.exp(-np.array([1, 2]) / 4)
    np.testing.assert_allclose(np.cov(scores.T)[0], [1, *along, 0, 0.6, *(0.6 * along)], atol=0.03)


def test_numpy_computes_what_the_flax_module_does():
    weights, generator = mixer_weights.pretrained(), np.random.default_rng(0)
    moves = weights["output"].shape[1] - 8
    inputs = np.split(generator.standard_normal((9, len(weights["input"])), np.float32), [moves], axis=1)
    for ours, flax in zip(
        forward(weights, *inputs),
        MixerNetwork().apply({"params": weights}, *map(jax.numpy.asarray, inputs)),
        strict=True,
    ):
        np.testing.assert_allclose(ours, flax, atol=1e-4)


@pytest.mark.trains("fast")
def test_thorough_trains_and_is_saved_whole(tmp_path):
    truth, gappy = stations(400)
    imputer = Imputer(steps=3, config=tiny_settings("fast"))
    filled = imputer.fit_transform(long(gappy))
    assert error(filled["x"][200:320], truth["a"][200:320]) < 0.2
    imputer.save(tmp_path / "model")
    loaded = Imputer.load(tmp_path / "model")
    assert {"mixer", "variables"} <= checkpoints.read(tmp_path / "model").arrays.keys()
    pd.testing.assert_frame_equal(loaded.transform(long(gappy)), filled, check_exact=True)
    with pytest.raises(ProctiError, match="'quick' or 'thorough'"):
        Imputer(effort="hard").fit(gappy)


def test_the_result_is_the_same_on_any_number_of_cores(monkeypatch):
    _, gappy = stations(300, 6)
    for name, value in {"FEWEST_ROWS": 0, "FEWEST_CELLS": 0}.items():
        monkeypatch.setattr(threads, name, value)
    monkeypatch.setattr(passes, "_GROUP_COLUMNS", (3, 3))
    results = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "cores", lambda count=count: count)
        result = Imputer().impute(gappy)
        results.append(np.array([result.filled, *result.interval(), *result.draws(1)]))
    np.testing.assert_array_equal(*results)


def test_fitting_alone_runs_no_last_pass_and_gives_the_same_model(monkeypatch, one_fold):
    cells, run_network = [], passes.Mixer._run_network

    def counted(mixer, features, into, column, rows):
        cells[-1] += len(rows)
        run_network(mixer, features, into, column, rows)

    monkeypatch.setattr(passes.Mixer, "_run_network", counted)
    cells.append(0)
    filled = Imputer().fit_transform(GAPPY)
    cells.append(0)
    fitted = Imputer().fit(GAPPY)
    assert cells[0] - cells[1] == GAPPY.isna().sum().sum()
    assert fitted.transform(GAPPY).equals(filled)


def test_a_wild_tail_of_the_calibration_makes_no_absurd_draw():
    levels = np.random.default_rng(0).lognormal(0, 1.5, 600).round(2)
    gappy = pd.DataFrame({"dust": np.where(np.arange(600) % 3 == 1, np.nan, levels)})
    imputer = Imputer(outliers="trust").fit(gappy)
    imputer._fitted.model.calibration.quantiles[:, -7:] = 1000
    assert levels.max() < max(draw["dust"].max() for draw in imputer.impute(gappy).draws(20)) < 10 * levels.max()
