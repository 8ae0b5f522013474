"""The values that a column may take: its bounds, its precision, and what its kind allows."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

ColumnValues = Float[np.ndarray, "*cells"]
# A few long decimals among short ones are somebody's earlier averaging, not the sensor's precision.
_TYPICAL_SHARE = 0.8


def decimals_of(values: ColumnValues) -> int:
    """The number of decimals that a column is typically written with."""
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
    kind: str = "continuous"
    # An angle is written from `start` up to, but short of, one `turn` more.
    start: float = 0
    turn: float = 0
    # In rising order.
    codes: Sequence[float] = ()
    # Why it is of this kind.
    evidence: str = ""
    # The smallest reading, if all are above 0.
    smallest: float = 0

    @classmethod
    def of(cls, values: ColumnValues) -> "Domain":
        """A column that was never negative stays so, and whole numbers stay whole."""
        return cls(-math.inf if (values < 0).any() else 0.0, math.inf, decimals_of(values))

    def admitting(self, known: ColumnValues) -> "Domain":
        """Widened to what another table has shown."""
        codes = np.union1d(self.codes, known).tolist() if self.kind == "code" else ()
        # Every code is written in full, the rarest too.
        decimals = max(self.decimals, decimals_of(known), *(decimals_of(np.array([code])) for code in codes[:100]))
        return self.reaching(known)._replace(decimals=decimals, codes=codes)

    def reaching(self, values: ColumnValues) -> "Domain":
        """Without a bound that some of these values pass."""
        low = -math.inf if (values < 0).any() else min(self.low, 0.0)
        high = math.inf if (values > self.high).any() else self.high
        smallest = np.fmin.reduce(values, axis=None, initial=self.smallest).clip(min=0)
        return self._replace(low=low, high=high, smallest=float(smallest))

    def bounded(self, bounds: Sequence[float | None]) -> "Domain":
        """The user's bounds take the place of the inferred ones."""
        high = math.inf if bounds[1] is None else bounds[1]
        low = bounds[0] if bounds[0] is not None else self.low if self.low <= high else -math.inf
        codes = [code for code in self.codes if low <= code <= high]
        domain = self._replace(low=low, high=high, codes=codes, smallest=self.smallest * (bounds[0] is None))
        while domain.up(np.asarray(low)) > domain.down(np.asarray(high)):
            domain = domain._replace(decimals=domain.decimals + 1)
        return domain

    def held_by(self, dtype: Any) -> "Domain":
        """Within what a column of whole numbers of this type can store."""
        if dtype.kind not in "iu":
            return self
        ends = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        return self._replace(low=max(self.low, ends.min), high=min(self.high, ends.max), decimals=0)

    def up(self, values: ColumnValues) -> ColumnValues:
        """The nearest allowed value at or above each value."""
        if self.codes:
            return np.take(self.codes, np.searchsorted(self.codes, values - self._slack), mode="clip")
        return _rounded_up(values, self.decimals)

    def down(self, values: ColumnValues) -> ColumnValues:
        """The nearest allowed value at or below each value."""
        if self.codes:
            return np.take(self.codes, np.searchsorted(self.codes, values + self._slack) - 1, mode="clip")
        return -_rounded_up(-values, self.decimals)

    @property
    def least(self) -> float:
        """The smallest value that is not written as zero."""
        return 10.0**-self.decimals / 2

    @property
    def _slack(self) -> float:
        """A code that has been through single precision is still that code."""
        return 1e-3 * float(np.diff(self.codes).min(initial=1))

    def clipped(self, values: ColumnValues) -> ColumnValues:
        return np.clip(values, self.up(np.asarray(self.low)), self.down(np.asarray(self.high))) + 0.0

    def estimate(self, values: ColumnValues) -> ColumnValues:
        """Like `nearest`. But a guess writes no 0, nor next to it, in a column that has never come near one."""
        is_too_small = (values <= max(self.smallest / 2, self.least)) & (self.smallest > 0)
        return self.nearest(np.where(is_too_small, max(self.smallest, 2 * self.least), values))

    def nearest(self, values: ColumnValues) -> ColumnValues:
        if self.codes:
            place = np.searchsorted(np.add(self.codes[:-1], self.codes[1:]) / 2, values)
            return np.where(np.isnan(values), np.nan, np.take(self.codes, place))
        if self.turn:
            values = self.start + (np.round(values, self.decimals) - self.start + 1e-12) % self.turn
            ends = self.up(np.asarray(self.start)), self.down(np.asarray(self.start + self.turn))
            values = np.clip(values - 1e-12, *ends)
        return self.clipped(np.round(values, self.decimals))

    def keeping_sum(self, values: ColumnValues) -> ColumnValues:
        """Like `nearest`, but what rounding takes from one value goes to the next, so that their sum stays."""
        if self.kind != "continuous":
            return self.nearest(values)
        running = np.round(np.nancumsum(self.clipped(values)), self.decimals)
        return np.where(np.isnan(values), np.nan, self.nearest(np.diff(running, prepend=0)))

    def beside(self, values: ColumnValues, others: ColumnValues) -> ColumnValues:
        """An angle moves by whole turns, to where its plain distance from the other is the shorter arc."""
        return values - self.turn * np.round((values - others) / self.turn) if self.turn else values


def _rounded_up(values: ColumnValues, decimals: int) -> ColumnValues:
    nearest = np.round(values, decimals)
    return np.where(nearest >= values, nearest, np.round(nearest + 10.0**-decimals, decimals))
