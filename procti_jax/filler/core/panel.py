"""Panel data: several series of the same variables, each with its place on a common time axis."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from procti_jax.data.gaps import gap_ends
from procti_jax.data.series import Series
from procti_jax.filler.core.cycles import Cycles

Cells = Float[np.ndarray, "row feature"]
CellMask = Bool[np.ndarray, "row feature"]
# An excerpt keeps at least this many series, where there are as many.
_FEWEST_EXCERPTED_SERIES = 10
# Series overlap if, on average, a row's time has this many rows.
_OVERLAPPING = 1.3


@dataclass(frozen=True)
class Panel:
    """Series stored one after another, in their own units, with NaN in the gaps."""

    values: Cells
    lengths: Int[np.ndarray, " series"]
    # Each series' first time, in steps from the fitted table's origin.
    starts: Int[np.ndarray, " series"]
    names: tuple[str, ...]
    # Whether the series share one clock.
    timed: bool
    cycles: Cycles = Cycles()
    # Each row's time in seconds since 1970, where the table has dates.
    seconds: Float[np.ndarray, " row"] | None = None
    # The same by the table's own clock, and the code of its calendar of holidays.
    local_seconds: Float[np.ndarray, " row"] | None = None
    holidays: str = ""
    # Where the table's rows are at uneven times: each one's exact time, in any unit, and NaN in the slots between.
    positions: Float[np.ndarray, " row"] | None = None
    # The last so many features only inform the fill.
    helpers: int = 0
    # The features that are states or events, whose empty cells have been given a value.
    held: tuple[int, ...] = ()

    @property
    def targets(self) -> int:
        """The number of features to fill, which come first."""
        return self.values.shape[1] - self.helpers

    @property
    def series_of_row(self) -> Int[np.ndarray, " row"]:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @property
    def first_rows(self) -> Int[np.ndarray, " series"]:
        return np.cumsum(self.lengths) - self.lengths

    @property
    def ticks(self) -> Int[np.ndarray, " row"]:
        """Each row's time, in steps from the fitted table's origin."""
        return np.arange(len(self.values)) + (self.starts - self.first_rows)[self.series_of_row]

    @property
    def span(self) -> int:
        """The number of steps from the earliest row to the latest."""
        return int((self.starts + self.lengths).max() - self.starts.min())

    @property
    def series(self) -> Series:
        """The same rows, as the models that work on windows read them."""
        return Series(self.values, self.lengths, self.seconds)

    def places_among(self, stations: Sequence[str]) -> Int[np.ndarray, " series"]:
        """Each series' place among the `stations`, or -1."""
        places = {name: place for place, name in enumerate(stations)}
        return np.array([places.get(name, -1) for name in self.names], int)

    def never_measured(self) -> Bool[np.ndarray, "series feature"]:
        """True where a series has no value at all of a variable."""
        return np.logical_and.reduceat(np.isnan(self.values), self.first_rows)

    def ages(self) -> Int[np.ndarray, "row feature"]:
        """The number of rows since each cell's last reading, or since just before its series began."""
        previous = gap_ends(~np.isnan(self.values))[0]
        return np.arange(len(previous))[:, None] - np.maximum(previous, self.first_rows[self.series_of_row, None] - 1)

    def last_values(self) -> Cells:
        """Each cell's reading, or else the last one before it in its series."""
        rows = np.arange(len(self.values))[:, None] - self.ages()
        has_one = rows >= self.first_rows[self.series_of_row, None]
        return np.where(has_one, np.take_along_axis(self.values, rows, 0), np.nan)

    def digest(self) -> str:
        """Of the values and the times, whatever the order of the columns and series."""
        known = np.sort(self.values[~np.isnan(self.values)])
        return hashlib.sha256(known.tobytes() + np.array([self.starts.min(), self.span]).tobytes()).hexdigest()

    def overlaps_in_time(self) -> bool:
        """Whether a fair part of the rows share their time with a row of another series."""
        rows_at_each_time = np.unique(self.ticks, return_counts=True)[1]
        return bool((rows_at_each_time**2).sum() >= _OVERLAPPING * len(self.values))

    def without(self, cells: CellMask) -> "Panel":
        """A copy in which these cells are gaps."""
        return replace(self, values=np.where(cells, np.nan, self.values))

    def select(self, chosen: Bool[np.ndarray, " series"]) -> "Panel":
        names = tuple(name for name, kept in zip(self.names, chosen, strict=True) if kept)
        kept = self._with_rows(chosen[self.series_of_row])
        return replace(kept, lengths=self.lengths[chosen], starts=self.starts[chosen], names=names)

    def without_empty_slots(self) -> tuple["Panel", Bool[np.ndarray, " row"]]:
        """The table's own rows, as if they were evenly spaced, and which rows those are."""
        own = np.ones(len(self.values), bool) if self.positions is None else ~np.isnan(self.positions)
        lengths = np.bincount(self.series_of_row[own], minlength=len(self.lengths))
        return replace(self._with_rows(own), lengths=lengths, positions=None).select(lengths > 0), own

    def excerpt(self, rows: int) -> "Panel":
        """About `rows` rows, from evenly spaced series. Each long series gives a different stretch of time."""
        if len(self.values) <= rows:
            return self
        count = len(self.lengths)
        lengths = np.minimum(self.lengths, max(rows // count, rows // _FEWEST_EXCERPTED_SERIES))
        skipped = ((self.lengths - lengths) * (np.arange(count) + 0.5) / count).astype(int)
        kept = np.arange(count) % max(round(lengths.sum() / rows), 1) == 0
        return self._cropped(skipped, lengths * kept)

    def densest_stretch(self, steps: int) -> "Panel":
        """The stretch of `steps` steps that has the most values."""
        totals = np.cumsum(np.bincount(self.ticks - self.starts.min(), (~np.isnan(self.values)).sum(axis=1)))
        first = self.starts.min() + 1 + (totals[steps:] - totals[:-steps]).argmax()
        skipped = np.clip(first - self.starts, 0, self.lengths)
        ends = np.clip(first + steps - self.starts, 0, self.lengths)
        return self._cropped(skipped, ends - skipped)

    def before(self, ticks: Int[np.ndarray, " series"] | int) -> "Panel":
        """The rows that are earlier than a time, or than one for each series."""
        return self._cropped(0 * self.lengths, np.clip(ticks - self.starts, 0, self.lengths))

    def since(self, ticks: Int[np.ndarray, " series"] | int) -> "Panel":
        """The rows from a time on, or from one for each series."""
        skipped = np.clip(ticks - self.starts, 0, self.lengths)
        return self._cropped(skipped, self.lengths - skipped)

    def _with_rows(self, kept: Bool[np.ndarray, " row"]) -> "Panel":
        by_row = {name: getattr(self, name) for name in ("values", "seconds", "local_seconds", "positions")}
        return replace(self, **{name: part[kept] for name, part in by_row.items() if part is not None})

    def _cropped(self, skipped: Int[np.ndarray, " series"], lengths: Int[np.ndarray, " series"]) -> "Panel":
        position = self.ticks - (self.starts + skipped)[self.series_of_row]
        kept = self._with_rows((position >= 0) & (position < lengths[self.series_of_row]))
        return replace(kept, lengths=lengths, starts=self.starts + skipped).select(lengths > 0)
