"""What the guide with a token for each cell reads of a window."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from procti_jax.data.masks import Mask
from procti_jax.data.windows import Signal
from procti_jax.models.interpolation import Gaps, carry, shift
from procti_jax.models.paper.baseline import Baseline

# A cell reads this many steps on either side directly, without attention.
_REACH = 2


class CellInputs(NamedTuple):
    """All but the level are in units of the straight line's usual error."""

    visible: Mask
    baseline: Baseline
    # The fill in z-units, with its tails drawn in.
    level: Signal
    # h of Equation 5.
    signals: Float[Array, "window step feature signal"]
    # The clock, and then any covariates.
    clock: Float[Array, "window step clock"]

    def stacked(self, window: int) -> Float[Array, "window step feature input"]:
        """Each cell's inputs, for a guide that was trained on windows of this length."""
        fill, seen = self.baseline.fill, self.visible.any(axis=1, keepdims=True)
        gaps = Gaps.of(self.visible)
        # The readings on either side, never the cell's own. Where one side has none, the other stands in.
        back, ahead = _beyond(gaps.back, 1), _beyond(gaps.ahead, -1)
        last, following = shift(carry(fill, self.visible), 1), shift(carry(fill, self.visible, reverse=True), -1)
        last = jnp.where(jnp.isfinite(back), last, jnp.where(jnp.isfinite(ahead), following, fill))
        following = jnp.where(jnp.isfinite(ahead), following, last)
        back, ahead = jnp.minimum(back, 2 * window), jnp.minimum(ahead, 2 * window)

        # How far a reading lies from the line between its neighbours is what it tells the other features.
        line = last + (following - last) * back / (back + ahead)
        surprise = jnp.where(self.visible, fill - line, 0)
        changes = (jnp.arcsinh(change / self.baseline.unit) for change in (surprise, fill - last, following - fill))
        local = jnp.pad(jnp.stack([self.visible, *changes], -1), ((0, 0), (_REACH, _REACH), (0, 0), (0, 0)))
        own = jnp.stack([self.level, self.baseline.shape], -1)
        distances = jnp.stack([jnp.log(back) / 2, jnp.log(ahead) / 2, jnp.broadcast_to(seen, fill.shape)], -1)
        nearby = (local[:, lag : lag + fill.shape[1]] for lag in range(2 * _REACH + 1))
        return jnp.concatenate([own, self.signals, distances, *nearby], -1)


def _beyond(distance: Signal, side: int) -> Signal:
    """From the distance to the nearest reading on one side, to that of the nearest but the cell itself."""
    moved = shift(distance + 1, side)
    return jnp.where(moved > 0, moved, jnp.inf)
