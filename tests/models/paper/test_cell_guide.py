"""ProCTI with a token for each cell: it learns, reads its covariates, and takes windows of any length."""

from functools import partial

import jax
import jax.extend.core
import numpy as np
import pytest
from builders import random_windows, tiny_config
from scipy import stats

from procti_jax import Imputer, ProctiError, load_model, make_config, nn, train_and_score
from procti_jax.inference import simple_fills
from procti_jax.inference.calibration import GAP_CLASSES, KNOTS, Calibration
from procti_jax.models.paper.baseline import Baseline, Statistics
from procti_jax.models.paper.cell_inputs import CellInputs
from procti_jax.models.recipe import Prediction
from procti_jax.models.registry import make_recipe
from procti_jax.training.loop import stack
from procti_jax.training.step import Position, initial_state, jitted_train_step

pytestmark = pytest.mark.trains("tuned")
GAP = slice(5, 11)


def generated(count, seed, steps=16):
    """A walk, a noisy copy of it, one that only a covariate tells, and a walk on its own."""
    generator = np.random.default_rng(seed)
    walk, alone = generator.standard_normal((2, count, steps)).cumsum(axis=-1)
    known, noise = generator.standard_normal((2, count, steps))
    return np.stack([walk, walk + 0.05 * noise, 2 * known, alone], axis=-1), 500 + 40 * known[..., None]


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    folder, arrays = tmp_path_factory.mktemp("cells"), {}
    for seed, (split, count) in enumerate({"train": 1000, "validation": 600, "test": 600}.items()):
        arrays[split], arrays[f"{split}_covariates"] = generated(count, seed)
    np.savez(folder / "own.npz", **arrays)
    config = make_config("tuned")
    config.data.update(name="table", path=str(folder / "own.npz"), window=16)
    config.model.update(encoder_width=16, encoder_layers=2, width=16, cell_dropout=0.0)
    config.train.update(steps=500, learning_rate=0.01, denoised_share=0.75)
    config.eval.update(draws=0, ratios=(0.3,), drops=(1,), dtype="float32")
    rows = train_and_score(config, folder / "run").set_index(["method", "mask"])
    return folder / "run", load_model(folder / "run"), rows


def hiding(model, feature, steps=16):
    """Unseen windows in z-units, and the same with a gap in one feature."""
    values, known = generated(64, 9, steps)
    truth = (values - model.scaler.mean) / model.scaler.deviation
    values[:, GAP, feature] = np.nan
    return truth, model.windows(values, covariates=known)


@pytest.mark.on_device
def test_it_beats_the_line_and_its_intervals_hold_in_gaps_and_for_a_whole_feature(learned):
    rows = learned[2]
    assert (rows.loc["procti", "mae"] < 0.6 * rows.loc["linear", "mae"]).all()
    assert rows.loc["procti", "pi90_coverage"].between(0.85, 0.95).all()


@pytest.mark.parametrize(("feature", "steps", "share"), [(1, 16, 0.6), (2, 16, 0.2), (2, 12, 0.3), (2, 40, 0.3)])
def test_it_reads_other_features_and_covariates_in_windows_of_any_length(feature, steps, share, learned):
    model = learned[1]
    truth, windows = hiding(model, feature, steps)
    ours, line = (
        np.abs(fill - truth).mean()
        for fill in (nn.estimate(model.network, model.variables, windows), simple_fills.linear(windows))
    )
    assert ours < share * line


@pytest.mark.on_device
def test_its_draws_wander_through_a_gap_as_the_truth_does(learned):
    model = learned[1]
    truth, windows = hiding(model, 3)
    centre = np.asarray(nn.estimate(model.network, model.variables, windows))
    draws = np.asarray(nn.sample(model.network, model.variables, jax.random.key(0), windows, draws=2))
    drawn, true = ((cells - centre)[..., GAP, 3] for cells in (draws, truth))
    # Neighbours in a Brownian bridge go together. An untrained denoiser's do not, and a misled one's oppose each other.
    assert np.corrcoef(drawn[..., 1:].ravel(), drawn[..., :-1].ravel())[0, 1] > 0.3
    assert 0.6 < np.median(np.abs(drawn)) / np.median(np.abs(true)) < 1.4


def test_covariates_follow_the_clock_in_a_batch():
    values, known = generated(2, 0)
    np.testing.assert_allclose(nn.Windows.of(values, covariates=known).clock[..., 10:], known, rtol=1e-6)
    with pytest.raises(ProctiError, match="for 2 windows of 16 steps"):
        nn.Windows.of(values, covariates=known[..., 0])


