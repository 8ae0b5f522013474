"""A predictive distribution, held to the values that its columns may take and to the user's limits."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from procti_jax.data.gaps import gap_ends
from procti_jax.data.series import Series
from procti_jax.errors import ProctiError
from procti_jax.filler.data.panel import CellMask, Cells
from procti_jax.filler.filling.distribution import PredictiveDistribution
from procti_jax.filler.filling.relations import Relations
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.table import Table
from procti_jax.filler.tables.time.steps import given_step

_LEVEL_OF_SPREADS = 0.9


class Limits(NamedTuple):
    """Which gaps the user wants filled, and with which estimate."""

    max_gap: int | None = None
    extrapolate: bool = True
    estimate: str = "median"

    @classmethod
    def of(cls, table: Table, max_gap: int | str | None, extrapolate: bool, estimate: str) -> "Limits":
        """`max_gap` is a number of rows, or a duration such as 4h."""
        if estimate not in ("median", "mean"):
            raise ProctiError(f"estimate is {estimate!r}; it must be 'median' or 'mean'.")
        if not isinstance(max_gap, str):
            return cls(max_gap, extrapolate, estimate)
        try:
            duration = given_step(max_gap, calendar=True)
        except ProctiError as error:
            raise ProctiError(
                f"--max-gap {max_gap!r} is neither a number of rows nor a duration such as 4h."
            ) from error
        if table.grid.step is None or not table.has_calendar:
            raise ProctiError(f"--max-gap {max_gap} needs dates with a regular step. Give a number of rows instead.")
        return cls(int(duration.seconds // table.grid.step.seconds), extrapolate, estimate)

    def beyond(self, series: Series, counted: Bool[np.ndarray, " row"] | None = None) -> Bool[np.ndarray, "row column"]:
        """The gaps that are to stay. Only the `counted` rows, or all, make up a gap's length."""
        if self.max_gap is None and self.extrapolate:
            return np.zeros(series.values.shape, bool)
        previous, following = gap_ends(~np.isnan(series.values))
        first, end = (np.repeat(row, series.lengths)[:, None] for row in (series.starts, np.cumsum(series.lengths)))
        rows_before = np.append(0, np.cumsum(np.ones(len(previous), int) if counted is None else counted))
        length = rows_before[np.minimum(following, end)] - rows_before[np.maximum(previous + 1, first)]
        outside = (previous < first) | (following >= end)
        return (length > (np.inf if self.max_gap is None else self.max_gap)) | (outside & (not self.extrapolate))


def check_level(level: float) -> None:
    """Refuse a level that is no probability."""
    if not 0 < level < 1:
        raise ProctiError(f"The level of an interval is a share between 0 and 1, such as 0.9; {level} is not.")


class BoundedDistribution:
    """Every array is NaN in the gaps that stay, and holds the data wherever there is any."""

    def __init__(
        self,
        distribution: PredictiveDistribution,
        series: Series,
        domains: Sequence[Domain],
        wanted: CellMask,
        relations: Relations = Relations(),  # noqa: B008
        estimate: str = "median",
        suspect: CellMask | bool = False,
    ) -> None:
        """Only the `wanted` gaps are filled, each with its `estimate`: "median" or "mean"."""
        self.unbounded, self._known, self._domains = distribution, series.values, domains
        self._filled = np.isnan(series.values) & wanted
        self._relations = relations
        self._distrusted = ~np.isnan(series.values) & suspect
        if estimate == "mean":
            self.centre = self._related(self._finish(distribution.mean(), Domain.keeping_sum))
        else:
            self.centre = self._related(self._finish(distribution.centre, Domain.nearest))

    @cached_property
    def _spreads(self) -> Cells:
        lower, upper = self.unbounded.interval(_LEVEL_OF_SPREADS)
        return np.nan_to_num(upper - lower)

    def _related(self, cells: Cells) -> Cells:
        if self._relations.sums or self._relations.orders:
            # A suspect reading informs no fill, so no relation holds for it.
            trusted = np.where(self._distrusted, np.nan, cells)
            self._relations.enforce(trusted, self._filled & ~np.isnan(cells), self._spreads, self._domains)
            return np.where(self._distrusted, cells, trusted)
        return cells

    def _finish(self, values: Cells, rounding: Callable[[Domain, Cells], Cells]) -> Cells:
        finished = self._known.copy()
        for column, found, filled, domain in zip(finished.T, values.T, self._filled.T, self._domains, strict=True):
            if filled.any():
                column[filled] = domain.clipped(rounding(domain, found[filled]))
        return finished

    def interval(self, level: float) -> tuple[Cells, Cells]:
        """The lower and the upper ends of each cell's interval, which always holds its fill."""
        check_level(level)
        lower, upper = self.unbounded.interval(level)
        for column in (column for column, domain in enumerate(self._domains) if domain.turn):
            self._around_centre(lower[:, column], upper[:, column], column)
        # Rounded inward: no value that the column can hold leaves the interval, and none enters it.
        lower, upper = self._finish(lower, Domain.up), self._finish(upper, Domain.down)
        if self._relations.sums:
            settled = self._relations.determined(~np.isnan(self._known) & ~self._distrusted)
            lower, upper = np.where(settled, self.centre, lower), np.where(settled, self.centre, upper)
        return np.minimum(lower, self.centre), np.maximum(upper, self.centre)

    def _around_centre(self, lower: np.ndarray, upper: np.ndarray, column: int) -> None:
        """An arc's ends lie either side of the angle as it is written. If the user's bounds cut it, it spans them."""
        domain, predicted = self._domains[column], self.unbounded.centre[:, column]
        turns = domain.beside(predicted, self.centre[:, column]) - predicted
        lower += turns
        upper += turns
        cut = ((lower < domain.low) | (upper > domain.high)) & (domain.high - domain.low >= 0.99 * domain.turn)
        lower[cut], upper[cut] = max(domain.low, -domain.turn), min(domain.high, domain.turn)

    def draws(self, count: int) -> Iterator[Cells]:
        """Plausible complete tables."""
        if count < 1:
            raise ProctiError(f"The number of draws must be 1 or more, not {count}.")
        return (self._related(self._finish(draw, Domain.nearest)) for draw in self.unbounded.draws(count))
