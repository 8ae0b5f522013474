"""Each column's sum and mean for each period, with intervals from the draws."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from procti_jax.filler.data.fitted_state import FittedState
from procti_jax.filler.data.panel import Cells
from procti_jax.filler.filling.bounds import check_level
from procti_jax.filler.filling.kinds.counters import Counter, CounterHistory
from procti_jax.filler.filling.panels import Clock, panel_of
from procti_jax.filler.filling.result import Filling
from procti_jax.filler.tables import edits
from procti_jax.filler.tables.table import Table
from procti_jax.filler.tables.time.periods import period_starts

Figures = Float[np.ndarray, "period column"]
_OWN_NAMES = (
    "period",
    "column",
    "sum",
    "sum_lower",
    "sum_upper",
    "mean",
    "mean_lower",
    "mean_upper",
    "filled",
    "cells",
)
# So many draws lie beyond each end of an interval: more, where the table is small enough to afford them.
_DRAWS_IN_A_TAIL, _AFFORDABLE_CELLS, _MOST_DRAWS = (2, 10), 30_000_000, 2000


class Periods(NamedTuple):
    """The days, months or other periods that a table's rows fall in."""

    # Each grid row's period, numbered through all series; and each period's first row and start.
    of_row: Int[np.ndarray, " row"]
    firsts: Int[np.ndarray, " period"]
    starts: np.ndarray

    @classmethod
    def of(cls, table: Table, per: str | int) -> "Periods":
        """The periods of length `per` in each series of a table."""
        lengths = table.grid.lengths
        return cls.numbered(period_starts(table.grid.wall if table.has_calendar else None, lengths, str(per)), lengths)

    @classmethod
    def numbered(cls, starts: np.ndarray, lengths: Int[np.ndarray, " series"]) -> "Periods":
        """The periods, given the start of the one that each row lies in."""
        order = np.unique(starts, return_inverse=True)[1]
        keys = np.repeat(np.arange(len(lengths)), lengths) * len(order) + order
        _, firsts, of_row = np.unique(keys, return_index=True, return_inverse=True)
        return cls(of_row, firsts, starts[firsts])

    def sums(self, cells: Cells) -> Figures:
        """Each column's sum in each period. Gaps count as 0."""
        return np.stack([np.bincount(self.of_row, np.nan_to_num(line)) for line in cells.T], axis=1)


class _Adder:
    """Adds up any filled version of a table. A counter adds its rises, and an angle has only a mean direction."""

    def __init__(self, filling: Filling, periods: Periods) -> None:
        table, names = filling.table, filling.fitted.features
        panel, self._periods = panel_of(table, names, Clock.of(table)), periods
        self.domains, self._counters = list(filling.domains.values()), {}
        for column, domain in enumerate(self.domains):
            if domain.kind == "counter":
                values = panel.values[:, column]
                self._counters[column] = Counter(
                    panel, values, CounterHistory.fit(panel, values, panel.names, FittedState.empty())
                )
        # The grid of a long table also has places where a rarely read variable has no row.
        rows, self.filled = edits.output_rows(table, insert=True), np.zeros(panel.values.shape, bool)
        for filled, gaps in zip(
            self.filled.T, edits.gaps(table, rows).T[[table.places[name] for name in names]], strict=True
        ):
            filled[rows.slot[gaps]] = True
        self.filled &= np.isnan(panel.values) & ~np.isnan(filling.distribution.centre)
        self._counted = self.filled | ~np.isnan(panel.values)
        self.counts = periods.sums(self._counted)

    def __call__(self, cells: Cells) -> Float[np.ndarray, "2 period column"]:
        terms = np.where(self._counted, cells, np.nan)
        for column, counter in self._counters.items():
            terms[:, column] = counter.rises(cells[:, column])
        counts = self._periods.sums(~np.isnan(terms))
        sums = np.where(counts > 0, self._periods.sums(terms), np.nan)
        means = sums / np.maximum(counts, 1)
        for column, domain in enumerate(self.domains):
            if domain.turn:
                radians = terms[:, [column]] * 2 * np.pi / domain.turn
                direction = np.arctan2(self._periods.sums(np.sin(radians)), self._periods.sums(np.cos(radians)))[:, 0]
                start = min(domain.start, 0)
                mean = start + (direction * domain.turn / (2 * np.pi) - start) % domain.turn
                sums[:, column], means[:, column] = np.nan, np.where(counts[:, column] > 0, mean, np.nan)
        return np.array([sums, means])


def reach(departures: Float[np.ndarray, "draw *figures"], level: float) -> tuple[np.ndarray, np.ndarray]:
    """From a figure to its interval's ends. A sum of medians can lie outside the draws' range, as with rain."""
    below, above = np.quantile(departures, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    return np.minimum(below, 0), np.maximum(above, 0)


def totals(filling: Filling, per: str | int, level: float) -> pd.DataFrame:
    """One line for each series, period and column. The figures are those of the filled table."""
    check_level(level)
    table, distribution, periods = filling.table, filling.distribution, Periods.of(filling.table, per)
    add = _Adder(filling, periods)
    tail = (1 - level) / 2
    count = round(np.clip(_AFFORDABLE_CELLS / distribution.centre.size, *np.divide(_DRAWS_IN_A_TAIL, tail))) - 1
    centre = add(distribution.centre)
    departures = np.array(
        [(add(draw) - centre).astype(np.float32) for draw in distribution.draws(min(count, _MOST_DRAWS))]
    )
    for column, domain in enumerate(add.domains):
        departures[..., column] = domain.beside(departures[..., column], np.zeros(1))
    below, above = reach(departures, level)
    ends = {"": centre.copy(), "_lower": centre + below, "_upper": centre + above}

    period, feature = np.divmod(np.arange(add.counts.size), add.counts.shape[1])
    lines: dict[str, object] = {}
    for position in table.ids:
        name, labels = table.source.names[position], table.source.columns[position]
        lines[f"{name}_" if name in _OWN_NAMES else name] = labels.iloc[table.grid.origin[periods.firsts[period]]].array
    lines |= {"period": periods.starts[period], "column": np.array(filling.fitted.features, object)[feature]}
    for figures in ends.values():
        for column, domain in enumerate(add.domains):
            figures[0, :, column] = figures[0, :, column].round(domain.decimals)
    for place, figure in enumerate(("sum", "mean")):
        lines |= {figure + end: _tidy(figures[place].ravel()) for end, figures in ends.items()}
    share = periods.sums(add.filled) / np.maximum(add.counts, 1)
    return pd.DataFrame(lines | {"filled": share.ravel().round(6), "cells": add.counts.ravel().astype(int)})


def _tidy(figures: Float[np.ndarray, " line"]) -> Float[np.ndarray, " line"]:
    """Without the last digits, which are only the rounding of a long sum."""
    return np.char.mod("%.12g", figures).astype(float)
