"""For each of the most often measured features, a small network that estimates it from the rest of its window.

They also read which features were measured and how often, which in sparse records says much. They are fitted before
training, on single rows of many windows: a batch of whole windows holds too few patients to learn a level from.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn
from jaxtyping import Array, Float, PRNGKeyArray

from procti_jax.data import masks
from procti_jax.data.windows import Signal, Windows
from procti_jax.models.fast.inputs import local_mean
from procti_jax.models.interpolation import Gaps
from procti_jax.models.layers import EXACT

Descriptors = Float[Array, "*row feature descriptor"]
_HIDDEN = 32
_ROUNDS = 128
_WINDOWS_PER_ROUND = 256
_STEPS_PER_ROUND = 12
_MASKED_SHARE = 0.3


class Networks(nn.Module):
    """One for each chosen feature, all in one product. None sees its own feature."""

    @nn.compact
    def __call__(self, descriptors: Descriptors, chosen: Float[Array, "feature chosen"]) -> Float[Array, "*row chosen"]:
        (features, width), count = descriptors.shape[-2:], chosen.shape[1]
        normal, zeros = nn.initializers.normal, nn.initializers.zeros
        first = self.param("first", normal(0.5 * (features * width) ** -0.5), (features, width, count, _HIDDEN))
        second = self.param("second", normal(_HIDDEN**-0.5), (count, _HIDDEN, _HIDDEN))
        first_bias, second_bias, readout = self.param("units", zeros, (3, count, _HIDDEN))
        units = jnp.tensordot(descriptors, first * (1 - chosen[:, None, :, None]), 2) + first_bias
        units += nn.silu(jnp.einsum("...ch,chg->...cg", nn.silu(units), second) + second_bias)
        return (units * readout).sum(axis=-1) + self.param("level", zeros, (count,))


class StandIns(NamedTuple):
    """The fitted networks. The field names are keys of the saved format."""

    params: Any
    # One-hot columns.
    chosen: Float[Array, "feature chosen"]
    usual: Float[Array, "feature descriptor"]

    def estimate(self, values: Signal, gaps: Gaps) -> Signal:
        """0 for the features that have no stand-in."""
        estimates: Any = Networks().apply({"params": self.params}, _descriptors(values, gaps) - self.usual, self.chosen)
        return jnp.matmul(estimates, self.chosen.T, precision=EXACT)

    @property
    def covered(self) -> Array:
        """True for the features that have a network."""
        return self.chosen.any(axis=1)


def _descriptors(values: Signal, gaps: Gaps) -> Descriptors:
    """A feature is described by its own cells alone, so that no network meets its feature in another's fill."""
    # Bounded, so that one mistyped reading does not carry the estimate off.
    values = jnp.where(gaps.visible, 6 * jnp.tanh(values / 6), 0)
    counts = gaps.visible.sum(axis=1, keepdims=True)
    rows = gaps.visible.any(axis=2, keepdims=True).sum(axis=1, keepdims=True)
    mean = values.sum(axis=1, keepdims=True) / jnp.maximum(counts, 1)
    spread = jnp.sum(jnp.abs(values - mean), axis=1, keepdims=True, where=gaps.visible) / (counts + 1)
    closeness = 1 / (1 + jnp.minimum(gaps.back, gaps.ahead))
    per_cell = [values, gaps.interpolate(values), local_mean(values, gaps), closeness]
    per_window = [mean, 2 * spread, 2 * jnp.sqrt(counts / (rows + 1))]
    return jnp.stack(jnp.broadcast_arrays(*per_cell, *per_window), axis=-1)


def _most_varying(windows: Windows, count: int) -> Float[Array, "feature chosen"]:
    """By the cells that differ from their window's mean: a patient's age is in every row, and needs no stand-in."""
    cells = np.ma.masked_array(windows.values, ~np.asarray(windows.visible))
    varying_cells = (np.abs(cells - cells.mean(axis=1, keepdims=True)) > 1e-4).filled(False).sum((0, 1))
    return jnp.eye(len(varying_cells))[:, np.argsort(-varying_cells, kind="stable")[:count]]


def fit(key: PRNGKeyArray, crop: Callable[[int], Windows], count: int) -> StandIns:
    """`crop(n)` gives n new windows of the training data."""
    sample, (weights_key, *round_keys) = crop(_WINDOWS_PER_ROUND), jax.random.split(key, 1 + _ROUNDS)
    usual = jax.jit(_descriptors)(sample.values, Gaps.of(jnp.asarray(sample.visible))).mean((0, 1))
    chosen = _most_varying(sample, count)
    optimiser = optax.adamw(optax.linear_schedule(5e-3, 0, _ROUNDS * _STEPS_PER_ROUND), weight_decay=0.5)

    def error(params: Any, descriptors: Descriptors, truth: Array, known: Array) -> Array:
        estimates: Any = Networks().apply({"params": params}, descriptors - usual, chosen)
        return jnp.mean(jnp.abs(estimates - jnp.matmul(truth, chosen, precision=EXACT)) * (known @ chosen))

    def step(state: tuple[Any, Any], rows: tuple[Array, ...]) -> tuple[tuple[Any, Any], None]:
        params, moments = state
        updates, moments = optimiser.update(jax.grad(error)(params, *rows), moments, params)
        return (optax.apply_updates(params, updates), moments), None

    @jax.jit
    def learn(state: tuple[Any, Any], key: PRNGKeyArray, windows: Windows) -> tuple[Any, Any]:
        mask_key, share_key, row_key = jax.random.split(key, 3)
        masked = jax.random.bernoulli(share_key, _MASKED_SHARE, (_WINDOWS_PER_ROUND, 1, 1))
        shown = windows.hide(masks.varied(mask_key, windows.values.shape) | ~masked)
        descriptors = _descriptors(jnp.asarray(shown.values), Gaps.of(jnp.asarray(shown.visible)))
        # Every step takes one row from each window.
        odds = jnp.where(windows.scorable, 0.0, -1e9)
        rows = jnp.arange(len(odds)), jax.random.categorical(row_key, odds, shape=(_STEPS_PER_ROUND, len(odds)))
        known = windows.visible & windows.scorable[..., None]
        return jax.lax.scan(step, state, (descriptors[rows], windows.values[rows], known[rows]))[0]

    params = Networks().init(weights_key, usual, chosen)["params"]
    state = params, optimiser.init(params)
    for round_key in round_keys:
        state = learn(state, round_key, crop(_WINDOWS_PER_ROUND))
    return StandIns(state[0], chosen, usual)
