"""The paper's model against PyTorch's numbers, and its fast sampler against a plain one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import random_windows, tiny_config
from flax import traverse_util

from procti_jax import make_config
from procti_jax.data.windows import Windows
from procti_jax.models.noise import row_noise
from procti_jax.models.registry import make_recipe


@pytest.fixture(scope="module")
def case(reference):
    arrays = dict(np.load(reference("model_case.npz")))
    config = make_config()
    config.model.update(encoder_width=8, encoder_layers=2, width=16, blocks=2, heads=2, slots=5, dominant_bins=4)
    config.model.update(time_embedding=8, feature_embedding=4, prototypes=6, prototype_width=8, prototype_heads=2)
    flat = {}
    for key, value in arrays.items():
        if key.startswith("weights/"):
            name = key.removeprefix("weights/").replace("prototypes/alpha", "strength")
            name = re.sub(r"^block(\d)", r"block_\1", name.replace("prototypes/", "retriever/"))
            flat[("batch_stats/" if name.endswith(("/mean", "/var")) else "params/") + name] = jnp.asarray(value)
    network = make_recipe(config, 3).network.bind(traverse_util.unflatten_dict(flat, sep="/"))
    windows = Windows(arrays["values"], arrays["visible"], np.zeros((2, 24, 1)), np.ones((2, 24), bool))
    return arrays, network, network.condition(windows)


def test_filters_and_retrieval_match_pytorch(case):
    expected, _, context = case
    found = {"high": context.high, "dominant": context.dominant}
    found |= {"attention": context.retrieval.weights, "regime": context.retrieval.regime}
    for name, value in found.items():
        np.testing.assert_allclose(value, expected[name], atol=1e-4, rtol=0, err_msg=name)


def test_predicted_noise_matches_pytorch(case):
    expected, network, context = case
    found = network.denoise(context, expected["noisy"], jnp.asarray(expected["step"]))
    print("largest difference:", np.abs(found - expected["predicted_noise"]).max())
    np.testing.assert_allclose(found, expected["predicted_noise"], atol=1e-4, rtol=0)


def test_whole_chain_matches_pytorch(case):
    expected, network, context = case
    maps, noise = network.attention_maps(context), jnp.asarray(expected["sampler_noise"])
    module, variables = network.unbind()
    found = module.schedule.sample(
        lambda noisy, step: module.apply(variables, context, noisy, step, maps, method="denoise"),
        lambda index: noise[index],
    )
    hidden = ~expected["visible"]
    print("largest difference:", np.abs(found - expected["sample"])[hidden].max())
    np.testing.assert_allclose(found[hidden], expected["sample"][hidden], atol=1e-3, rtol=0)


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
