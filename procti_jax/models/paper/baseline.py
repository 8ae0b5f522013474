"""A simple fill for the diffusion to start from, so that the network learns only what that fill gets wrong."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from procti_jax.data import masks
from procti_jax.data.windows import Signal, Windows
from procti_jax.models.interpolation import Gaps
from procti_jax.models.layers import EXACT

# The errors are measured on gaps of this share, and one unit is this many mean errors.
_MEASURED_RATE, _UNIT_OVER_ERROR = 0.3, 1.5
# A feature with fewer hidden cells than this to measure on gets the usual unit.
_FEWEST_CELLS, _USUAL_UNIT, _SMALLEST_UNIT = 10, 0.5, 1e-3
# The ridge of the regression: a floor, and a part that fades as a feature is seen in more windows.
_RIDGE, _RIDGE_WINDOWS = 1e-4, 1.0
# A regression that explains the first share of the variance stays within the training data's range. The second is free.
_WEAK_FIT, _STRONG_FIT = 0.5, 0.9
_FURTHEST_READING, _HIGHEST_LEVEL = 50, 3.0


class Statistics(NamedTuple):
    """What the baseline learns from the training data, before the network is trained."""

    # The usual error of linear interpolation.
    unit: Float[Array, " feature"]
    covariance: Float[Array, "feature feature"]

    @classmethod
    def neutral(cls, features: int) -> "Statistics":
        """Those of unrelated features."""
        return cls(jnp.full(features, _USUAL_UNIT), jnp.eye(features))

    @classmethod
    def fit(cls, windows: Windows) -> "Statistics":
        """Measure them on some windows."""
        keep = masks.markov(jax.random.key(0), windows.values.shape, _MEASURED_RATE)
        shown = windows.hide(keep)
        scored = windows.targets(keep) & shown.visible.any(axis=1, keepdims=True)
        errors = jnp.abs(windows.values - Gaps.of(jnp.asarray(shown.visible)).interpolate(jnp.asarray(shown.values)))
        cells = scored.sum(axis=(0, 1))
        unit = _UNIT_OVER_ERROR * jnp.sum(errors, axis=(0, 1), where=scored) / jnp.maximum(cells, 1)

        seen = windows.visible.any(axis=1)
        lines = Gaps.of(jnp.asarray(windows.visible)).interpolate(jnp.asarray(windows.values))
        lines, rows = lines * windows.scorable[..., None], seen.T @ windows.scorable.sum(axis=1).astype(jnp.float32)
        # Scaled on both sides, which keeps the matrix positive definite where features are seen in different windows.
        lines /= jnp.sqrt(jnp.maximum(rows, 1))
        ridge = _RIDGE + _RIDGE_WINDOWS * (1 / (1 + seen.sum(axis=0)) - 1 / (1 + len(lines)))
        covariance = jnp.einsum("wsf,wsg->fg", lines, lines, precision=EXACT) + jnp.diag(ridge)
        return cls(jnp.where(cells < _FEWEST_CELLS, _USUAL_UNIT, jnp.maximum(unit, _SMALLEST_UNIT)), covariance)


def range_of(windows: Windows) -> Float[Array, "2 feature"]:
    """Each feature's lowest and highest value."""
    return jnp.stack([end(windows.values, (0, 1), where=windows.visible, initial=0) for end in (jnp.min, jnp.max)])


class Baseline(NamedTuple):
    """What is diffused is (x - fill) / unit."""

    fill: Signal
    unit: Float[Array, "window 1 feature"]

    @classmethod
    def of(cls, shown: Windows, statistics: Statistics) -> "Baseline":
        """Linear interpolation. A feature with nothing visible is regressed on the lines of the others."""
        visible = jnp.asarray(shown.visible)
        gaps, seen = Gaps.of(visible), visible.any(axis=1, keepdims=True)
        line, covariance = gaps.interpolate(jnp.asarray(shown.values)), statistics.covariance
        among_seen = jnp.where(seen & seen.mT, covariance, jnp.eye(len(covariance)))
        weights = jnp.linalg.solve(among_seen, covariance * seen.mT)
        variance = covariance.diagonal() - jnp.sum(weights * covariance, axis=1, keepdims=True)
        fill = jnp.where(seen, line, jnp.matmul(line, weights, precision=EXACT))
        unit = jnp.where(seen, statistics.unit, jnp.sqrt(jnp.maximum(variance, _SMALLEST_UNIT**2)))
        return cls(fill, unit)

    def restrained(
        self, centre: Signal, visible: masks.Mask, statistics: Statistics, ends: Float[Array, "2 feature"]
    ) -> Signal:
        """For a feature with nothing visible. Where the others drift, a weak regression on them runs far astray."""
        explained = 1 - self.unit**2 / statistics.covariance.diagonal()
        doubt = jnp.clip((_STRONG_FIT - explained) / (_STRONG_FIT - _WEAK_FIT), 0, 1)
        return centre + jnp.where(visible.any(axis=1, keepdims=True), 0, doubt) * (jnp.clip(centre, *ends) - centre)

    def diffused(self, values: Signal) -> Signal:
        """From z-units to what is diffused."""
        return (values - self.fill) / self.unit

    def restored(self, diffused: Float[Array, "*draws window step feature"]) -> Array:
        """The inverse of `diffused`."""
        return self.fill + self.unit * diffused

    def level(self, offset: Float[Array, "window 1 feature"] | float = 0.0) -> Signal:
        """The fill, with its tails drawn in."""
        return _HIGHEST_LEVEL * jnp.tanh((self.fill + offset) / _HIGHEST_LEVEL)

    def hints(self, visible: masks.Mask) -> Float[Array, "window step feature 3"]:
        """For each cell: whether it is visible, its level, and how far the nearest reading is."""
        gaps = Gaps.of(visible)
        distance = jnp.log1p(jnp.minimum(jnp.minimum(gaps.back, gaps.ahead), _FURTHEST_READING)) / 2
        return jnp.stack([visible, self.level(), distance], -1)

    @property
    def shape(self) -> Signal:
        """The fill without its level, in units and with its tails drawn in. The network reads this in place of X^C."""
        return jnp.arcsinh((self.fill - self.fill.mean(axis=1, keepdims=True)) / (2 * self.unit))
