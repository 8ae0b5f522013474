import functools

import jax
import numpy as np
from builders import tiny_config

from procti_jax.data.scaling import Scaler
from procti_jax.data.series import join
from procti_jax.data.windows import cut, tiles
from procti_jax.inference import simple_fills
from procti_jax.inference.prediction import Predictor
from procti_jax.models.fast.stand_ins import StandIns
from procti_jax.models.interpolation import Gaps
from procti_jax.models.registry import make_recipe

AGE, PULSE, LAB, OTHER = range(4)


@functools.cache
def ward():
    """The pulse is high just in those stays where the lab test was ever ordered. Its result says nothing."""
    generator, stays = np.random.default_rng(0), []
    for sick in np.arange(600) % 2:
        stay = generator.standard_normal((16, 4))
        stay[:, AGE], stay[:, PULSE] = stay[0, AGE], 2 * sick + 0.1 * stay[:, PULSE]
        stay[np.arange(16) % 4 >= sick, LAB] = np.nan
        stay[::3, OTHER] = np.nan
        stays.append(stay)
    series = join(stays)
    scaled, config = Scaler.fit(series).scale(series), tiny_config("fast")
    config.model.stand_ins = 2
    recipe = make_recipe(config, 4)
    return recipe, recipe.initialise(jax.random.key(0), scaled), cut(scaled, tiles(scaled.lengths, 16)[:8], 16)


def centre(recipe, variables, windows):
    return Predictor(recipe, variables, 0, seed=1, windows=8)(windows, np.arange(8 * 16).reshape(8, 16)).centre


def test_the_busiest_features_get_them_and_a_constant_does_not():
    assert np.flatnonzero(StandIns(**ward()[1]["stand_ins"]).covered).tolist() == [PULSE, OTHER]


def test_a_lost_feature_is_found_from_what_was_measured():
    recipe, variables, windows = ward()
    filled = centre(recipe, variables, windows.hide(np.arange(4) != PULSE))
    # Without that clue the error is 1.
    assert np.abs(filled - windows.values)[..., PULSE].mean() < 0.2


def test_none_reads_its_own_values():
    _, variables, windows = ward()
    estimate, gaps = jax.jit(StandIns(**variables["stand_ins"]).estimate), Gaps.of(windows.visible)
    moved = estimate(windows.values + 3 * np.eye(4, dtype="f")[PULSE], gaps) != estimate(windows.values, gaps)
    assert moved.any(axis=(0, 1)).tolist() == [False, False, False, True]


def test_the_fallback_silences_them():
    recipe, variables, windows = ward()
    shown = windows.hide(np.arange(4) != PULSE)
    plain = centre(recipe, recipe.fallback(variables), shown)
    assert np.abs(plain - windows.values)[..., PULSE].mean() > 0.8
    np.testing.assert_allclose(plain[..., OTHER], simple_fills.linear(shown)[..., OTHER], atol=1e-5)
