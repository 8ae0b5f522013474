"""The paper's model against PyTorch's numbers, and its fast sampler against a plain one."""

import jax
import numpy as np
import pytest
from builders import random_windows, tiny_config

from experiments.speed import parity
from procti_jax.models.noise import row_noise
from procti_jax.models.registry import make_recipe

pytestmark = pytest.mark.on_device


def test_filters_and_retrieval_match_pytorch():
    network, variables, windows, expected = parity.Case.load()
    context = jax.jit(lambda variables: network.apply(variables, windows, method="condition"))(variables)
    found = {"high": context.high, "dominant": context.dominant}
    found |= {"attention": context.retrieval.weights, "regime": context.retrieval.regime}
    for name, value in found.items():
        np.testing.assert_allclose(value, expected[name], atol=1e-4, rtol=0, err_msg=name)


@pytest.mark.parametrize("side", ["ours", "pytorch"])
def test_the_predicted_noise_and_a_whole_chain_match_the_published_backbone(side):
    if side == "pytorch":
        pytest.importorskip("torch", reason="the peers extra is not installed")
    differences = getattr(parity, f"of_{side}")(parity.Case.load())
    assert differences["predicted_noise"] < 1e-4 and differences["sample"] < 1e-3


def test_fast_sampler_equals_a_plain_loop_that_reuses_nothing():
    recipe = make_recipe(tiny_config("paper"), 4)
    series, windows = random_windows(2, recipe.window, 4)
    generator = np.random.default_rng(0)
    variables = recipe.initialise(jax.random.key(0), series)
    # The head starts at zero, where any two samplers would agree.
    variables["params"] = jax.tree.map(lambda w: w + 0.1 * generator.standard_normal(w.shape, "f"), variables["params"])
    keys = jax.random.split(jax.random.key(1), windows.scorable.shape)
    fast = jax.jit(lambda: recipe.sample(variables, recipe.condition(variables, windows), keys, 2).draws)()

    whole_network = jax.jit(lambda noisy, step: recipe.network.apply(variables, windows, noisy, step))
    noise = jax.jit(lambda draw, index: row_noise(keys, 4, draw, index))
    beta = np.linspace(0.01, 0.2**0.5, 50) ** 2
    share = np.cumprod(1 - beta)
    for draw in range(2):
        point = np.asarray(noise(draw, 0))
        for step in range(49, -1, -1):
            predicted = np.asarray(whole_network(point, np.full(2, step)))
            point = (point - beta[step] / np.sqrt(1 - share[step]) * predicted) / np.sqrt(1 - beta[step])
            if step:
                point += np.sqrt(beta[step] * (1 - share[step - 1]) / (1 - share[step])) * noise(draw, 50 - step)
        assert np.abs(predicted).max() > 0.01
        np.testing.assert_allclose(fast[draw], point, atol=1e-3, rtol=1e-4)
