"""A researcher's own split, masks, network, budget and sweeps."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from builders import assert_same_weights, finish, four_sensors, launcher, tiny_config

from procti_jax import ProctiError, load_model, make_config, nn, train_and_score
from procti_jax.compare import compare_runs
from procti_jax.config import flatten
from procti_jax.models.paper.baseline import Baseline, Statistics
from procti_jax.run import load_splits, sweep_learning_rates

pytestmark = pytest.mark.trains("paper")


@pytest.fixture
def own_split(tmp_path):
    windows = four_sensors(16 * 30).to_numpy().reshape(30, 16, 4)
    keep = np.ones((5, 16, 4), bool)
    keep[:, 4:8, 1] = False
    arrays = {"train": windows[:20], "validation": windows[20:25], "test": windows[25:], "keep_mine": keep}
    np.savez(tmp_path / "own.npz", **arrays)
    config = tiny_config()
    config.data.update(name="table", path=str(tmp_path / "own.npz"))
    return config, arrays


def test_an_own_split_and_mask_are_scored_and_their_draws_written(own_split, tmp_path):
    config, arrays = own_split
    config.eval.save_draws = True
    for seed in (1, 2):
        np.testing.assert_array_equal(load_splits(config.data, seed).test.values, arrays["test"].reshape(-1, 4))
    row = train_and_score(config, tmp_path / "run").query("mask == 'mine' and method == 'procti'").iloc[0]
    draws, known = np.load(tmp_path / "run" / "seed_1" / "draws" / "mine.npy"), ~np.isnan(arrays["test"])
    hidden, deviation = known & ~arrays["keep_mine"], load_model(tmp_path / "run").scaler.deviation
    assert draws.shape == (3, 5, 16, 4)
    np.testing.assert_allclose(draws[0][known & ~hidden], arrays["test"][known & ~hidden], atol=1e-3)
    errors = (np.abs(np.median(draws, axis=0) - arrays["test"]) / deviation)[hidden]
    assert (row["cells"], row["mae"]) == (hidden.sum(), pytest.approx(errors.mean(), rel=1e-3))


@pytest.mark.parametrize(
    ("change", "cause"), [({"labels": np.zeros(3)}, "labels"), ({"keep_mine": np.zeros(3)}, "shaped like")]
)
def test_an_array_that_would_not_be_used_is_refused(change, cause, own_split):
    config, arrays = own_split
    np.savez(config.data.path, **arrays | change)
    with pytest.raises(ProctiError, match=cause):
        load_splits(config.data, 1)


def test_the_data_seed_fixes_the_split_and_the_masks(tmp_path):
    config = tiny_config()
    config.seeds, config.data.seed, config.train.seeds_at_once = (1, 2), 7, 1
    errors = train_and_score(config, tmp_path).pivot_table("mae", ["method", "mask"], "seed")
    assert (errors.loc["linear", 1] == errors.loc["linear", 2]).all()
    assert (errors.loc["procti", 1] != errors.loc["procti", 2]).all()


def test_a_finished_run_that_is_given_more_steps_ends_as_one_longer_run(finished, tmp_path):
    config = tiny_config()
    config.train.steps = 8
    train_and_score(config, tmp_path, "train")
    train_and_score(tiny_config(), tmp_path, "train")
    assert_same_weights(tmp_path, finished("paper"))
    with pytest.raises(ProctiError, match="train.steps: 12 in the workdir, 8 now"):
        train_and_score(config, tmp_path, "train")


def test_a_sweep_over_learning_rates_matches_solo_runs_and_is_compared(finished, tmp_path):
    usual, faster = sweep_learning_rates(tiny_config(), tmp_path, ["1e-3", 0.02])
    table = compare_runs([usual, faster]).query("mask == 'markov'")
    assert table["train.learning_rate"].tolist() == [1e-3, 0.02] and "model.width" not in table
    scores = pd.read_csv(faster / "metrics.csv").query("mask == 'markov' and method == 'procti'")
    assert table["mae"].iloc[1] == pytest.approx(scores["mae"].item())
    config = tiny_config()
    config.train.learning_rate = 0.02
    train_and_score(config, tmp_path / "solo", "train")
    slow, quick, solo, other = (
        load_model(run).variables["params"]["head"]["out"]["kernel"]
        for run in (usual, faster, tmp_path / "solo", finished("paper"))
    )
    np.testing.assert_allclose([slow, quick], [other, solo], atol=2e-3)
    assert np.abs(quick).max() > 5 * np.abs(slow).max()


class Doubled(nn.Block):
    def __call__(self, *arguments, **keywords):
        return jax.tree.map(lambda part: 2 * part, super().__call__(*arguments, **keywords))


class OwnBlock(nn.ProCTI):
    block_class = Doubled


class OwnLoss(nn.ProCTI):
    def error(self, predicted, target):
        return 7 + 0 * predicted


class OwnSampler(nn.ProCTI):
    def draw(self, denoiser, noise, steps):
        return 0 * noise(0) + 5


def test_a_subclass_changes_a_block_the_loss_and_the_sampler():
    sizes, key = {name: value for name, value in tiny_config().model.items() if name != "network"}, jax.random.key(0)
    windows = nn.Windows.of(np.where(np.random.default_rng(0).random((2, 16, 4)) < 0.3, np.nan, 1.0))
    variables = jax.tree.map(lambda part: part + 0.1, nn.init(nn.ProCTI(4, **sizes), key, windows))
    usual, own_block, own_loss = (
        nn.loss(kind(4, **sizes), variables, key, windows)[0] for kind in (nn.ProCTI, OwnBlock, OwnLoss)
    )
    assert own_loss == pytest.approx(7) and abs(usual - own_block) > 1e-4
    assert (
        np.asarray(nn.sample(OwnSampler(4, **sizes), variables, key, windows, draws=2))[:, ~windows.visible] == 5
    ).all()


def test_a_run_records_its_network_and_never_imports_it_unasked(tmp_path):
    config, name = tiny_config(), f"{__name__}:OwnSampler"
    config.model.network = name
    assert (train_and_score(config, tmp_path).query("method == 'procti'")["mae"] > 3).all()
    assert json.loads((tmp_path / "config.json").read_text())["model.network"] == name
    with pytest.raises(ProctiError, match="OwnSampler"):
        load_model(tmp_path)
    with pytest.raises(ProctiError, match="model.network"):
        train_and_score(tiny_config(), tmp_path, "eval")
    assert load_model(tmp_path, network=name).config.model.network == name
    assert f"add --config.model.network={name}" in finish(launcher(f"--workdir={tmp_path}", recipe=None), code=2)[1]
    config.model.network = "json:JSONDecoder"
    with pytest.raises(ProctiError, match="subclass"):
        train_and_score(config, tmp_path / "other")


def test_tuned_is_the_papers_recipe_with_other_settings():
    paper, tuned = (flatten(make_config(name)) for name in ("paper", "tuned"))
    assert paper.keys() == tuned.keys() == flatten(make_config("large")).keys()
    assert (paper["model.guide"], tuned["model.guide"]) == ("steps", "cells")
    switches = ("model.bypass", "train.crops", "train.decay", "eval.calibrate")
    assert [(paper[key], tuned[key]) for key in switches] == [(False, True)] * len(switches)


def test_the_baseline_is_a_line_or_for_an_absent_feature_a_regression():
    first = np.array([0, np.nan, 2, 3.0])
    windows = nn.Windows.of(np.stack([first, np.full(4, np.nan)], axis=-1)[None])
    baseline = Baseline.of(windows, Statistics(np.array([0.3, 0.3]), np.array([[1, 0.6], [0.6, 1]])))
    np.testing.assert_allclose(baseline.fill[0].T, [[0, 1, 2, 3], [0, 0.6, 1.2, 1.8]], atol=1e-6)
    np.testing.assert_allclose(baseline.unit.ravel(), [0.3, 0.8], atol=1e-6)
