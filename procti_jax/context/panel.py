"""A table's series, and the two ways to lay them on a sheet: side by side, or end to end."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from procti_jax.context.cycles import Cycles
from procti_jax.context.memory import Arrays, Memory
from procti_jax.context.sheet import Grid, Sheet
from procti_jax.context.units import Units

Cells = Float[np.ndarray, "row feature"]
# The end of the fitted table is kept, to anchor a file that follows within so many rows.
_TAIL = 192
# A fitted series' level and scale count for so many values in a later file.
_REMEMBERED = 10


@dataclass(frozen=True)
class Panel:
    """Series end to end, in their own units."""

    values: Cells
    lengths: Int[np.ndarray, " series"]
    # Each series' first time, in steps.
    starts: Int[np.ndarray, " series"]
    names: tuple[str, ...]
    # Whether the series share one clock.
    timed: bool
    cycles: Cycles = Cycles()

    @property
    def owners(self) -> Int[np.ndarray, " row"]:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @property
    def ticks(self) -> Int[np.ndarray, " row"]:
        return np.arange(len(self.values)) + (self.starts + self.lengths - np.cumsum(self.lengths))[self.owners]

    def without(self, cells: Bool[np.ndarray, "row feature"]) -> "Panel":
        return replace(self, values=np.where(cells, np.nan, self.values))

    def select(self, series: Bool[np.ndarray, " series"]) -> "Panel":
        names = tuple(name for name, chosen in zip(self.names, series, strict=True) if chosen)
        values = self.values[series[self.owners]]
        return replace(self, values=values, lengths=self.lengths[series], starts=self.starts[series], names=names)

    def _cropped(self, skipped: np.ndarray, lengths: np.ndarray) -> "Panel":
        place = self.ticks - (self.starts + skipped)[self.owners]
        values = self.values[(place >= 0) & (place < lengths[self.owners])]
        cropped = replace(self, values=values, lengths=lengths, starts=self.starts + skipped)
        return cropped.select(lengths > 0)

    def excerpt(self, rows: int) -> "Panel":
        """About so many rows: evenly spaced series, and of a long one a stretch that moves from one to the next."""
        count = len(self.lengths)
        lengths = np.minimum(self.lengths, max(rows // count, rows // 10))
        skipped = ((self.lengths - lengths) * (np.arange(count) + 0.5) / count).astype(int)
        kept = np.arange(count) % max(round(lengths.sum() / rows), 1) == 0
        return self if len(self.values) <= rows else self._cropped(skipped, lengths * kept)

    def busiest(self, steps: int) -> "Panel":
        """The stretch of time that has the most values."""
        totals = np.cumsum(np.bincount(self.ticks - self.starts.min(), (~np.isnan(self.values)).sum(axis=1)))
        first = self.starts.min() + 1 + (totals[steps:] - totals[:-steps]).argmax()
        skipped, ends = (np.clip(tick - self.starts, 0, self.lengths) for tick in (first, first + steps))
        return self._cropped(skipped, ends - skipped)


class Layout(Protocol):
    sheet: Sheet
    # The feature that each of the sheet's columns holds.
    features: Int[np.ndarray, " column"]
    # The sheet's cells that are cells of the panel.
    real: Bool[np.ndarray, "column row"]

    def lay(self, cells: np.ndarray, empty: object = np.nan) -> np.ndarray:
        """From the panel's rows and features to the sheet's columns and rows."""

    def lift(self, grid: np.ndarray, empty: object = np.nan) -> np.ndarray:
        """The way back."""

    def standard(self, cells: Cells) -> Grid: ...

    def own(self, grid: Grid) -> Cells: ...


class SideBySide:
    """A column for each of `stations` and each feature that it measures. Other series are left out."""

    def __init__(self, panel: Panel, stations: tuple[str, ...], memory: Memory) -> None:
        self._shape = panel.values.shape
        places = {name: place for place, name in enumerate(stations)}
        # A model of one series serves a series of any name.
        station = np.array([0] if len(stations) == len(panel.names) == 1 else [places.get(n, -1) for n in panel.names])
        self._rows = np.flatnonzero(station[panel.owners] >= 0)
        ticks = panel.ticks[self._rows]
        first, end = ticks.min(), ticks.max() + 1
        tail, tail_end = memory.arrays.get(memory.scope + "tail", (np.zeros((0, 0)), np.array(first + 1)))
        follows = panel.timed and 0 <= first - tail_end < _TAIL and set(panel.names) <= set(stations)
        first = tail_end - tail.shape[1] if follows else first
        self._whole = len(stations), self._shape[1], end - first
        self._at = station[panel.owners[self._rows]], slice(None), ticks - first

        self._columns = np.arange(len(stations) * self._shape[1])
        (self._columns,) = memory.recall("columns", lambda: _measured(self.lay(panel.values)))
        self.stations, self.features = np.divmod(self._columns, self._shape[1])
        self.real = self.lay(np.ones(self._shape, bool), False)
        values = self.lay(panel.values)
        memory.recall("tail", lambda: (values[:, -_TAIL:].copy(), np.array(end)))
        if follows:
            values[:, : tail.shape[1]] = tail
        units = Units(*memory.recall("units", lambda: Units.fit(values)))
        self.sheet = Sheet(units.standard(values), np.arange(first, end), np.array([end - first]), units)

    def lay(self, cells: np.ndarray, empty: object = np.nan) -> np.ndarray:
        whole = np.full(self._whole, empty, cells.dtype)
        whole[self._at] = cells[self._rows]
        return whole.reshape(-1, self._whole[-1])[self._columns]

    def lift(self, grid: np.ndarray, empty: object = np.nan) -> np.ndarray:
        whole, cells = np.full(self._whole, empty, grid.dtype), np.full(self._shape, empty, grid.dtype)
        whole.reshape(-1, self._whole[-1])[self._columns] = grid
        cells[self._rows] = whole[self._at]
        return cells

    def standard(self, cells: Cells) -> Grid:
        return self.sheet.units.standard(self.lay(cells))

    def own(self, grid: Grid) -> Cells:
        return self.lift(self.sheet.units.own(grid))


def _measured(values: Grid) -> Arrays:
    """In an order that the values decide, so that a panel gives the same sheet whether it came long or wide."""
    columns = np.flatnonzero(~np.isnan(values).all(axis=1))
    known = np.nan_to_num(values[columns])
    return (columns[np.lexsort((known @ np.arange(known.shape[1]), known.sum(axis=1)))],)


class EndToEnd:
    """A column for each feature. Where the series differ greatly in level or scale, each keeps its own."""

    def __init__(self, panel: Panel, stations: tuple[str, ...], memory: Memory) -> None:
        self._owners, self._firsts = panel.owners, np.cumsum(panel.lengths) - panel.lengths
        self._units = Units(*memory.recall("units", lambda: Units.fit(panel.values.T)))
        values = self._units.standard(panel.values.T)
        counts, means, spreads = self._moments(values)
        shifted, scaled, usual, *fitted = memory.recall("levels", lambda: _levels(counts, means, spreads))

        # The moments may have been learned on only some of the stations.
        numbers = {name: number for number, name in enumerate(stations)}
        station = [numbers.get(name, -1) for name in panel.names]
        places = {
            number: place
            for place, number in enumerate(memory.recall("stations", lambda: (station,))[0])
            if number >= 0
        }
        place = np.array([places.get(number, -1) if panel.timed else -1 for number in station])
        earlier_counts, earlier_means, earlier_spreads = (part[:, place] for part in fitted)
        weight = np.minimum(earlier_counts, _REMEMBERED) * (place >= 0)
        level = (counts * means + weight * earlier_means) / np.maximum(counts + weight, 1)
        own_say, earlier_say = np.maximum(counts - 1, 0), np.maximum(weight - 1, 0)
        variance = (own_say * spreads**2 + earlier_say * earlier_spreads**2 + usual**2) / (own_say + earlier_say + 1)
        self._level = np.where(shifted, level, 0).astype(np.float32)
        # A series with no value could lie anywhere among the others.
        scale = np.where(counts + weight == 0, 1, np.where(scaled, np.sqrt(variance), usual))
        self._scale = np.where(shifted, scale, 1).astype(np.float32)

        self.features, self.real = np.arange(len(values)), np.ones(values.shape, bool)
        units = Units.plain(len(values)) if shifted.any() else self._units
        self.sheet = Sheet(self.standard(panel.values), panel.ticks, panel.lengths, units)

    def _moments(self, values: Grid) -> Arrays:
        counts = np.add.reduceat(~np.isnan(values), self._firsts, axis=1, dtype=int)
        means = np.add.reduceat(np.nan_to_num(values), self._firsts, axis=1, dtype=float) / np.maximum(counts, 1)
        squares = np.add.reduceat(np.nan_to_num(values - means[:, self._owners]) ** 2, self._firsts, axis=1)
        return counts, means, np.sqrt(squares / np.maximum(counts - 1, 1))

    def lay(self, cells: np.ndarray, empty: object = np.nan) -> np.ndarray:
        return np.ascontiguousarray(cells.T)

    def lift(self, grid: np.ndarray, empty: object = np.nan) -> np.ndarray:
        return grid.T

    def standard(self, cells: Cells) -> Grid:
        pooled = self._units.standard(self.lay(cells))
        return np.ascontiguousarray((pooled - self._level[:, self._owners]) / self._scale[:, self._owners])

    def own(self, grid: Grid) -> Cells:
        return self._units.own(grid * self._scale[:, self._owners] + self._level[:, self._owners]).T


def _levels(counts: np.ndarray, means: np.ndarray, spreads: np.ndarray) -> Arrays:
    """Which features need a level for each series, which a scale too, their usual spread, and each series' moments."""
    (shifted, scaled), usual = np.zeros((2, len(counts), 1), bool), np.ones((len(counts), 1))
    for feature, enough in enumerate((counts >= 6) & (spreads > 0)):
        if enough.sum() >= 2:
            usual[feature] = np.median(spreads[feature, enough])
            scaled[feature] = np.log(spreads[feature, enough]).std() > 0.6
            shifted[feature] = scaled[feature, 0] or means[feature, enough].std() > 2 * usual[feature, 0]
    return shifted, scaled, usual, counts, means, spreads
