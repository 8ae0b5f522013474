"""A predictive distribution, held to the values that its columns may take and to the user's limits."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from procti_jax.data.gaps import gap_ends
from procti_jax.data.panel import CellMask, Cells
from procti_jax.data.series import Series
from procti_jax.errors import ProctiError
from procti_jax.filling.distribution import PredictiveDistribution
from procti_jax.tables.columns.domains import Domain
from procti_jax.tables.table import Table
from procti_jax.tables.time.steps import given_step


class Limits(NamedTuple):
    """Which gaps the user wants filled."""

    max_gap: int | None = None
    extrapolate: bool = True

    @classmethod
    def of(cls, table: Table, max_gap: int | str | None, extrapolate: bool) -> "Limits":
        """`max_gap` is a number of rows, or a duration such as 4h."""
        if not isinstance(max_gap, str):
            return cls(max_gap, extrapolate)
        try:
            duration = given_step(max_gap, calendar=True)
        except ProctiError as error:
            raise ProctiError(
                f"--max-gap {max_gap!r} is neither a number of rows nor a duration such as 4h."
            ) from error
        if table.grid.step is None or not table.has_calendar:
            raise ProctiError(f"--max-gap {max_gap} needs dates with a regular step. Give a number of rows instead.")
        return cls(int(duration.seconds // table.grid.step.seconds), extrapolate)

    def beyond(self, series: Series) -> Bool[np.ndarray, "row column"]:
        """The gaps that are to stay."""
        if self.max_gap is None and self.extrapolate:
            return np.zeros(series.values.shape, bool)
        previous, following = gap_ends(~np.isnan(series.values))
        first, end = (np.repeat(row, series.lengths)[:, None] for row in (series.starts, np.cumsum(series.lengths)))
        length = np.minimum(following, end) - np.maximum(previous + 1, first)
        outside = (previous < first) | (following >= end)
        return (length > (np.inf if self.max_gap is None else self.max_gap)) | (outside & (not self.extrapolate))


def check_level(level: float) -> None:
    """Refuse a level that is no probability."""
    if not 0 < level < 1:
        raise ProctiError(f"The level of an interval is a share between 0 and 1, such as 0.9; {level} is not.")


class BoundedDistribution:
    """Every array is NaN in the gaps that stay, and holds the data wherever there is any."""

    def __init__(
        self, distribution: PredictiveDistribution, series: Series, domains: Sequence[Domain], wanted: CellMask
    ) -> None:
        """Only the `wanted` gaps are filled."""
        self.unbounded, self._known, self._domains = distribution, series.values, domains
        self._filled = np.isnan(series.values) & wanted
        self.centre = self._finish(distribution.centre, Domain.nearest)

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
        return (self._finish(draw, Domain.nearest) for draw in self.unbounded.draws(count))
