"""Training in pieces computes what the whole maps do."""

import jax
import numpy as np
import pytest
from builders import random_windows, tiny_config

from procti_jax.models.paper import pieces
from procti_jax.models.registry import make_recipe


@pytest.mark.parametrize("training", [True, False])
def test_pieces_give_the_loss_dropout_and_gradients_of_the_whole_batch(training, monkeypatch):
    monkeypatch.setattr(pieces, "_CACHED_ENTRIES", 100)
    recipe, (series, windows) = make_recipe(tiny_config(), 4), random_windows(3, 16, 4)
    variables, generator = recipe.initialise(jax.random.key(0), series), np.random.default_rng(0)
    # Random throughout, since the last layer starts at zero.
    params = jax.tree.map(
        lambda leaf: leaf + 0.2 * generator.standard_normal(leaf.shape, "f"), jax.device_get(variables["params"])
    )

    def results(in_pieces):
        def loss(params):
            return recipe.loss(variables | {"params": params}, jax.random.key(1), windows, training).objective

        monkeypatch.setattr("procti_jax.models.paper.recipe._pieces_pay", lambda _: in_pieces)
        return jax.tree.leaves(jax.jit(jax.value_and_grad(loss) if training else loss)(params))

    for ours, expected in zip(results(True), results(False), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(("count", "entries", "size"), [(4224, 128, 704), (1009, 128, 1), (7, 3, 7), (4, 10**6, 1)])
def test_pieces_are_equal_and_fit(count, entries, size):
    assert pieces.piece_size(count, entries) == size
