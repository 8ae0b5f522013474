"""Laying a table's rows on a regular grid, series after series, with room for the rows that it lacks."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.time import daylight, uneven
from procti_jax.filler.tables.time.stamps import Times
from procti_jax.filler.tables.time.steps import DAY, Step, given_step, inferred_step
from procti_jax.filler.tables.time.timelines import Timeline

# A jump this long is doubted if it also outnumbers all the rows there are.
_DOUBTFUL_JUMP = 2000
# Two steps differ if one is this many times the other. Months differ by less.
_OTHER_STEP = 1.5
_DAYS_IN_A_YEAR = 365
# One week of business days looks daily. A stamp may be off by this share of a step.
_TOO_FEW_FOR_A_STEP, _JITTER = 5, 0.1


@dataclass(frozen=True)
class TimeGrid:
    """The regular times of each series, and the place of each row among them."""

    # Each source row's place on the grid. Repeated rows share one.
    slot: Int[np.ndarray, " row"]
    lengths: Int[np.ndarray, " series"]
    # For each place: its source row, or the last one before it.
    origin: Int[np.ndarray, " slot"]
    # For each place: its time, steady through daylight-saving changes, and as the file would write it.
    times: Times | None = None
    wall: Times | None = None
    step: Step | None = None
    notices: tuple[str, ...] = ()
    # Whether the user has asked for a finer step than the rows have.
    upsampled: bool = False
    # Where the times are uneven there is no `step`. The slots then have this one, and the empty ones never become rows.
    fine_step: Step | None = None
    # How far `times` are ahead of UTC, if that is known.
    ahead_of_utc: np.timedelta64 | None = None

    @property
    def inserted(self) -> np.ndarray:
        """True for the places that no row of the source has."""
        return self.slot[self.origin] != np.arange(len(self.origin))

    @property
    def series(self) -> Int[np.ndarray, " slot"]:
        """The number of the series that each place belongs to."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @property
    def first_slots(self) -> Int[np.ndarray, " series"]:
        return np.cumsum(self.lengths) - self.lengths

    @property
    def between_rows(self) -> Bool[np.ndarray, " slot"]:
        """The places that only space uneven rows apart, and stand for no time of the table."""
        return self.inserted & bool(self.fine_step)

    def among(self, places: Bool[np.ndarray, " slot"]) -> "TimeGrid":
        """Only these places, which begin their series. It says nothing of the source's rows."""
        times, wall = (None if part is None else part[places] for part in (self.times, self.wall))
        slot, lengths = np.flatnonzero(~self.inserted[places]), np.bincount(self.series[places])
        origin = np.cumsum(~self.inserted[places]) - 1
        return replace(self, slot=slot, lengths=lengths[lengths > 0], origin=origin, times=times, wall=wall)

    @property
    def series_slots(self) -> list[slice]:
        return list(map(slice, self.first_slots, np.cumsum(self.lengths)))


def in_order(series: Int[np.ndarray, " row"], rows: Int[np.ndarray, " row"]) -> TimeGrid:
    """A grid that takes each series as evenly spaced, in the order of `rows`."""
    order = rows[np.argsort(series[rows], kind="stable")]
    return TimeGrid(np.argsort(order), np.bincount(series), order)


def _steady(
    timeline: Timeline, rows: np.ndarray, series: np.ndarray, zone: str | None, assumed: Step | None
) -> tuple[Times, Callable[[Times, np.ndarray], Times], list[str]]:
    """Those rows' times, undisturbed by daylight saving, and the way back to wall times."""
    wall, (seconds, absolute, _) = timeline.wall[rows], timeline.offsets
    distinct = np.unique(wall)
    own = np.median(np.diff(distinct).astype(np.int64)) if len(distinct) > 1 else DAY
    within_days = timeline.calendar and (assumed.seconds * 1e6 if assumed else own) < DAY / 2
    if zone and within_days and (seconds is None or not absolute):
        return daylight.in_zone(wall, series, zone), lambda times, _: daylight.to_wall(times, zone), []
    if seconds is not None:
        offset = seconds.astype("timedelta64[s]")
        # Daily stamps keep either their local hour or their UTC one.
        local_hours, utc_hours = (len(np.unique(t.astype(np.int64) % DAY)) for t in (wall, wall - offset[rows]))
        if not within_days and local_hours > 1 and (local := daylight.of_local_days(wall - offset[rows], zone)):
            return local[0], lambda times, like: local[1](times) + offset[like], []
        if within_days or utc_hours < local_hours:
            return wall - offset[rows], lambda times, like: times + offset[like], []
    elif within_days and (found := daylight.to_standard(wall, series)):
        standard, rules = found
        notice = f"The clock changes for daylight saving, as in {rules}; those hours are not gaps or repeats."
        return standard, lambda times, _: daylight.to_wall(times, rules), [notice]
    return wall, lambda times, _: times, []


def _may_have(step: Step, times: Times) -> bool:
    """Whether so few distinct times may have this step, and lack some rows."""
    ticks = np.diff(step.ticks(times)) / step.size
    return len(times) <= _TOO_FEW_FOR_A_STEP and bool((np.abs(ticks - np.round(ticks).clip(min=1)) < _JITTER).all())


