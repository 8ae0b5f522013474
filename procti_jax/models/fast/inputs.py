"""What the `fast` conditioner reads off a window before any learned layer."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from procti_jax.data.windows import Signal
from procti_jax.models import frequency
from procti_jax.models.fast.gaussian import Gaussian
from procti_jax.models.interpolation import Gaps

FeatureSummary = Float[Array, "window 1 feature"]
_FLOOR = 0.02
_BANDS = 4


class WindowScale(NamedTuple):
    """A window's own origin and units. Working in them is what survives levels never seen in training."""

    level: FeatureSummary
    spread: FeatureSummary
    # The typical size of a change from one step to the next.
    roughness: FeatureSummary

    @classmethod
    def of(cls, filled: Signal, gaps: Gaps, uncertainty: FeatureSummary) -> "WindowScale":
        """`uncertainty` is the variance that is left in a feature with nothing visible."""
        spread = jnp.sqrt(filled.var(axis=1, keepdims=True) + _FLOOR**2 + uncertainty)
        pairs = gaps.visible[:, 1:] & gaps.visible[:, :-1]
        changes = (jnp.abs(jnp.diff(filled, axis=1)) * pairs).sum(axis=1, keepdims=True)
        roughness = (changes + spread) / (pairs.sum(axis=1, keepdims=True) + 3)
        # With nothing visible, a feature errs by about its uncertainty, however much its fill moves.
        roughness = jnp.where(uncertainty > 0, jnp.sqrt(uncertainty) / 4 + spread / 50, roughness)
        return cls(filled.mean(axis=1, keepdims=True), spread, roughness)

    def standardise(self, signal: Signal) -> Signal:
        """From z-units to the window's own."""
        return (signal - self.level) / self.spread


def borrowed_roughness(scale: WindowScale, gaps: Gaps, prior: Gaussian) -> FeatureSummary:
    """For a feature with nothing visible, the log of how much rougher than usual its predictors are; else 0."""
    roots = jnp.sqrt(jnp.diag(prior.precision))
    dependence = (prior.precision / jnp.outer(roots, roots)) ** 2 * (1 - np.eye(len(roots), dtype=np.float32))
    present = gaps.visible.any(axis=1, keepdims=True)
    excess = jnp.clip(jnp.log(scale.roughness / prior.usual_step), -3, 3)
    return jnp.where(present, 0, (present * excess) @ dependence / (present.astype(jnp.float32) @ dependence + 0.02))


def compress(signal: Array) -> Array:
    """Linear near zero and a square root far out, like asinh but cheaper."""
    return signal / jnp.sqrt(jnp.sqrt(1 + signal**2))


def saturate(level: Array) -> Array:
    """Bounded, so that a level far outside the training range looks like one at its edge."""
    return 2 * jnp.tanh(level / 2)


def slope(signal: Signal) -> Signal:
    """The change from each step to the next; 0 at the first."""
    return jnp.diff(signal, axis=1, prepend=signal[:, :1])


def log_distances(gaps: Gaps) -> tuple[Signal, Signal]:
    """The logs of the distances back and ahead to a visible cell."""
    furthest = gaps.visible.shape[1]
    return jnp.log1p(jnp.minimum(gaps.back, furthest)) / 2, jnp.log1p(jnp.minimum(gaps.ahead, furthest)) / 2


def band_shares(spectrum: frequency.Spectrum) -> list[FeatureSummary]:
    """How each feature's power divides among bands of equal width on a log scale."""
    power = spectrum.power[:, 1:]
    band = (_BANDS * np.log(np.arange(1, power.shape[1] + 1)) / np.log(power.shape[1] + 1)).astype(int)
    total = power.sum(axis=1, keepdims=True) + 1e-3
    return [jnp.sqrt((power * (band == b)[:, None]).sum(axis=1, keepdims=True) / total) for b in range(_BANDS)]


def seasonal_mean(standardised: Signal, gaps: Gaps) -> Signal:
    """Each cell as the mean of its feature's visible cells, at the lags where the whole window repeats."""
    steps = standardised.shape[1]
    changes = slope(standardised)
    changes /= jnp.sqrt((changes**2).mean(axis=1, keepdims=True) + 1e-4)
    both = jnp.concatenate([standardised, changes], axis=-1)
    power = frequency.analyse(jnp.pad(both, ((0, 0), (0, steps), (0, 0)))).power.sum(axis=-1)
    lags = np.arange(steps)
    waves = np.cos(np.pi * np.outer(np.arange(steps + 1), lags) / steps) / (steps - 0.75 * lags)
    correlation = power @ waves.astype(np.float32)
    weights = jnp.exp(12 * correlation / (correlation[:, :1] + 1e-6) - 12) * (lags >= steps // 8)
    kernel = weights[:, np.abs(np.subtract.outer(lags, lags))]
    return _average(kernel, standardised, gaps, 1e-2 * weights.sum(axis=1)[:, None, None] + 1e-12)


def local_mean(standardised: Signal, gaps: Gaps) -> Signal:
    """The nearby visible cells' mean, which beats a straight line between two of them when they are noisy."""
    steps = np.arange(standardised.shape[1], dtype=np.float32)
    return _average(jnp.asarray((1 + np.abs(np.subtract.outer(steps, steps))) ** -1.5), standardised, gaps, 1e-3)


def _average(
    kernel: Float[Array, "*window step step"], signal: Signal, gaps: Gaps, uncertainty: Array | float
) -> Signal:
    seen = gaps.visible.astype(jnp.float32)
    totals, counts = jnp.split(kernel @ jnp.concatenate([signal * seen, seen], axis=-1), 2, axis=-1)
    return totals / (counts + uncertainty)
