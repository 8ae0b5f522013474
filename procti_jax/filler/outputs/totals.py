"""Each column's sum and mean for each period, with intervals from the draws."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from procti_jax.data.gaps import gap_ends, runs
from procti_jax.filler.core.matrix import Column
from procti_jax.filler.core.panel import CellMask, Cells
from procti_jax.filler.distribution.bounds import check_level
from procti_jax.filler.outputs.periods import Periods
from procti_jax.filler.pipeline.result import Filling
from procti_jax.filler.prepare.screening.rules import DROP_TO_ZERO, SPIKE
from procti_jax.filler.tables.columns.kinds import HELD_KINDS, UNDECIDED
from procti_jax.filler.tables.schedule import TAKES_TURNS
from procti_jax.filler.tables.table import NO_EVENT, Table

_FIGURES = [figure + end for figure in ("sum", "mean") for end in ("", "_lower", "_upper")]
_OWN_NAMES = ("period", "column", *_FIGURES, "filled", "cells", "measured", "expected_cells", "reason")
# So many draws lie beyond each end of an interval: more, where the table is small enough to afford them.
_DRAWS_IN_A_TAIL, _AFFORDABLE_CELLS, _MOST_DRAWS = (2, 10), 30_000_000, 2000
# Readings fall to zero if they end under this share of the column's high ones.
_NEAR_ZERO = 0.3


class _Register:
    """A counter, as what it rose by from each row to the next."""

    def __init__(self, filling: Filling, periods: Periods, values: Column) -> None:
        wall, period, self.counter = filling.table.grid.wall, periods.of_row, filling.counter(values)
        # The share of the step after each row that falls in that row's period. A daily reset begins the new day.
        self._share = np.ones(len(values))
        if wall is not None and periods.ends.dtype.kind == "M":
            self._share[:-1] = (periods.ends[period] - wall)[:-1] / np.maximum(np.diff(wall), np.timedelta64(1))
        self._share = np.where(np.roll(self.counter.resets, -1), 0, self._share.clip(0, 1))
        self._is_last = np.diff(filling.table.grid.series, append=-1) != 0
        self._closes = self.counter.resets.any()
        # The rows whose rise would end at a reading after the table's last.
        self.is_open = self._is_last & ~self._closes
        previous, following = (ends[:, 0] for ends in gap_ends(~np.isnan(values)[:, None]))
        closing = np.append(following[1:], len(values)) - 1
        # A rise is read, even across a gap, if the readings on both sides lie within the period or on its bounds.
        self.is_read = (previous >= 0) & (period[previous] == period) & (period[closing] == period)
        self.is_read &= ~self.counter.swaps.take(closing + 1, mode="clip")

    def rises(self, levels: Column) -> Column:
        into = self.counter.rises(levels)
        onward = np.where(self._is_last, 0 if self._closes else np.nan, np.roll(into, -1) * self._share)
        return onward + np.nan_to_num(into) * (1 - np.roll(self._share, 1))


class _Adder:
    """Adds up any filled version of a table. A counter adds its rises, and an angle has only a mean direction."""

    def __init__(self, filling: Filling, periods: Periods, readings: Cells, counted: CellMask) -> None:
        self._periods, self._counted, self._domains = periods, counted, list(filling.domains.values())
        counters = [column for column, domain in enumerate(self._domains) if domain.kind == "counter"]
        self.registers = {column: _Register(filling, periods, readings[:, column]) for column in counters}

    def terms(self, cells: Cells) -> Cells:
        terms = np.where(self._counted, cells, np.nan)
        for column, register in self.registers.items():
            terms[:, column] = register.rises(cells[:, column])
        return terms

    def __call__(self, cells: Cells) -> Float[np.ndarray, "2 period column"]:
        terms = self.terms(cells)
        counts = self._periods.sums(~np.isnan(terms))
        sums = np.where(counts > 0, self._periods.sums(terms), np.nan)
        means = sums / np.maximum(counts, 1)
        for column, domain in enumerate(self._domains):
            if domain.turn:
                radians = terms[:, [column]] * 2 * np.pi / domain.turn
                direction = np.arctan2(self._periods.sums(np.sin(radians)), self._periods.sums(np.cos(radians)))[:, 0]
                start = min(domain.start, 0)
                mean = start + (direction * domain.turn / (2 * np.pi) - start) % domain.turn
                sums[:, column], means[:, column] = np.nan, np.where(counts[:, column] > 0, mean, np.nan)
        return np.array([sums, means])


def reach(departures: Float[np.ndarray, "draw *figures"], level: float) -> tuple[np.ndarray, np.ndarray]:
    """From a figure to its interval's ends, between which it always lies."""
    below, above = np.quantile(departures, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    return np.minimum(below, 0), np.maximum(above, 0)


def _conflicts(table: Table, names: tuple[str, ...]) -> CellMask:
    """The times that occur more than once, with different values."""
    rows = np.flatnonzero(np.bincount(table.grid.slot)[table.grid.slot] > 1)
    values = pd.DataFrame({name: table.columns[name].values[rows] for name in names}, table.grid.slot[rows])
    return values.groupby(level=0).nunique().reindex(range(len(table.grid.origin))).to_numpy(float) > 1


def _stands_for_nothing(filling: Filling) -> CellMask:
    """The empty cells that need no value: beside readings that fall to zero, or between those of a slower column."""
    table, values = filling.table, filling.trusted.values
    off = ~table.schedule.expected[:, filling.places] & np.isnan(table.readings[:, filling.places])
    nothing = off & (filling.left.because(TAKES_TURNS) | table.grid.between_rows[:, None])
    nothing |= [one.kind in HELD_KINDS and name not in table.unnamed_events for name, one in filling.domains.items()]
    off &= ~nothing & ~filling.left.because(NO_EVENT)
    for column in np.flatnonzero(off.any(axis=0)):
        for slots in table.grid.series_slots:
            own, readings = off[slots, column], pd.Series(values[slots, column])
            starts, lengths = runs(own)
            is_slower = own.any() and not own.all() and np.median(lengths[~own[starts]]) == 1
            # Each stretch is judged by the same hours of other days, and a weekend apart from a night.
            edges = pd.DataFrame(np.pad(readings, 1, constant_values=np.nan)[np.c_[starts, starts + lengths + 1]])
            usual = edges.abs().mean(axis=1).where(own[starts]).groupby(np.log2(lengths).round()).transform("median")
            falls = usual.fillna(usual[own[starts]].median()) <= _NEAR_ZERO * readings.abs().quantile(0.9)
            nothing[slots, column] |= own & (is_slower | np.repeat(falls.to_numpy(), lengths))
    return nothing & np.isnan(table.readings[:, filling.places])


def totals(filling: Filling, per: str | int, level: float) -> pd.DataFrame:
    """One line for each series, period and column. A gap, a lone spike or a drop to zero counts with its mean."""
    check_level(level)
    table, names, periods = filling.table, filling.fitted.features, Periods.of(filling.table, per)
    is_suspect, is_counter = filling.suspects > 0, np.array([one.kind == "counter" for one in filling.domains.values()])
    left_out = np.isin(filling.suspects, (SPIKE, DROP_TO_ZERO)) | (is_suspect & filling.written)
    readings = filling.as_read.series(names).without(left_out).values
    is_read = ~np.isnan(readings) & ~table.grid.between_rows[:, None] & ~filling.left.because(NO_EVENT)
    in_use = ~_stands_for_nothing(filling) | is_read
    # A counter's rise is known across the times at which it is not read.
    wanted = filling.left.expected | (is_counter & ~table.schedule.expected[:, filling.places])
    distribution, counted = filling.expected_values(left_out, wanted), is_read | (filling.written & in_use) | left_out
    add = _Adder(filling, periods, readings, counted)
    expected, terms, tail = add(distribution.centre), add.terms(distribution.centre), (1 - level) / 2
    count = round(np.clip(_AFFORDABLE_CELLS / terms.size, *np.divide(_DRAWS_IN_A_TAIL, tail))) - 1
    departures = np.array([(add(one) - expected).astype("f") for one in distribution.draws(min(count, _MOST_DRAWS))])
    is_as_written = filling.written & (filling.limits.estimate == "mean")
    centre = add(np.where(is_as_written, filling.distribution.centre, distribution.centre))
    for column, domain in enumerate(filling.domains.values()):
        departures[..., column] = domain.beside(departures[..., column], np.zeros(1))
    doubted, ends = is_suspect & ~left_out, [centre, *(expected + reach(departures, level))]
    if doubted.any():
        without = _Adder(filling, periods, filling.trusted.values, counted)
        ends.append(without(filling.expected_values(is_suspect, wanted).centre))
    figures = np.array([centre, np.fmin.reduce(ends), np.fmax.reduce(ends)]).swapaxes(0, 1)

    has_value, conflicts = ~np.isnan(terms), _conflicts(table, names)
    filled = periods.sums(has_value & ~is_read) / np.maximum(cells := periods.sums(has_value), 1)
    outside = periods.outside(table, in_use)
    is_open, swaps = np.zeros((2, *in_use.shape), bool)
    for column, register in add.registers.items():
        is_read[:, column], is_open[:, column], conflicts[:, column] = register.is_read, register.is_open, False
        swaps[:, column] = np.roll(register.counter.swaps, -1)
        # The step into a new meter's first reading is anything from no rise to twice the usual one.
        figures[0, 1:, :, column] += np.outer((-1, 1), register.counter.usual * periods.sums(swaps)[:, column])
    faults = {
        UNDECIDED: np.tile([one.evidence == UNDECIDED for one in filling.domains.values()], (len(cells), 1)),
        "the table covers only part of the period": outside + periods.sums(in_use & is_open) > 0,
        "some cells have no value": periods.sums(in_use & ~has_value) > 0,
        "some times occur more than once, with different values": periods.sums(conflicts) > 0,
    }
    figures[0][:, np.any(list(faults.values()), axis=0)] = np.nan
    faults |= {
        "the meter was swapped, so the use at that time is estimated": periods.sums(swaps) > 0,
        "suspect readings are counted, and the interval reaches the figure without them": periods.sums(doubted) > 0,
    }
    reason = np.select(list(faults.values()), list(faults), "")
    is_angle = np.array([bool(domain.turn) for domain in filling.domains.values()])
    measured = np.where(is_angle, np.nan, periods.sums(terms * is_read))
    for column, domain in enumerate(filling.domains.values()):
        for sums in (*figures[0], measured):
            sums[:, column] = sums[:, column].round(domain.decimals)
    by_name = dict(zip(_FIGURES, map(_tidy, figures.reshape(len(_FIGURES), *cells.shape)), strict=True))
    by_name |= {"filled": filled.round(6), "cells": cells.astype(int), "measured": _tidy(measured)}
    by_name |= {"expected_cells": (periods.sums(in_use | has_value) + outside).astype(int), "reason": reason}
    return pd.DataFrame(_labels(table, names, periods) | {name: part.ravel() for name, part in by_name.items()})


def _labels(table: Table, names: tuple[str, ...], periods: Periods) -> dict[str, object]:
    period, feature = np.divmod(np.arange(len(periods.firsts) * len(names)), len(names))
    lines: dict[str, object] = {}
    for position in table.ids:
        name = table.source.names[position]
        lines[f"{name}_" if name in _OWN_NAMES else name] = table.ids_at(position, periods.firsts[period]).array
    return lines | {"period": periods.starts[period], "column": np.array(names, object)[feature]}


def _tidy(figures: np.ndarray) -> np.ndarray:
    """Without the last digits, which are only the rounding of a long sum."""
    return np.char.mod("%.12g", figures).astype(float)