def _restarting_yearly(stamps: Times, step: Step, times: Times, ahead: np.ndarray) -> Times | None:
    """Each of the `times`, so many steps `ahead`, if the steps begin anew each year, as a satellite's composites do."""
    years, size = stamps.astype("datetime64[Y]"), np.timedelta64(step.size, "us")
    spans_years = step.unit == "us" and step.size > DAY and years.min() < years.max()
    if not spans_years or ((stamps - years) % size).astype(int).any():
        return None
    year = times.astype("datetime64[Y]")
    years_on, place = np.divmod((times - year) // size + ahead, -(-_DAYS_IN_A_YEAR * DAY // step.size))
    return year + years_on + place * size


class Spacing:
    """How far apart a table's rows are. Cheap to make, so that competing readings of its dates can be compared."""

    def __init__(
        self,
        timeline: Timeline,
        series: Int[np.ndarray, " row"],
        apart: Int[np.ndarray, " row"],
        freq: str | None,
        zone: str | None,
        fitted: Step | None = None,
    ) -> None:
        """`fitted` is a fitted model's step, which is assumed if the rows are too few to show another."""
        self._timed = ~np.isnat(timeline.wall)
        rows = np.flatnonzero(self._timed)
        series = np.unique(series[rows], return_inverse=True)[1]
        assumed = fitted if fitted and _may_have(fitted, np.unique(timeline.wall[rows])) else None
        steady, self._to_wall, self._notices = _steady(timeline, rows, apart[rows], zone, assumed)
        self._ahead: np.timedelta64 | None = None if timeline.offsets.seconds is None else np.timedelta64(0, "us")
        if zone and not (timeline.offsets.seconds is not None and timeline.offsets.absolute):
            self._ahead = daylight.standard_offset(zone)
        order = np.lexsort((steady, series))
        self._order, self._times, self._series = rows[order], steady[order], series[order]
        same_series, later = np.diff(self._series) == 0, np.diff(self._times) > np.timedelta64(0)
        self.step = own = assumed or inferred_step(self._times, same_series & later, timeline.calendar)
        if freq:
            refusal = f"--freq {freq!r} is not a time step. Write 10min, 1h, 1D, B (business days), MS or none."
            self.step = None if freq.lower() == "none" else given_step(freq, refusal, calendar=timeline.calendar)
        self._is_irregular = not freq and own is None and (same_series & later).any()
        ratio = self.step.seconds / own.seconds if self.step and own else 1
        self._upsampled = ratio < 1 / _OTHER_STEP
        if ratio > _OTHER_STEP and own:
            self.step = own
            self._notices.append(
                f"--freq {freq} is longer than the rows' own step of {own.label}, and is ignored: rows are never "
                f"merged. For sums and means by period, add --totals totals.csv --per {freq}"
            )
        steps = np.round(np.diff(self.step.ticks(self._times)) / self.step.size) if self.step else 1
        self._advance = np.where(same_series, later * np.maximum(steps, 1), 1).astype(np.int64)
        self.absent_rows = int(np.maximum(self._advance - 1, 0).sum())

    def grid(self, place: Callable[[int], str], columns: int, fitted_step: int | None, *, past_only: bool) -> TimeGrid:
        """`fitted_step` is a fitted model's step for uneven times, in microseconds; 0 if it counts them as even."""
        self._check_limits(place)
        advance, fine, notices = self._advance, None, list(self._notices)
        if self._is_irregular or fitted_step:
            micros, same_series = self._times.astype(np.int64), np.diff(self._series) == 0
            distances = np.diff(micros)[same_series]
            fine = Step(fitted_step) if fitted_step else None
            if fitted_step is None:
                fine = uneven.fine_step(distances[distances > 0])
            advance = uneven.advances(micros, same_series, fine, columns, past_only) if fine else advance
            spacing = "no row is inserted" if fine else "rows count as evenly spaced"
            notices += [f"The times are irregular, so {spacing}; --freq sets a step."] * bool(self._is_irregular)
        step = None if fine else self.step
        slots = np.append(0, np.cumsum(advance))
        slot = np.zeros(len(self._timed), int)
        slot[self._order] = slots
        # A row with no time stays beside the one before it.
        timed = np.where(self._timed, np.arange(len(slot)), self._timed.argmax())
        slot = slot[np.maximum.accumulate(timed)]
        places = np.arange(slots[-1] + 1)
        before = np.searchsorted(slots, places, side="right") - 1
        times = self._times[before]
        if slot_step := step or fine:
            days = self._times.astype("datetime64[D]")
            month_ends = bool(((days + 1).astype("datetime64[M]") != days.astype("datetime64[M]")).all())
            ahead = places - slots[before]
            later = _restarting_yearly(self._times, slot_step, times, ahead)
            later = slot_step.after(times, ahead, month_ends=month_ends) if later is None else later
            times = np.where(ahead > 0, later, times)
        origin = self._order[before]
        lengths = np.bincount(self._series[before])
        wall = self._to_wall(times, origin)
        return TimeGrid(slot, lengths, origin, times, wall, step, tuple(notices), self._upsampled, fine, self._ahead)

    def _check_limits(self, place: Callable[[int], str]) -> None:
        rows, jump = len(self._times), int(self._advance.max(initial=0))
        most_absent = min(limits.MAX_INSERTED_ROWS, 20 * rows + _DOUBTFUL_JUMP)
        if jump > max(_DOUBTFUL_JUMP, rows) or self.absent_rows > most_absent:
            at = int(self._advance.argmax())
            ends = [f"{pd.Timestamp(self._times[i])} ({place(self._order[i])})" for i in (at, at + 1)]
            raise ProctiError(
                f"A regular grid would need {self.absent_rows:,} more rows beside the {rows:,} there are; the "
                f"longest jump is from {ends[0]} to {ends[1]}. Correct a mistyped time, give the right step with "
                "--freq, or take the rows as they are with --freq none."
            )
