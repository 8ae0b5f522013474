"""When each column is expected to have a reading, learned from when it has had one.

One rule finds nights, weekends, closed seasons and a slower step. Time is folded into cycles, and a cell is off the
schedule if its place in the cycle stays empty, over the cycles in which the column did report, for longer than chance
would explain. An outage empties whole cycles or few, so it never counts against a place.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import special

from procti_jax.filler.core.panel import CellMask
from procti_jax.filler.tables.time.grid import TimeGrid
from procti_jax.filler.tables.time.steps import DAY

Slots = Int[np.ndarray, " slot"]
TAKES_TURNS = "another column has a reading there, and the two take turns"

# A schedule must leave at least this share of a column's cells empty. Less could be chance, or a daily calibration.
_LEAST_SHARE_OFF = 0.06
# A place is off throughout if it has under this share of the usual readings, and so few are this unlikely by chance.
_RARE = 0.08
_CHANCE_OF_A_PLACE = 0.003
# It is off for a time, as dawn is in winter, in a run of empty cycles that is this long and this unlikely anywhere.
_SHORTEST_RUN = 10
_CHANCE_OF_A_RUN = 0.001
# Even a place that is off throughout is on where its run of empty cycles is shorter than this.
_BETWEEN_READINGS = 3
# No sensor is taken to be more reliable than this.
_MOST_RELIABLE = 0.97
# A column has a step of its own if this many of the distances between its readings, and this share, are equal.
_FEWEST_OWN_STEPS = 8
_LEAST_SHARE_OF_OWN_STEPS = 0.4
# Two columns take turns if chance would have had them coincide this often, and if they change over this often.
_CHANCE_COINCIDENCES = 20
_FEWEST_TURNS = 4
_MOST_COLUMNS_IN_TURN = 200
# So do a few columns of which exactly one has a reading in this share of the rows, if that is this unlikely by chance.
_SHARE_IN_TURN, _CHANCE_OF_TURNS, _MOST_TARIFFS = 0.95, 0.001, 4
# A pattern that is off and on this often within one cycle is a slower step, and no outage.
_SWITCHES_OF_A_STEP = 6
_CELLS_AT_ONCE = 4_000_000
LONGEST_MONTH = 31


class Cycle(NamedTuple):
    """One way to fold a series: the cycle that each slot lies in, and its place there."""

    number: Slots
    place: Slots
    # Why a cell at a place that is off was left, for the summary.
    reason: str

    @classmethod
    def of(cls, ticks: Slots, period: int, reason: str) -> "Cycle":
        """A cycle of a fixed number of steps."""
        return cls(ticks // period, ticks % period, reason)


class ReadingSchedule(NamedTuple):
    """For each cell, 0 if a reading is expected, and otherwise the number of its reason, from 1."""

    reason_of_cell: Int[np.ndarray, "slot column"]
    reasons: list[str]

    @classmethod
    def always(cls, shape: tuple[int, ...]) -> "ReadingSchedule":
        return cls(np.zeros(shape, np.uint8), [])

    @classmethod
    def learn(cls, seen: CellMask, has_row: CellMask | None, grid: TimeGrid, has_calendar: bool) -> "ReadingSchedule":
        """`seen` is true where a cell has a reading and, in a long table, `has_row` where it has a row."""
        schedule, width, series = cls.always(seen.shape), seen.shape[1], grid.series_slots

        def found_in(slots: slice, strictness: float) -> list[tuple[int, np.ndarray, str]]:
            # The rows' own schedule holds for every column, also for one with too few readings to show it.
            with_rows = np.column_stack([seen[slots], seen[slots].any(axis=1)])
            cycles = list(_calendar_cycles(grid, slots)) if has_calendar else []
            return list(_off_schedule(with_rows, cycles, np.append(np.full(width, strictness), 1 / len(series) ** 0.5)))

        # Among many columns, some will look scheduled by chance. So the fewer that do, the more evidence each needs.
        found = [found_in(slots, 1) for slots in series]
        share = sum(len({column for column, _, _ in own} - {width}) for own in found) / (width * len(series))
        for slots, own in zip(series, found, strict=True):
            for column, off, reason in found_in(slots, share**2) if own and 0 < share < 1 / 2 else own:
                schedule.leave(off[:, None], reason, np.s_[slots, column : column + 1] if column < width else slots)
        if not has_calendar and grid.step and grid.times is not None:
            visits = np.unique(grid.times[~grid.inserted])
            # A study's visits, such as weeks 0, 2, 4, 8 and 24, are the times that any of its subjects has.
            if 2 * len(series) >= len(visits) > 2:
                schedule.leave(~np.isin(grid.times, visits)[:, None], "no series has a row at those times")
        for present in (seen,) if has_row is None else (seen, has_row):
            for column, partner in taking_turns(present, grid.lengths):
                schedule.leave(present[:, partner] & ~present[:, column], TAKES_TURNS, np.s_[:, column])
        return schedule

    @property
    def expected(self) -> CellMask:
        """True where a column normally has a reading."""
        return np.asarray(self.reason_of_cell == 0)

    def because(self, reason: str) -> CellMask:
        return np.asarray(self.reason_of_cell == (self.reasons.index(reason) + 1 if reason in self.reasons else -1))

    def leave(self, off: np.ndarray, reason: str, part: Any = slice(None)) -> None:
        """Take the cells of a `part` that are `off` out of the schedule. A cell keeps the first reason it was given."""
        if reason not in self.reasons:
            self.reasons.append(reason)
        block = self.reason_of_cell[part]
        block[off & (block == 0)] = self.reasons.index(reason) + 1


def _calendar_cycles(grid: TimeGrid, slots: slice) -> Iterator[Cycle]:
    if grid.step is None or grid.wall is None:
        return
    wall = grid.wall[slots]
    days, months = wall.astype("datetime64[D]"), wall.astype("datetime64[M]")
    size = grid.step.size if grid.step.unit == "us" else DAY if grid.step.unit == "business day" else 0
    if size and DAY % size == 0:
        # Counted from the first row, so that stamps which jitter keep their place.
        ticks = np.round((wall - wall[0]).astype(int) / size).astype(int) + (wall[0] - days[0]).astype(int) // size
        if size < DAY:
            yield Cycle.of(ticks, DAY // size, "no readings occur at those times of day")
        yield Cycle.of(ticks, 7 * DAY // size, "no readings occur at those times of the week")
    years = wall.astype("datetime64[Y]")
    if size >= DAY:
        month_reason = "readings occur only on certain days of the month"
        yield Cycle((months - months[0]).astype(int), (days - months).astype(int), month_reason)
    if size >= DAY or grid.step.unit == "month":
        # By month and day, so that a leap year shifts nothing.
        month = (months - years).astype(int)
        in_year = (month * LONGEST_MONTH + (days - months).astype(int)) // (size // DAY) if size else month
        yield Cycle((years - years[0]).astype(int), in_year, "no readings occur at that time of year")


def _own_step(seen: Bool[np.ndarray, " slot"]) -> int:
    """The usual number of slots from one reading to the next."""
    counts = np.bincount(distances := np.diff(np.flatnonzero(seen)), minlength=2)
    step = int(counts.argmax())
    on_step = counts[::step].sum() if step else 0
    is_usual = counts[step] >= max(_FEWEST_OWN_STEPS, _LEAST_SHARE_OF_OWN_STEPS * len(distances))
    return step if is_usual and on_step >= (1 - _RARE) * len(distances) else 1


def _off_schedule(
    seen: CellMask, calendar: list[Cycle], strictness: np.ndarray
) -> Iterator[tuple[int, np.ndarray, str]]:
    """For one series: a column, its cells that are off by one cycle, and why. `strictness` scales the chances."""
    counts = seen.sum(axis=0)
    gappy = np.flatnonzero((counts > 1) & (counts <= (1 - _LEAST_SHARE_OFF) * len(seen)))
    slow = gappy[(counts[gappy] > _FEWEST_OWN_STEPS) & (2 * counts[gappy] <= 1.2 * len(seen))]
    steps = np.array([_own_step(seen[:, column]) for column in slow], int)
    slower = "the column has a slower step than the table"
    trials = [(slow[steps == k], Cycle.of(np.arange(len(seen)), k, slower)) for k in np.unique(steps[steps > 1])]
    for columns, cycle in [*trials, *((gappy, cycle) for cycle in calendar)]:
        if len(columns) and cycle.number.max() > 0 and cycle.number.min() == 0:
            for some in np.array_split(columns, min(-(-len(columns) * len(seen) // _CELLS_AT_ONCE), len(columns))):
                off = _off_in_cycle(seen[:, some], cycle, strictness[some])
                for found in np.flatnonzero(off.mean(axis=0) >= _LEAST_SHARE_OFF):
                    yield int(some[found]), off[:, found], cycle.reason


def _off_in_cycle(seen: CellMask, cycle: Cycle, strictness: np.ndarray) -> CellMask:
    shape = cycle.number.max() + 1, cycle.place.max() + 1, seen.shape[1]
    folded, exists = np.zeros(shape, bool), np.zeros((*shape[:2], 1), bool)
    folded[cycle.number, cycle.place], exists[cycle.number, cycle.place] = seen, True
    # Only a cycle in which the column reported at all is a chance for a reading.
    chances = exists & folded.any(axis=1, keepdims=True)
    empty_so_far = np.cumsum(chances & ~folded, axis=0, dtype=np.int32)
    at_last_reading = np.maximum.accumulate(empty_so_far * folded, axis=0)
    at_next_reading = np.minimum.accumulate(np.where(folded, empty_so_far, empty_so_far[-1])[::-1], axis=0)[::-1]
    run = at_next_reading - at_last_reading

    # How often a reading is followed by one in the next cycle says how reliable the places that are on are.
    pairs, repeats = (folded[:-1] & chances[1:]).sum(axis=0), (folded[:-1] & folded[1:]).sum(axis=0)
    reliability = np.minimum(repeats.sum(axis=0) / (pairs.sum(axis=0) + 1), _MOST_RELIABLE)
    readings, tries = folded.sum(axis=0), chances.sum(axis=0)
    is_seldom = readings <= _RARE * reliability * tries
    rare = is_seldom & (special.bdtr(readings, tries, reliability) < _CHANCE_OF_A_PLACE * strictness)
    of_place = np.minimum((repeats + reliability) / (pairs + 1), reliability)
    unlikely_run = np.log(_CHANCE_OF_A_RUN * strictness / seen.sum(axis=0)) / np.minimum(np.log1p(-of_place), -1e-9)
    for_a_time = run >= np.maximum(unlikely_run, _SHORTEST_RUN)
    # A time that has readings on many days is no schedule by itself: a battery may have failed on those nights.
    is_slower = (for_a_time[:, 1:] != for_a_time[:, :-1]).sum(axis=1, keepdims=True) >= _SWITCHES_OF_A_STEP
    off = (rare & (run >= np.minimum(_BETWEEN_READINGS, tries))) | (for_a_time & (rare.any(axis=0) | is_slower))
    # The ragged ends of a night: a place that is mostly empty goes with its neighbour.
    ragged = (run >= np.minimum(_BETWEEN_READINGS, tries)) & (2 * readings < reliability * tries)
    off |= ragged & (np.roll(off, 1, axis=1) | np.roll(off, -1, axis=1))
    return np.asarray(off[cycle.number, cycle.place] & ~seen)


def taking_turns(seen: CellMask, lengths: Int[np.ndarray, " series"]) -> Iterator[tuple[int, int]]:
    """Each column, and another that has its readings just when this one has none, as tariff registers do."""
    shares = seen.mean(axis=0)
    columns = np.flatnonzero((shares > 0) & (shares <= 1 - _LEAST_SHARE_OFF))[:_MOST_COLUMNS_IN_TURN]
    present = seen[:, columns].astype(np.float32)
    firsts = np.cumsum(lengths) - lengths
    counts = np.add.reduceat(present, firsts, axis=0)
    by_chance = (counts / lengths[:, None]).T @ counts
    together = present.T @ present
    for group in _sharing_out_the_rows(together, len(seen)):
        yield from itertools.permutations(columns[group].tolist(), 2)
    apart = (by_chance >= _CHANCE_COINCIDENCES) & (together <= by_chance / _CHANCE_COINCIDENCES)
    for one, other in columns[np.argwhere(apart)]:
        whose_turn = seen[seen[:, one] != seen[:, other], one]
        if (whose_turn[1:] != whose_turn[:-1]).sum() >= _FEWEST_TURNS * len(lengths):
            yield int(one), int(other)


def _sharing_out_the_rows(together: np.ndarray, rows: int) -> Iterator[list[int]]:
    """Even one day shows tariffs, since each row has just one of them. `together` counts the rows that two share."""
    counts = together.diagonal()
    for first in np.flatnonzero((together == 0).any(axis=1)).tolist():
        group = [first]
        for other in np.argsort(-counts, kind="stable"):
            group += [other] * bool((together[other, group] == 0).all())
        log_ways = special.gammaln(counts[group].sum() + 1) - special.gammaln(counts[group] + 1).sum()
        is_no_accident = log_ways > np.log(special.comb(len(counts), len(group)) / _CHANCE_OF_TURNS)
        if len(group) <= _MOST_TARIFFS and counts[group].sum() >= _SHARE_IN_TURN * rows and is_no_accident:
            yield group
