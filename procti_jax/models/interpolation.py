"""Linear interpolation along time, within a window."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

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
        return cls(visible, _distance(visible, reverse=False), _distance(visible, reverse=True))

    def interpolate(self, values: Signal) -> Signal:
        """Straight across gaps, level beyond the ends, and 0 for a feature with nothing visible."""
        share = jnp.where(jnp.isinf(self.back), 1, self.back / jnp.maximum(self.back + self.ahead, 1))
        return (1 - share) * carry(values, self.visible) + share * carry(values, self.visible, reverse=True)


def _position(steps: int, reverse: bool) -> Float[Array, "step 1"]:
    return (-1 if reverse else 1) * jnp.arange(steps, dtype=jnp.float32)[:, None]


def _latest(visible: Mask, reverse: bool) -> Signal:
    """A running maximum, since a loop over the steps would be several kernels for each of them."""
    return jax.lax.cummax(jnp.where(visible, _position(visible.shape[1], reverse), -jnp.inf), 1, reverse)


def _distance(visible: Mask, reverse: bool) -> Signal:
    return _position(visible.shape[1], reverse) - _latest(visible, reverse)


def carry(values: Signal, visible: Mask, *, reverse: bool = False) -> Signal:
    """The latest visible value at each step, or 0 before the first."""
    step = jnp.minimum(jnp.abs(_latest(visible, reverse)), visible.shape[1]).astype(jnp.int32)
    return jnp.take_along_axis(values, step, axis=1, mode="fill", fill_value=0)


def shift(signal: Float[Array, "window step width"], steps: int) -> Float[Array, "window step width"]:
    """The signal `steps` later (earlier if negative), with zeros moving in."""
    return jax.lax.pad(signal, jnp.zeros((), signal.dtype), [(0, 0, 0), (steps, -steps, 0), (0, 0, 0)])
