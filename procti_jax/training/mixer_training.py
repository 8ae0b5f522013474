"""Training the mixer, from nothing or further on one table."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from procti_jax.model.mixer.arithmetic import TIME_SCALES, Verdict, Weights
from procti_jax.model.mixer.network import Mixer
from procti_jax.recipes.muon import muon
from procti_jax.training.mixer_lessons import Lessons

_TAIL = 0.05
# Without noise, a column's fixed cues would let the network recognise the tables that it was trained on.
_CUE_NOISE = 0.12
_WEIGHT_DECAY = 0.7


def initial_weights(moves: int, cues: int, seed: int) -> Weights:
    return jax.device_get(Mixer().init(jax.random.key(seed), jnp.zeros((1, moves)), jnp.zeros((1, cues)))["params"])


def _pair_loss(verdict: Verdict, error: Float[Array, "pair 2"], distance: Float[Array, " pair"]) -> Array:
    """The Gaussian copula's negative log likelihood of two errors in one gap."""
    spread = jax.lax.stop_gradient(jnp.where(error > 0, verdict.above, verdict.below))
    # Near enough to normal scores, for errors with tails like Laplace's.
    one, other = jnp.clip(1.645 * jnp.sign(error) * jnp.abs(error / spread) ** 0.7, -3, 3).T
    shared = jnp.sqrt(verdict.persistence.prod(axis=1) + 1e-8)
    correlation = 0.995 * (shared * jnp.exp(-distance[:, None] / np.array(TIME_SCALES))).sum(axis=-1)
    free = 1 - correlation**2
    surprise = jnp.log(free) + (one**2 + other**2 - 2 * correlation * one * other) / free
    return (surprise * (distance > 0)).mean() / 2


def loss(weights: Weights, batch: Lessons) -> tuple[Array, Array]:
    """The objective, and the error of the median alone."""
    moves, cues = (part.reshape(-1, part.shape[-1]).astype(jnp.float32) for part in batch[:2])
    flat: Any = Mixer().apply({"params": weights}, moves, cues)
    verdict = Verdict(*(part.reshape(-1, 2, *part.shape[1:]) for part in flat))
    median_loss = (jnp.abs(batch.shift - verdict.shift) * batch.weight).mean()
    error = jax.lax.stop_gradient(batch.shift - verdict.shift)
    beyond = jnp.stack([-error - verdict.below, error - verdict.above])
    # Relative to the interval's width, so that a calm cell's interval counts as much as a wild one's.
    width = jax.lax.stop_gradient(verdict.below + verdict.above) + 0.2
    spread_loss = (jnp.maximum((1 - _TAIL) * beyond, -_TAIL * beyond) / width).sum(axis=0).mean()
    return median_loss + spread_loss + 0.05 * _pair_loss(verdict, error, jnp.asarray(batch.distance)), median_loss


def _optimiser(weight_decay: float) -> optax.GradientTransformation:
    hidden = muon(lambda path: bool(re.fullmatch(r"input|expand\d|contract\d", path)))
    decay = optax.add_decayed_weights(weight_decay, partial(jax.tree.map, lambda leaf: leaf.ndim == 2))
    return optax.chain(optax.clip_by_global_norm(1.0), hidden, decay)


@partial(jax.jit, static_argnums=0, donate_argnums=(1, 2))
def _step(weight_decay: float, weights: Weights, state: Any, batch: Lessons, rate: Array) -> tuple[Weights, Any, Array]:
    gradients, error = jax.grad(loss, has_aux=True)(weights, batch)
    changes, state = _optimiser(weight_decay).update(gradients, state, weights)
    return optax.apply_updates(weights, optax.tree.scale(-rate, changes)), state, error


def train(
    weights: Weights,
    lessons: Lessons,
    steps: int,
    learning_rate: float,
    seed: int,
    *,
    pairs: int = 1024,
    weight_decay: float = _WEIGHT_DECAY,
    report: Callable[[Array], Any] = lambda error: None,
) -> Weights:
    generator = np.random.default_rng(seed)
    noise = _CUE_NOISE * generator.standard_normal((8 * pairs, 1, lessons.cues.shape[-1]), np.float32)
    weights = jax.tree.map(jnp.array, weights)
    state = jax.jit(_optimiser(weight_decay).init)(weights)
    for step in range(steps):
        chosen = generator.integers(len(lessons.distance), size=pairs)
        batch, start = Lessons(*(part.take(chosen, 0) for part in lessons)), generator.integers(7 * pairs)
        batch = batch._replace(cues=batch.cues + noise[start : start + pairs])
        rate = learning_rate * min((step + 1) / min(100, steps / 5), 1, 1.3 * (1 - step / steps))
        weights, state, error = _step(weight_decay, weights, state, batch, np.float32(rate))
        report(error)
    return jax.device_get(weights)
