"""Standardising columns, after a power transform (a root) for those that are skewed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from procti_jax.filler.core.fitted_state import FittedState

PerColumn = Float[np.ndarray, "column 1"]
Grid = Float[np.ndarray, "column row"]
# Tried in this order, until the skewness is mild.
_POWERS = (1.0, 0.5, 0.25, 0.1)
_MILD_SKEWNESS = 1.0
_FEWEST_VALUES_FOR_A_ROOT = 20
# Rain is mostly zero, and no root makes that symmetric, so with this share of zeros the square root is the strongest.
_MANY_ZEROS = 0.2
# This share of the mean is added before the root, whose slope at zero is infinite.
_OFFSET_SHARE = 0.03
# Squares of anything larger would overflow float32 in the regressions.
_LARGEST = 1e4


class PowerScaler(NamedTuple):
    """A value in standard units is ((value + offset) ** power - mean) / deviation."""

    power: PerColumn
    offset: PerColumn
    mean: PerColumn
    deviation: PerColumn
    # Of the column in its own units, without the root.
    plain_mean: PerColumn
    plain_deviation: PerColumn

    @classmethod
    def fit(cls, values: Grid) -> "PowerScaler":
        """Choose each column's power, and measure its mean and deviation. Gaps are left out."""
        parameters = np.array([_fit_column(column[~np.isnan(column)]) for column in values])
        return cls(*parameters.T[:, :, None])

    @classmethod
    def kept_in(cls, state: FittedState, values: Grid) -> "PowerScaler":
        return cls(*state.get_or_fit("units", lambda: cls.fit(values)))

    @classmethod
    def identity(cls, columns: int) -> "PowerScaler":
        one, zero = np.ones((columns, 1)), np.zeros((columns, 1))
        return cls(power=one, offset=zero, mean=zero, deviation=one, plain_mean=zero, plain_deviation=one)

    def take(self, columns: np.ndarray | slice) -> "PowerScaler":
        return PowerScaler(*(part[columns] for part in self))

    def scale(self, values: Grid) -> Grid:
        """From the columns' own units to standard units."""
        transformed = np.array(values, np.float64)
        rooted = self.power[:, 0] < 1
        transformed[rooted] = np.maximum(transformed[rooted] + self.offset[rooted], 0) ** self.power[rooted]
        return np.clip((transformed - self.mean) / self.deviation, -_LARGEST, _LARGEST).astype(np.float32)

    def unscale(self, standard: Grid) -> Grid:
        values = standard * self.deviation + self.mean
        rooted = self.power[:, 0] < 1
        values[rooted] = np.maximum(values[rooted], 0) ** (1 / self.power[rooted]) - self.offset[rooted]
        return values

    def to_z_scores(self, standard: Grid) -> Grid:
        """From standard units to plain z-scores, in which sums and differences of columns still hold."""
        return ((self.unscale(standard) - self.plain_mean) / self.plain_deviation).astype(np.float32)

    def from_z_scores(self, z_scores: Grid) -> Grid:
        return self.scale(z_scores * self.plain_deviation + self.plain_mean)


def _mean_and_deviation(known: np.ndarray) -> tuple[float, float]:
    return float(known.mean()), float(known.std()) if np.ptp(known) > 0 else 1.0


def _allowed_powers(known: np.ndarray) -> tuple[float, ...]:
    if known.min() < 0 or len(known) < _FEWEST_VALUES_FOR_A_ROOT:
        return _POWERS[:1]
    return _POWERS[:2] if (known == 0).mean() > _MANY_ZEROS else _POWERS


def _fit_column(known: np.ndarray) -> tuple[float, ...]:
    """The fields of a PowerScaler, for one column."""
    if not len(known):
        return tuple(part.item() for part in PowerScaler.identity(1))
    known = known.astype(np.float64)
    plain_mean, plain_deviation = _mean_and_deviation(known)
    for power in _allowed_powers(known):
        offset = _OFFSET_SHARE * plain_mean if power < 1 else 0.0
        transformed = (known + offset) ** power
        mean, deviation = _mean_and_deviation(transformed)
        scores = (transformed - mean) / deviation
        if (scores * scores * scores).mean() < _MILD_SKEWNESS:
            break
    return power, offset, mean, deviation, plain_mean, plain_deviation
