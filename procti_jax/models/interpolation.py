"""Linear interpolation along time, within a window."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from procti_jax.data.gaps import gap_ends
from procti_jax.data.masks import Mask
from procti_jax.data.windows import Signal


class Gaps(NamedTuple):
    """Steps to the previous and to the next visible cell: 0 at a visible cell, infinite where there is none."""

    visible: Mask
    back: Signal
    ahead: Signal

    @classmethod
    def of(cls, visible: Mask) -> "Gaps":
        """Measure the gaps of a mask."""
        steps, (previous, following) = visible.shape[1], gap_ends(visible)
        position = jnp.arange(steps, dtype=jnp.float32)[:, None]
        back = jnp.where(previous < 0, jnp.inf, position - previous)
        return cls(visible, back, jnp.where(following == steps, jnp.inf, following - position))

    def interpolate(self, values: Signal) -> Signal:
        """Straight across gaps, level beyond the ends, and 0 for a feature with nothing visible."""
        share = jnp.where(jnp.isinf(self.back), 1, self.back / jnp.maximum(self.back + self.ahead, 1))
        return (1 - share) * carry(values, self.visible) + share * carry(values, self.visible, reverse=True)


def carry(values: Signal, visible: Mask, *, reverse: bool = False) -> Signal:
    """The latest visible value at each step. A scan, because a gather's gradient is a slow scatter."""

    def advance(latest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        latest = jnp.where(step[1], step[0], latest)
        return latest, latest

    start = jnp.zeros_like(values[:, 0])
    by_step = values.swapaxes(0, 1), visible.swapaxes(0, 1)
    return jax.lax.scan(advance, start, by_step, reverse=reverse)[1].swapaxes(0, 1)


def shift(signal: Float[Array, "window step width"], steps: int) -> Float[Array, "window step width"]:
    """The signal `steps` later (earlier if negative), with zeros moving in."""
    return jax.lax.pad(signal, jnp.zeros((), signal.dtype), [(0, 0, 0), (steps, -steps, 0), (0, 0, 0)])