def test_a_model_refuses_to_fill_without_its_covariates(learned):
    workdir, model, _ = learned
    with pytest.raises(ProctiError, match="trained with 1 covariates, and this data has 0"):
        nn.estimate(model.network, model.variables, nn.Windows.of(generated(2, 0)[0]))
    with pytest.raises(ProctiError, match="trained with covariates"):
        Imputer.load(workdir)


@pytest.mark.parametrize("target", ["noise", "velocity"])
def test_a_denoiser_that_gives_the_training_target_leads_the_sampler_to_the_signal(target):
    schedule, key, clean = nn.Schedule(target=target), jax.random.key(0), np.full((2000, 1, 1), 1.5, np.float32)
    noisy, step, wanted = map(np.ravel, schedule.corrupt(key, clean))
    # With one signal, the target at each step is a line in x_t.
    lines = jax.numpy.array([np.polyfit(noisy[step == at], wanted[step == at], 1) for at in range(schedule.steps)])

    def denoiser(noisy, step):
        return jax.numpy.polyval(lines[step[0]], noisy)

    drawn = schedule.sample(denoiser, lambda index: jax.random.normal(jax.random.key(index), (9, 1, 1)), 4)
    np.testing.assert_allclose(drawn, 1.5, atol=0.01)


def test_untrained_it_is_the_straight_line():
    model, windows = make_recipe(tiny_config("tuned"), 4).network, random_windows(4, 16, 4)[1]
    estimate = nn.estimate(model, nn.init(model, jax.random.key(0), windows), windows)
    np.testing.assert_allclose(estimate, simple_fills.linear(windows), atol=1e-6)


@pytest.mark.parametrize(("explained", "expected"), [(0.3, 2), (0.7, 4), (0.95, 6)])
def test_an_absent_feature_leaves_its_range_only_as_far_as_its_regression_is_strong(explained, expected):
    windows = nn.Windows.of(np.array([[[6.0, np.nan]]]))
    statistics = Statistics(np.ones(2), np.array([[1, explained**0.5], [explained**0.5, 1]]))
    ends, centre = np.array([[-2.0, -2], [2, 2]]), np.full((1, 1, 2), 6.0)
    found = Baseline.of(windows, statistics).restrained(centre, windows.visible, statistics, ends)
    np.testing.assert_allclose(found.ravel(), [6, expected], rtol=1e-5)


def test_few_windows_widen_only_the_intervals_of_an_absent_feature():
    normal = Calibration(np.tile(KNOTS, (1, GAP_CLASSES, 1, 1)), np.zeros((1, 0)))
    cells = Prediction(*np.array([0.0, 1, 1, 0, 0])[:, None, None] * np.ones((2, 1)))
    upper = normal.with_margin(100).interval(cells, np.array([[0], [GAP_CLASSES - 1]]), 0.9)[1]
    np.testing.assert_allclose(upper.ravel(), stats.norm.ppf([0.95, 0.965]), rtol=1e-4)


def test_a_cells_neighbours_are_the_readings_on_either_side_and_never_itself():
    fill, visible = np.float32([1, 2, 3, 9, 9]), np.array([1, 0, 1, 1, 0], bool)
    fill, visible = fill[None, :, None], visible[None, :, None]
    inputs = CellInputs(visible, Baseline(fill, np.ones((1, 1, 1))), fill, np.zeros((1, 5, 1, 0)), None)
    found = np.asarray(jax.jit(partial(inputs.stacked, 5))())[0, :, 0]
    np.testing.assert_allclose(np.exp(2 * found[:, 2:4]).T, [[10, 1, 2, 1, 1], [2, 1, 1, 10, 10]], rtol=1e-5)
    surprise, rise, fall = np.sinh(found[:, 14:17]).T
    np.testing.assert_allclose(surprise, [-2, 0, 3 - (1 + 8 * 2 / 3), 6, 0], atol=1e-5)
    np.testing.assert_allclose([rise, fall], [[-2, 1, 2, 6, 0], [2, 1, 6, -6, 0]], atol=1e-5)


def test_on_an_accelerator_its_step_has_no_loop_over_a_windows_steps():
    config = tiny_config("tuned")
    config.data.window = 23
    recipe, (series, windows) = make_recipe(config, 4), random_windows(6, 23, 4)
    inputs = stack([(initial_state(recipe, 1, series), Position(*np.int32([1, 0, 9]), np.True_), windows)])

    def turns(jaxpr):
        for equation in jaxpr.eqns:
            params = equation.params
            yield params.get("length", 0) if equation.primitive.name == "scan" else 0
            inner = {"default": params["branches"][-1]} if params.get("branches_platforms") else params
            yield from (count for part in jax.extend.core.jaxprs_in_params(inner) for count in turns(part))

    # Muon's four iterations are all.
    assert max(turns(jitted_train_step().trace(recipe, *inputs).jaxpr.jaxpr)) == 4
