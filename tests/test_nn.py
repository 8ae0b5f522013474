"""The paper's modules."""

import chex
import jax
import numpy as np
import pytest
from builders import tiny_config
from flax import linen

from procti_jax import make_config, nn
from procti_jax.models.layers import initial_variables
from procti_jax.models.registry import make_recipe


def test_the_modules_defaults_are_the_papers():
    assert nn.ProCTI(features=5) == make_recipe(make_config("paper"), 5).network


@pytest.mark.parametrize("kind", ["quadratic", "linear", "cosine"])
@pytest.mark.parametrize(("levels", "steps"), [(50, 2), (50, 10), (50, None), (8, 50), (200, None)])
def test_with_a_perfect_denoiser_any_schedule_and_number_of_steps_reaches_the_signal(kind, levels, steps):
    clean, schedule = np.arange(6.0).reshape(1, 3, 2), nn.Schedule(levels, kind)

    def denoiser(noisy, step):
        share = jax.numpy.asarray(schedule.signal_share)[step]
        return (noisy - share**0.5 * clean) / (1 - share) ** 0.5

    drawn = schedule.sample(denoiser, lambda index: jax.random.normal(jax.random.key(index), clean.shape), steps)
    np.testing.assert_allclose(drawn, clean, atol=1e-3)
    assert len(schedule.beta) == levels and schedule.signal_share[-1] < 0.04


def test_the_schedules_have_their_textbook_values():
    np.testing.assert_allclose(nn.Schedule().beta, np.linspace(0.01, 0.2**0.5, 50) ** 2)
    np.testing.assert_allclose(nn.Schedule(50, "linear").beta, np.linspace(1e-4, 0.2, 50))
    assert nn.Schedule(50, "cosine").signal_share[24] == pytest.approx(0.49384, abs=1e-5)


def test_the_initial_weights_are_drawn_as_pytorch_draws_them():
    model = nn.ProCTI(features=2, blocks=1, encoder_layers=2)
    params = nn.init(model, jax.random.key(0), nn.Windows.of(np.zeros((1, 8, 2))))["params"]
    encoder, block = params["encoder"], params["block_0"]
    for layer in (encoder["layer0"], block["time"], params["retriever"]):
        for name in ("query", "key", "value"):
            assert np.abs(layer[name]["kernel"]).max() == pytest.approx((6 / 512) ** 0.5, rel=0.01)
        assert not any(layer[name]["bias"].any() for name in ("query", "key", "value", "out"))
    for name in ("query", "key", "value", "out"):
        assert np.abs(block["feature"][name]["kernel"]).max() == pytest.approx(128**-0.5, rel=0.01)
    chex.assert_trees_all_equal(encoder["layer0"], encoder["layer1"])


def test_the_denoiser_takes_the_side_information_whole_or_in_parts():
    generator = np.random.default_rng(0)
    values, guide, time, feature = (
        generator.standard_normal(shape, "f") for shape in [(1, 6, 2), (1, 2, 6, 8), (1, 6, 4), (2, 1, 3)]
    )
    whole = np.concatenate([np.broadcast_to(time, (2, 6, 4)), np.broadcast_to(feature, (2, 6, 3))], axis=-1)
    inputs = [
        (nn.Conditioning(values, values > 0, guide, side), values, np.ones(1)) for side in (whole, (time, feature))
    ]
    denoiser = nn.Denoiser(2, width=8, blocks=1, heads=2, slots=3, step_width=8)
    shapes = jax.eval_shape(denoiser.init, jax.random.key(0), *inputs[0])
    weights = jax.tree.map(lambda leaf: 0.3 * generator.standard_normal(leaf.shape, "f"), shapes)
    np.testing.assert_allclose(*(jax.jit(denoiser.apply)(weights, *each) for each in inputs), atol=1e-5)


def test_saving_memory_changes_no_initial_weight():
    sizes = {name: value for name, value in tiny_config().model.items() if name not in ("network", "remat")}
    windows = nn.Windows.of(np.ones((2, 16, 4)))
    plain, saving = (nn.init(nn.ProCTI(4, remat=one, **sizes), jax.random.key(0), windows) for one in (False, True))
    chex.assert_trees_all_equal(plain, saving)


def test_initial_variables_are_flaxs_own_and_nothing_else_is_computed(caplog):
    class Layers(linen.Module):
        @linen.compact
        def __call__(self, inputs):
            scale = jax.numpy.sinh(self.param("scale", linen.initializers.normal(), (7,)))
            return linen.remat(linen.Dense)(3)(linen.Dense(7)(inputs) * scale)

    key, inputs = jax.random.key(0), np.ones((2, 5))
    with jax.log_compiles():
        found = initial_variables(Layers(), key, inputs)
    assert "jit(traced)" in caplog.text and "sinh" not in caplog.text
    chex.assert_trees_all_close(found, Layers().init(key, inputs), atol=1e-6)
