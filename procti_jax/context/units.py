"""From a column's own units to standard ones and back, under a root where the column is skewed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

PerColumn = Float[np.ndarray, "column 1"]
Grid = Float[np.ndarray, "column row"]
_POWERS = (1.0, 0.5, 0.25, 0.1)
_MILD_SKEW = 1.0
# Squares of anything larger would overflow float32 in the regressions.
_LARGEST = 1e4


class Units(NamedTuple):
    power: PerColumn
    offset: PerColumn
    mean: PerColumn
    deviation: PerColumn
    # In the column's own units.
    plain_mean: PerColumn
    plain_deviation: PerColumn

    @classmethod
    def fit(cls, values: Grid) -> "Units":
        figures = np.array([_of_column(column[~np.isnan(column)]) for column in values])
        return cls(*figures.T[:, :, None])

    @classmethod
    def plain(cls, columns: int) -> "Units":
        one, zero = np.ones((columns, 1)), np.zeros((columns, 1))
        return cls(one, zero, zero, one, zero, one)

    def take(self, columns: np.ndarray | slice) -> "Units":
        return Units(*(part[columns] for part in self))

    def standard(self, values: Grid) -> Grid:
        rooted, bent = np.array(values, np.float64), self.power[:, 0] < 1
        rooted[bent] = np.maximum(rooted[bent] + self.offset[bent], 0) ** self.power[bent]
        return np.clip((rooted - self.mean) / self.deviation, -_LARGEST, _LARGEST).astype(np.float32)

    def own(self, standard: Grid) -> Grid:
        values, bent = standard * self.deviation + self.mean, self.power[:, 0] < 1
        values[bent] = np.maximum(values[bent], 0) ** (1 / self.power[bent]) - self.offset[bent]
        return values

    def straight(self, standard: Grid) -> Grid:
        """Standardised without the root, so that sums and differences of columns hold."""
        return ((self.own(standard) - self.plain_mean) / self.plain_deviation).astype(np.float32)

    def from_straight(self, straight: Grid) -> Grid:
        return self.standard(straight * self.plain_deviation + self.plain_mean)


def _centre_and_spread(known: np.ndarray) -> tuple[float, float]:
    return float(known.mean()), float(known.std()) if np.ptp(known) > 0 else 1.0


def _of_column(known: np.ndarray) -> tuple[float, ...]:
    if not len(known):
        return 1, 0, 0, 1, 0, 1
    known = known.astype(np.float64)
    plain = _centre_and_spread(known)
    # Rain is mostly zero, and no root makes that symmetric.
    powers = _POWERS[: 1 if known.min() < 0 or len(known) < 20 else 2 if (known == 0).mean() > 0.2 else None]
    for power in powers:
        offset = 0.03 * plain[0] if power < 1 else 0.0
        rooted = (known + offset) ** power
        mean, deviation = _centre_and_spread(rooted)
        scores = (rooted - mean) / deviation
        if (scores * scores * scores).mean() < _MILD_SKEW:
            break
    return power, offset, mean, deviation, *plain
