"""A predictive distribution, held to the values that its columns may take."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from procti_jax.data.series import Series
from procti_jax.errors import ProctiError
from procti_jax.filler.core.panel import CellMask, Cells
from procti_jax.filler.distribution.interface import Distribution
from procti_jax.filler.distribution.relations import Relations
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.validate.means import SHARE_OF_ZEROS, keeping_zeros

# The mean of each cell, even where that leaves no zero. It is what totals add up.
PLAIN_MEAN = "plain mean"
_LEVEL_OF_SPREADS = 0.9
# In a column that is often zero, medians will do if they keep this share of the means' sum.
_KEPT_BY_MEDIANS = 0.97


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ProctiError(f"The level of an interval is a share between 0 and 1, such as 0.9; {level} is not.")


class Rules(NamedTuple):
    """What the fills of some rows must keep to."""

    domains: Sequence[Domain]
    relations: Relations = Relations()
    rows: Bool[np.ndarray, " #row"] = np.ones(1, bool)


class BoundedDistribution:
    """A `Distribution`, in which every array is NaN in the gaps that stay, and holds the data wherever there is any."""

    def __init__(
        self,
        distribution: Distribution,
        series: Series,
        rules: Sequence[Rules],
        wanted: CellMask,
        estimate: str = "median",
        suspect: CellMask | bool = False,
        is_past_only: Bool[np.ndarray, " #row"] | bool = False,
    ) -> None:
        """Only the `wanted` gaps are filled, each with its `estimate`, one of `limits.ESTIMATES` or `PLAIN_MEAN`.

        The first of the `rules` are those of the rows that are filled from both sides.
        """
        self.unbounded, self._known, self._lengths = distribution, series.values, series.lengths
        self.prototype_weights, self.sources = distribution.prototype_weights, distribution.sources
        self._filled, self._distrusted = np.isnan(series.values) & wanted, ~np.isnan(series.values) & suspect
        # Keeping a sum moves a fill by later ones, which a fill from the past only must not see.
        past_only = np.reshape(is_past_only, (-1, 1))
        self._two_sided, self._domains = self._filled & ~past_only, (domains := rules[0].domains)
        # Each set of rules, with the cells that it holds for, and those of them that its relations hold for.
        self._parts = []
        for own in (own for own in rules if own.rows.any()):
            related = cells = self._filled & own.rows[:, None]
            if past_only.any() and any(own.relations):
                owners = np.repeat(np.arange(len(series.lengths)), series.lengths)
                broken = own.relations.broken_so_far(series.without(self._distrusted).values, owners, own.domains)
                related = cells & ~(broken & past_only)
            self._parts.append((own, cells, related))
        often_zero = self._often_zero() if estimate in ("auto", "mean") else []
        # The columns that are not given their medians.
        are_means = estimate in ("mean", PLAIN_MEAN)
        self.summing = list(range(len(domains)) if are_means else filter(self._medians_lose_sum, often_zero))
        centre = self._finish(distribution.centre, Domain.estimate)
        for column in self.summing:
            domain, rows = domains[column], np.flatnonzero(self._two_sided[:, column])
            means, chances = (part[rows, column] for part in distribution.moments)
            if column in often_zero:
                owners = np.searchsorted(series.starts, rows, side="right")
                means = keeping_zeros(np.nan_to_num(means).clip(min=0), chances, owners) + 0 * means
            centre[rows, column] = domain.clipped(domain.keeping_sum(means))
        if are_means and past_only.any():
            centre = np.where(past_only, self._finish(distribution.moments[0], Domain.estimate), centre)
        self.centre = self._related(centre)

    @property
    def moments(self) -> tuple[Cells, Cells]:
        means, chances = self.unbounded.moments
        return self._finish(means, Domain.clipped), chances

    def _often_zero(self) -> list[int]:
        """The columns with gaps that are never negative, and often zero."""
        # A later file may be too short, or too dry, to show the zeros. So those of the fills count too.
        zeros = ((self._known == 0) | (self._filled & (self.unbounded.centre == 0))).sum(axis=0)
        is_often = zeros > SHARE_OF_ZEROS * (~np.isnan(self._known) | self._filled).sum(axis=0)
        has_floor = [domain.kind == "continuous" and domain.low == 0 for domain in self._domains]
        return np.flatnonzero(is_often & has_floor & self._two_sided.any(axis=0)).tolist()

    def _medians_lose_sum(self, column: int) -> bool:
        at = self._two_sided[:, column], column
        return bool(np.nansum(self.unbounded.centre[at]) < _KEPT_BY_MEDIANS * np.nansum(self.unbounded.moments[0][at]))

    @cached_property
    def _spreads(self) -> Cells:
        lower, upper = self.unbounded.interval(_LEVEL_OF_SPREADS)
        return np.nan_to_num(upper - lower)

    def _related(self, cells: Cells) -> Cells:
        for (domains, relations, _), _, related in (part for part in self._parts if any(part[0].relations)):
            # A suspect reading informs no fill, so no relation holds for it.
            trusted, free = np.where(self._distrusted, np.nan, cells), related & ~np.isnan(cells)
            relations.enforce(trusted, free, self._spreads, domains)
            for accumulation in relations.accumulations if (free & self._two_sided).any() else ():
                early = np.where(self._filled & ~self._two_sided, np.nan, trusted)
                accumulation.enforce(early, free & self._two_sided, self._lengths, domains)
                trusted = np.where(self._two_sided, early, trusted)
            cells = np.where(self._distrusted, cells, trusted)
        return cells

    def _finish(self, values: Cells, rounding: Callable[[Domain, Cells], Cells]) -> Cells:
        finished = self._known.copy()
        for rules, cells, _ in self._parts:
            for column, found, filled, domain in zip(finished.T, values.T, cells.T, rules.domains, strict=True):
                if filled.any():
                    column[filled] = domain.clipped(rounding(domain, found[filled]))
        return finished

    def interval(self, level: float) -> tuple[Cells, Cells]:
        """The lower and the upper ends of each cell's interval, which always holds its fill."""
        check_level(level)
        lower, upper = ends = np.array(self.unbounded.interval(level))
        for rules, cells, _ in self._parts:
            for column, domain in enumerate(rules.domains):
                at = cells[:, column], column
                ends[:, *at] = _beside_fill(ends[:, *at], self.unbounded.centre[at], self.centre[at], domain)
        # Rounded inward: no value that the column can hold leaves the interval, and none enters it.
        lower, upper = self._finish(lower, Domain.up), self._finish(upper, Domain.down)
        for rules, _, related in (part for part in self._parts if part[0].relations.sums):
            settled = rules.relations.determined(~np.isnan(self._known) & ~self._distrusted) & related
            lower, upper = np.where(settled, self.centre, lower), np.where(settled, self.centre, upper)
        return np.minimum(lower, self.centre), np.maximum(upper, self.centre)

    def draws(self, count: int) -> Iterator[Cells]:
        if count < 1:
            raise ProctiError(f"The number of draws must be 1 or more, not {count}.")
        return (self._related(self._finish(draw, Domain.nearest)) for draw in self.unbounded.draws(count))


def _beside_fill(ends: np.ndarray, predicted: np.ndarray, fill: np.ndarray, domain: Domain) -> np.ndarray:
    """An interval goes with its fill: onto a bound that it lies wholly beyond, or round the circle."""
    if not domain.turn:
        is_beyond = (ends[1] < domain.low) | (ends[0] > domain.high)
        return ends + is_beyond * (predicted.clip(domain.low, domain.high) - predicted)
    lower, upper = ends + (domain.beside(predicted, fill) - predicted)
    # If the user's bounds cut an arc, it spans them.
    cut = ((lower < domain.low) | (upper > domain.high)) & (domain.high - domain.low >= 0.99 * domain.turn)
    return np.where(cut, [[max(domain.low, -domain.turn)], [min(domain.high, domain.turn)]], [lower, upper])
