"""What must hold for the networks of every recipe."""

import functools

import chex
import jax
import numpy as np
import pytest
from builders import random_windows, tiny_config
from scipy import optimize

from procti_jax import make_config
from procti_jax.data.scaling import Scaler
from procti_jax.data.series import join
from procti_jax.data.windows import cut, rows_of, tiles
from procti_jax.inference import simple_fills
from procti_jax.inference.calibration import GAP_CLASSES
from procti_jax.inference.held_out import HeldOut
from procti_jax.inference.prediction import Predictor, chunk_size, predict
from procti_jax.models import frequency
from procti_jax.models.fast import cells, gaussian, inputs
from procti_jax.models.interpolation import Gaps
from procti_jax.models.registry import make_recipe
from procti_jax.runtime import sharding
from procti_jax.training.loop import stack
from procti_jax.training.step import Position, initial_state, jitted_train_step, train_step

pytestmark = pytest.mark.trains
EACH = pytest.mark.parametrize("name", ["paper", "fast", "tuned"])


@functools.cache
def shaken(name, features=4, **model):
    """Random weights throughout, since layers that start at zero would hide a leak."""
    config = tiny_config(name)
    config.model.update(model)
    recipe = make_recipe(config, features)
    series, windows = random_windows(4, recipe.window, features)
    variables, generator = recipe.initialise(jax.random.key(0), series), np.random.default_rng(0)
    variables["params"] = jax.tree.map(
        lambda w: np.asarray(w) + 0.1 * generator.standard_normal(w.shape, "f"), variables["params"]
    )
    return recipe, variables, series, windows


def run(recipe, variables, windows, first=0):
    rows = np.arange(windows.scorable.size).reshape(windows.scorable.shape) + first * recipe.window
    return Predictor(recipe, variables, 3, seed=1, windows=len(rows))(windows, rows)


@pytest.mark.on_device
@EACH
@pytest.mark.parametrize("poison", [np.nan, 1e9, -3.0])
def test_hidden_values_change_nothing_and_visible_ones_come_back(name, poison):
    recipe, variables, _, windows = shaken(name)
    clean = run(recipe, variables, windows)
    poisoned = run(
        recipe,
        variables,
        windows._replace(values=np.where(windows.visible, windows.values, np.float32(poison))),
    )
    for before, after in zip(clean, poisoned, strict=True):
        assert np.isfinite(before).all() and before.tobytes() == after.tobytes()
    for returned in (clean.centre, *clean.draws):
        assert returned[windows.visible].tobytes() == windows.values[windows.visible].tobytes()
    moved = run(recipe, variables, windows._replace(values=windows.values + 1))
    assert (moved.centre != clean.centre).mean() > 0.9


def test_the_cell_stage_moves_only_hidden_cells_and_its_neighbours_never_include_the_cell_itself():
    values, visible = np.float32([[[1], [0], [2], [0], [5]]]), np.array([[[1], [0], [1], [0], [1]]], bool)
    guesses, moved = (
        jax.jit(cells._neighbours)(signal, Gaps.of(visible))[0] for signal in (values, values + (values == 2))
    )
    np.testing.assert_array_equal(np.array(guesses)[:4, 0, 3, 0], [2, 1, 5, 0])
    np.testing.assert_array_equal(np.array(guesses)[:, 0, 2], np.array(moved)[:, 0, 2])
    stage, inputs = cells.CellStage(8, "float32"), (np.ones((1, 5, 4), "f"), values, [values + 1], Gaps.of(visible))
    shapes, generator = jax.eval_shape(stage.init, jax.random.key(0), *inputs), np.random.default_rng(0)
    weights = jax.tree.map(lambda leaf: generator.standard_normal(leaf.shape, "f"), shapes)
    assert ((jax.jit(stage.apply)(weights, *inputs)[0] == values) == visible).all()


@pytest.mark.trains("fast")
def test_the_fallback_is_linear_interpolation():
    recipe, variables, _, windows = shaken("fast")
    assert not np.allclose(run(recipe, variables, windows).centre, simple_fills.linear(windows), atol=0.01)
    plain = run(recipe, recipe.fallback(variables), windows)
    np.testing.assert_allclose(plain.centre, simple_fills.linear(windows), atol=1e-5)


@pytest.mark.parametrize(("in_gaps", "beats"), [(0.9, True), (1.1, False)])
def test_luck_on_wholly_hidden_features_does_not_decide_against_linear(in_gaps, beats):
    gap, zeros, ones = np.array([0, GAP_CLASSES - 1]), np.zeros(2), np.ones(2)
    centre = np.array([in_gaps, 0 if in_gaps > 1 else 50])
    assert HeldOut(zeros, zeros, gap, zeros, np.array([1, 9]), centre, ones, ones).beats_linear == beats


