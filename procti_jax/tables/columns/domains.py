"""The values that a column may take: its bounds and its precision."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, "*cells"]
# A few long decimals among short ones are somebody's earlier averaging, not the sensor's precision.
_TYPICAL_SHARE = 0.8


def decimals_of(values: Values) -> int:
    distinct = np.unique(values[np.isfinite(values)])
    if (distinct == np.round(distinct)).all():
        return 0
    distinct = distinct[:: max(1, len(distinct) // 5000)]
    single = (distinct.astype(np.float32) == distinct).all()
    tolerance = (1e-7 if single else 1e-12) * np.abs(distinct)
    for decimals in range(1, 40):
        if (np.abs(np.round(distinct, decimals) - distinct) <= tolerance).mean() >= _TYPICAL_SHARE:
            return decimals
    return 40


class Domain(NamedTuple):
    low: float
    high: float
    decimals: int

    @classmethod
    def of(cls, values: Values) -> "Domain":
        """A column that was never negative stays so, and whole numbers stay whole."""
        return cls(-math.inf if (values < 0).any() else 0.0, math.inf, decimals_of(values))

    def joined(self, other: "Domain") -> "Domain":
        return Domain(min(self.low, other.low), max(self.high, other.high), max(self.decimals, other.decimals))

    def bounded(self, bounds: Sequence[float | None]) -> "Domain":
        """The user's bounds take the place of the inferred ones."""
        high = math.inf if bounds[1] is None else bounds[1]
        low = bounds[0] if bounds[0] is not None else self.low if self.low <= high else -math.inf
        domain = Domain(low, high, self.decimals)
        while domain.up(np.asarray(low)) > domain.down(np.asarray(high)):
            domain = domain._replace(decimals=domain.decimals + 1)
        return domain

    def up(self, values: Values) -> Values:
        nearest = np.round(values, self.decimals)
        return np.where(nearest >= values, nearest, np.round(nearest + 10.0**-self.decimals, self.decimals))

    def down(self, values: Values) -> Values:
        return -self.up(-values)

    def nearest(self, values: Values) -> Values:
        low, high = self.up(np.asarray(self.low)), self.down(np.asarray(self.high))
        return np.clip(np.round(values, self.decimals), low, high) + 0.0
