"""A counter that adds up another column, as a meter does the power. The fills of the two are made to agree."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from procti_jax.filler.core.panel import CellMask, Cells
from procti_jax.filler.tables.columns.domains import Domain

_FEWEST_ROWS, _MOST_COLUMNS = 12, 50
# All but this share of the counter's steps must miss the other column by less than this share of their deviation.
_EXCEPTIONS, _LARGEST_MISS = 0.02, 0.05


def _steps_and_rates(values: Cells, counter: int, rate: int, lag: int) -> Float[np.ndarray, "2 step"]:
    """The counter's steps and the rates that go with them, where both are known and the counter is not reset."""
    steps, rates = np.diff(values[:, counter]), values[1 - lag : len(values) - lag, rate]
    return np.array([steps, rates])[:, (steps >= 0) & ~np.isnan(rates)]


class Accumulation(NamedTuple):
    """The `counter` rises by `factor` times the value that the column `rate` had `lag` rows before."""

    counter: int
    rate: int
    factor: float
    lag: int

    @classmethod
    def find(cls, values: Cells, domains: Sequence[Domain]) -> Iterator["Accumulation"]:
        """At most one for each counter."""
        counters, rates = (
            [n for n, domain in enumerate(domains) if domain.kind == kind and domain.low == 0][:_MOST_COLUMNS]
            for kind in ("counter", "continuous")
        )
        for counter in counters:
            candidates = (cls._fitted(values, counter, rate, lag) for rate in rates for lag in (0, 1))
            if found := next(filter(None, candidates), None):
                rates.remove(found.rate)
                yield found

    @classmethod
    def _fitted(cls, values: Cells, counter: int, rate: int, lag: int) -> "Accumulation | None":
        steps, terms = _steps_and_rates(values, counter, rate, lag)
        if (terms > 0).sum() < _FEWEST_ROWS:
            return None
        factor = float(np.median(steps[terms > 0] / terms[terms > 0]))
        holds = np.quantile(np.abs(steps - factor * terms), 1 - _EXCEPTIONS) < _LARGEST_MISS * steps.std()
        return cls(counter, rate, factor, lag) if holds else None

    def fits(self, values: Cells) -> bool:
        """Whether these rows obey it, or are too few to tell."""
        risen, terms = _steps_and_rates(values, self.counter, self.rate, self.lag)
        expected = self.factor * terms
        return len(risen) < _FEWEST_ROWS or abs(np.median(risen - expected)) <= _LARGEST_MISS * expected.mean()

    def enforce(
        self, cells: Cells, free: CellMask, lengths: Int[np.ndarray, " series"], domains: Sequence[Domain]
    ) -> None:
        """Between two readings, the `free` rates share out what the counter rose by, and its fills follow them."""
        read = np.where(free[:, self.counter], np.nan, cells[:, self.counter])
        is_first = np.isin(np.arange(len(read)), np.cumsum(lengths) - lengths)
        stretch = np.cumsum(is_first | np.roll(~np.isnan(read), 1)) - 1
        starts, ends = np.flatnonzero(np.diff(stretch, prepend=-1)), np.flatnonzero(np.diff(stretch, append=-1))
        before, after = np.where(is_first, np.nan, np.roll(read, 1))[starts][stretch], read[ends][stretch]
        rates, movable = np.roll(cells[:, self.rate], self.lag), np.roll(free[:, self.rate], self.lag)

        def total(line: np.ndarray) -> np.ndarray:
            return np.bincount(stretch, line)[stretch]

        owed, weights = (after - before) / self.factor - total(rates * ~movable), (rates + 1e-9) * movable
        shared = movable & (after >= before) & ~np.isnan(owed)
        rates[shared] = domains[self.rate].keeping_sum((owed.clip(min=0) * weights)[shared] / total(weights)[shared])
        cells[:, self.rate] = np.roll(rates, -self.lag)
        so_far = self.factor * pd.Series(rates).groupby(stretch).cumsum(skipna=False).to_numpy()
        counted_back = after - self.factor * total(rates) + so_far
        levels = np.where(np.isnan(before), counted_back, np.fmin(before + so_far, after))
        follows = free[:, self.counter] & ~np.isnan(levels + so_far) & ~(after < before)
        cells[follows, self.counter] = domains[self.counter].nearest(levels[follows])
