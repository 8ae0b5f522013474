"""Training the mixer's network."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from experiments.pretrain.examples import Examples
from procti_jax.filler.methods.mixer.forward import TIME_SCALES, Output, Weights, forward
from procti_jax.filler.methods.mixer.passes import NORMAL_SPREAD
from procti_jax.models.muon import muon

# The share of errors that should lie beyond each spread.
_TAIL = 0.05
_WIDTH_FLOOR = 0.2
_PAIR_LOSS_WEIGHT = 0.05
# This power of an error over its spread is near enough to a normal score, for tails like Laplace's.
_NORMALISING_POWER = 0.7
_LARGEST_SCORE = 3
_LARGEST_CORRELATION = 0.995
_TINY = 1e-8

# Without noise, a column's fixed descriptors would let the network recognise the tables that it was trained on.
_DESCRIPTOR_NOISE = 0.12
# The noise is drawn once, for this many batches, and each step takes a random stretch of it.
_NOISE_BATCHES = 8
_PAIRS = 1024
_WEIGHT_DECAY = 0.7
_LARGEST_GRADIENT_NORM = 1.0
# The learning rate rises for 100 steps or a fifth of training, and at last falls along a line from 1.3 times its peak.
_WARM_UP_STEPS = 100
_WARM_UP_PARTS = 5
_DECAY_START = 1.3


def loss(weights: Weights, batch: Examples) -> tuple[Array, Array]:
    """The objective, and the weighted absolute error of the median alone."""
    inputs = [part.reshape(-1, part.shape[-1]).astype(jnp.float32) for part in (batch.adjustments, batch.descriptors)]
    by_cell = forward(weights, *inputs)
    output = Output(*(part.reshape(-1, 2, *part.shape[1:]) for part in by_cell))
    median_loss = (jnp.abs(batch.shift - output.shift) * batch.weight).mean()

    error = jax.lax.stop_gradient(batch.shift - output.shift)
    beyond = jnp.stack([-error - output.below, error - output.above])
    # The pinball loss, relative to the interval's width so that a calm cell counts as much as a wild one.
    width = jax.lax.stop_gradient(output.below + output.above) + _WIDTH_FLOOR
    spread_loss = (jnp.maximum((1 - _TAIL) * beyond, -_TAIL * beyond) / width).sum(axis=0).mean()
    pair_loss = _pair_loss(output, error, jnp.asarray(batch.distance))
    return median_loss + spread_loss + _PAIR_LOSS_WEIGHT * pair_loss, median_loss


def _pair_loss(output: Output, error: Float[Array, "pair 2"], distance: Float[Array, " pair"]) -> Array:
    """The Gaussian copula's negative log likelihood of two errors in one gap."""
    spread = jax.lax.stop_gradient(jnp.where(error > 0, output.above, output.below))
    scores = NORMAL_SPREAD * jnp.sign(error) * jnp.abs(error / spread) ** _NORMALISING_POWER
    one, other = jnp.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE).T
    shared = jnp.sqrt(output.persistence.prod(axis=1) + _TINY)
    correlation = _LARGEST_CORRELATION * (shared * jnp.exp(-distance[:, None] / np.array(TIME_SCALES))).sum(axis=-1)
    determinant = 1 - correlation**2
    deviance = jnp.log(determinant) + (one**2 + other**2 - 2 * correlation * one * other) / determinant
    return (deviance * (distance > 0)).mean() / 2


def _optimiser() -> optax.GradientTransformation:
    direction = muon(lambda path: bool(re.fullmatch(r"input|expand\d|contract\d", path)))
    decay = optax.add_decayed_weights(_WEIGHT_DECAY, partial(jax.tree.map, lambda leaf: leaf.ndim == 2))
    return optax.chain(optax.clip_by_global_norm(_LARGEST_GRADIENT_NORM), direction, decay)


@partial(jax.jit, donate_argnums=(0, 1))
def _step(weights: Weights, state: Any, batch: Examples, rate: Array) -> tuple[Weights, Any, Array]:
    gradients, error = jax.grad(loss, has_aux=True)(weights, batch)
    changes, state = _optimiser().update(gradients, state, weights)
    return optax.apply_updates(weights, optax.tree.scale(-rate, changes)), state, error


def train(
    weights: Weights,
    examples: Examples,
    steps: int,
    learning_rate: float,
    seed: int,
    *,
    report: Callable[[Array], Any] = lambda error: None,
) -> Weights:
    """Return the new weights. `report` is given each step's error."""
    generator = np.random.default_rng(seed)
    noise_shape = _NOISE_BATCHES * _PAIRS, 1, examples.descriptors.shape[-1]
    noise = _DESCRIPTOR_NOISE * generator.standard_normal(noise_shape, np.float32)
    warm_up = min(_WARM_UP_STEPS, steps / _WARM_UP_PARTS)
    weights = jax.tree.map(jnp.array, weights)
    state = jax.jit(_optimiser().init)(weights)
    for step in range(steps):
        chosen = generator.integers(len(examples.distance), size=_PAIRS)
        batch = Examples(*(part.take(chosen, 0) for part in examples))
        start = generator.integers(len(noise) - _PAIRS)
        batch = batch._replace(descriptors=batch.descriptors + noise[start : start + _PAIRS])
        rate = learning_rate * min((step + 1) / warm_up, 1, _DECAY_START * (1 - step / steps))
        weights, state, error = _step(weights, state, batch, np.float32(rate))
        report(error)
    return jax.device_get(weights)
