"""A CPU and an accelerator compute the same thing, each in its own form."""

import jax
import numpy as np
import pytest
from builders import random_windows, tiny_config

from procti_jax import nn
from procti_jax.models.layers import dropped
from procti_jax.models.paper import attention, blocks
from procti_jax.models.registry import make_recipe


@pytest.fixture(params=["cpu", "cuda"])
def platform(request, monkeypatch):
    pretend(monkeypatch, request.param)


def pretend(monkeypatch, platform):
    """Take that platform's forms here, and pieces small enough that there are several."""
    monkeypatch.setattr(
        "jax.lax.platform_dependent", lambda *inputs, default, **forms: forms.get(platform, default)(*inputs)
    )
    monkeypatch.setattr("procti_jax.models.paper.batching.cores", lambda: 1)
    monkeypatch.setattr("procti_jax.models.paper.batching._MOST_SAMPLING_BYTES", 130_000)
    monkeypatch.setattr(attention, "_CACHED_ENTRIES", 100)


def normal(*shapes):
    generator = np.random.default_rng(0)
    return [generator.standard_normal(shape, "f") for shape in shapes]


def shaken(weights):
    """Random throughout, since the last layer starts at zero."""
    leaves, structure = jax.tree.flatten(weights)
    return structure.unflatten(0.3 * leaf for leaf in normal(*(leaf.shape for leaf in leaves)))


@pytest.mark.usefixtures("platform")
@pytest.mark.parametrize(("batch", "seed"), [((3, 2), np.uint32([5, 7])), ((), None)])
def test_attention_and_its_gradient_are_those_of_the_formula(batch, seed):
    *inputs, slope = normal((3, 2, 8, 4), (*batch, 6, 4), (*batch, 6, 5), (3, 2, 8, 5))

    def formula(query, key, value, seed):
        weights = jax.nn.softmax(query @ key.mT)
        return (weights if seed is None else dropped(weights, seed)) @ value

    def results(attend):
        mixed, backward = jax.vjp(lambda *inputs: attend(*inputs, seed), *inputs)
        return mixed, *backward(slope)

    for found, expected in zip(
        *(jax.jit(results, static_argnums=0)(one) for one in (attention.attend, formula)), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.usefixtures("platform")
@pytest.mark.parametrize("slots", [2, 5])
def test_feature_attention_and_its_map_are_attention_to_the_slots(slots):
    layer, (cells, guide) = blocks.FeatureAttention(8, 2, 3, slots, "float32"), normal(*[(2, 3, 4, 8)] * 2)
    weights = shaken(jax.eval_shape(layer.init, jax.random.key(0), cells, guide, None))
    params, values = weights["params"], cells.reshape(2, 3, 4, 2, 4)
    query, key = ((guide @ params[name]["kernel"]).reshape(values.shape) for name in ("query", "key"))
    odds = np.exp(np.einsum("wfshd,wgshd,gm->wfshm", query, key, params["key_slots"]) / 2)
    expected = np.einsum("wfshm,gm,wgshd->wfshd", odds / odds.sum(-1, keepdims=True), params["value_slots"], values)

    @jax.jit
    def results(weights):
        bound = layer.bind(weights)
        return bound.mix(guide, values), bound(cells, guide, None), bound(cells, guide, bound.attention_map(guide))

    mixed, without_map, with_map = results(weights)
    np.testing.assert_allclose(mixed, expected, atol=1e-5)
    np.testing.assert_allclose(with_map, without_map, atol=1e-4)


def test_the_loss_with_its_dropout_the_gradients_and_the_draws_are_the_same(monkeypatch):
    model, windows, key = make_recipe(tiny_config(), 4).network, random_windows(3, 16, 4)[1], jax.random.key(1)
    variables = nn.init(model, key, windows)
    params = shaken(variables["params"])

    def results(platform):
        def compute(params):
            gradient = jax.value_and_grad(
                lambda params: nn.loss(model, variables | {"params": params}, key, windows)[0]
            )
            return gradient(params), nn.sample.__wrapped__(
                model, variables | {"params": params}, key, windows, draws=4, steps=3
            )

        pretend(monkeypatch, platform)
        return jax.tree.leaves(jax.jit(compute)(params))

    for on_cpu, on_gpu in zip(results("cpu"), results("cuda"), strict=True):
        np.testing.assert_allclose(on_cpu, on_gpu, rtol=1e-3, atol=1e-5)