@pytest.mark.on_device
@EACH
def test_a_window_is_filled_alike_in_any_chunk(name):
    recipe, variables, _, windows = shaken(name)
    alone = run(recipe, variables, windows.take(slice(3, 4)), first=3)
    np.testing.assert_allclose(alone.draws[:, 0], run(recipe, variables, windows).draws[:, 3], rtol=1e-4, atol=1e-4)


@EACH
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_step_and_sampler_lower_for_accelerators_without_host_calls(name, dtype):
    recipe, variables, series, windows = shaken(name, dtype=dtype)
    state, position = initial_state(recipe, 1, series), Position(*np.int32([1, 0, 9]), np.True_)
    step = jitted_train_step().trace(recipe, *stack([(state, position, windows)] * 2))
    sampler = predict.trace(recipe, 3, variables, windows, rows_of(tiles(series.lengths, 16), 16)[0], 1)
    for traced in (step, sampler):
        text = traced.lower(lowering_platforms=("tpu", "cuda")).as_text()
        assert ("bf16" in text) == (dtype == "bfloat16") and "callback" not in text and "lapack" not in text
    assert {leaf.dtype.name for leaf in jax.tree.leaves(step.out_info)} <= {"float32", "int32"}


@pytest.mark.parametrize(("windows", "devices", "size"), [(1, 1, 1), (3, 1, 4), (3, 8, 8), (657, 1, 32), (657, 2, 64)])
def test_an_accelerators_chunk_fits_its_memory_and_is_not_mostly_padding(windows, devices, size):
    assert chunk_size(make_recipe(make_config("paper"), 11), 20, windows, devices, on_cpu=False) == size


def test_the_attention_maps_of_a_long_window_count_against_the_memory():
    config = make_config("paper")
    config.data.window = 960
    # One window's maps along time alone take 4 x 11 x 8 x 960 x 960 x 4 bytes, which is 1.3 GB.
    assert chunk_size(make_recipe(config, 11), 1, 657, 1, on_cpu=False) == 2


@pytest.mark.parametrize("variant", "ABCDEFG")
def test_variants_have_the_parts_of_the_ablation_table(variant):
    recipe, variables, _, windows = shaken("paper", variant=variant)
    params = variables["params"]
    assert ("retriever" in params) == (variant != "A")
    assert ("query" in params.get("retriever", {})) == (variant in "CDEFG")
    assert ("bank" in params.get("retriever", {})) == (variant in "BCEFG")
    assert ("strength" in params) == (variant in "EFG")

    read = {}

    def spy(call, args, kwargs, context):
        if context.module.name == "encoder":
            read["signals"] = np.asarray(args[0]).reshape(4, 16, 4, 2)
        return call(*args, **kwargs)

    from flax import linen

    with linen.intercept_methods(spy):
        context = recipe.network.apply(variables, windows, method="condition")
    shift = params.get("strength", 0.1) * np.asarray(context.retrieval.regime)[:, None]
    np.testing.assert_allclose(read["signals"][..., 0], context.high + shift * (variant in "FG"), atol=1e-6)
    np.testing.assert_allclose(read["signals"][..., 1], context.dominant + shift * (variant in "BCDEG"), atol=1e-6)


@pytest.mark.parametrize("steps", [24, 25])
def test_filters_equal_those_of_the_fft(steps):
    signal = np.random.default_rng(0).standard_normal((2, steps, 3), np.float32)
    bins, spectrum = np.fft.rfft(signal, axis=1), frequency.analyse(signal)
    high = np.fft.irfft(bins * (np.fft.rfftfreq(steps) > 0.3)[:, None], steps, axis=1)
    largest = np.fft.irfft(bins * (np.abs(bins) >= np.sort(np.abs(bins), axis=1)[:, -4:-3]), steps, axis=1)
    np.testing.assert_allclose(frequency.high_pass(spectrum, steps, 0.3), high, atol=1e-5)
    np.testing.assert_allclose(frequency.dominant(spectrum, steps, 4), largest, atol=1e-5)


def test_gaussian_fill_is_the_most_likely_one():
    generator = np.random.default_rng(0)
    _, windows = random_windows(1, 8, 2, missing=0.4)
    model = gaussian.independent(2, windows.clock.shape[-1])
    model = model._replace(lags=model.lags + generator.standard_normal((6, 2), "f"), drift=model.drift + 0.3)
    hidden = ~windows.visible[0]

    def residuals(guess):
        x = windows.values[0].astype(float)
        x[hidden] = guess
        lagged = [np.concatenate([x[t], x[t - 1], x[max(t - 2, 0)]]) for t in range(1, 8)]
        return np.append(np.array(lagged) @ np.asarray(model.lags) + 0.3, x[0])

    exact = optimize.least_squares(residuals, np.zeros(hidden.sum())).x
    np.testing.assert_allclose(
        gaussian.fill(model, windows, Gaps.of(windows.visible)).gaussian[0][hidden], exact, atol=1e-3
    )


def test_an_absent_feature_borrows_its_roughness_from_those_that_predict_it():
    # The first two features go together, and the third stands apart.
    prior = gaussian.independent(3, 1)._replace(precision=np.array([[9, -8, 0], [-8, 9, 0], [0, 0, 1]], "f"))
    gaps = Gaps.of(np.broadcast_to([False, True, True], (1, 8, 3)))
    frame = inputs.WindowScale(None, None, prior.usual_step * np.array([[[1, 4, 0.1]]], "f"))
    np.testing.assert_allclose(inputs.borrowed_roughness(frame, gaps, prior)[0, 0], [np.log(4), 0, 0], rtol=0.03)


@EACH
def test_awkward_features_give_finite_losses_and_gradients(name):
    generator = np.random.default_rng(0)
    noise = generator.standard_normal(60)
    rare = generator.random(60) < 0.05
    constant, sparse, spikes, empty = (
        np.full(60, 7.0),
        np.where(rare, noise, np.nan),
        1e6 * rare * noise,
        noise * np.nan,
    )
    values = np.stack([spikes, constant, sparse, empty], axis=1)
    values[20:40] = np.nan
    series = join([values[:5], values[5:]])
    scaled = Scaler.fit(series).scale(series)
    recipe = make_recipe(tiny_config(name), 4)
    # A short series, an ordinary window, one with nothing in it, one far out of range, and padding.
    windows = cut(scaled, np.array([[0, 5], [5, 16], [22, 16], [44, 16], [0, 0], [0, 0]]), 16)
    windows.values[3] += 1000 * windows.visible[3]
    layout = sharding.DeviceLayout()
    state = sharding.place(stack([initial_state(recipe, 1, scaled)]), layout.by_seed)
    batch = sharding.place(stack([windows]), layout.by_seed_and_window)
    for step in range(3):
        position = sharding.place(stack([Position(*np.int32([1, step, 3]), np.True_)]), layout.by_seed)
        state, loss = jitted_train_step(layout.by_seed)(recipe, state, position, batch)
        assert np.isfinite(loss).all()


@pytest.mark.trains("paper")
def test_the_papers_model_fills_a_lone_feature():
    recipe, variables, _, windows = shaken("paper", features=1)
    assert np.isfinite(run(recipe, variables, windows).draws).all()


@EACH
def test_the_train_step_and_the_sampler_trace_once(name):
    recipe, variables, series, windows = shaken(name)
    chex.clear_trace_counter()
    step = jax.jit(chex.assert_max_traces(train_step, n=1), static_argnums=0)
    sampler = jax.jit(chex.assert_max_traces(predict.__wrapped__, n=1), static_argnums=(0, 1))
    state, rows = stack([initial_state(recipe, 1, series)]), rows_of(tiles(series.lengths, 16), 16)[0]
    for number in range(3):
        windows = random_windows(4, recipe.window, 4, missing=0.1 * number, seed=number)[1]
        state, _ = step.eval_shape(
            recipe, state, *stack([(Position(*np.int32([number, number, 9]), np.True_), windows)])
        )
        sampler.eval_shape(recipe, 2, variables, windows, rows + number, np.int32(number))
    with pytest.raises(AssertionError, match="traced"):
        sampler.eval_shape(recipe, 3, variables, windows, rows, np.int32(0))


@EACH
@pytest.mark.parametrize("part", ["values", "visible", "clock", "scorable"])
def test_a_shape_that_would_broadcast_is_refused(name, part):
    recipe, variables, _, windows = shaken(name)
    wrong = windows._replace(**{part: getattr(windows, part)[:, :1]})
    with pytest.raises(AssertionError, match="shape"):
        recipe.condition(variables, wrong)
    with pytest.raises(AssertionError, match="shape"):
        recipe.loss(variables, jax.random.key(0), wrong, True)
