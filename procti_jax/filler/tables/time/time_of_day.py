"""Finding the columns that give a date its time of day."""

from collections.abc import Iterator

import numpy as np

from procti_jax.filler.tables.names import ID_NAME, PART_NAMES
from procti_jax.filler.tables.time import numeric, ranges
from procti_jax.filler.tables.time.candidates import TimeCandidates
from procti_jax.filler.tables.time.evenness import Evenness
from procti_jax.filler.tables.time.stamps import Stamps
from procti_jax.filler.tables.time.timelines import Timeline, with_clock

_CLOCK_TEXT = r"^(?:\d\d?\s?[:.hH-]\s?\d\d|\d\d?:\d\b|\d\d?\s?[AaPp]\.?[Mm]|\d\d?\s?[hH]$)"
# A numeric column further in than this counts only by its name, or by standing beside the date.
_LEADING_COLUMNS = 12


def _by_text(candidates: TimeCandidates, date: Timeline, position: int) -> Iterator[Timeline]:
    if position not in candidates.values and candidates.looks_like(position, _CLOCK_TEXT):
        column, whole = ranges.split(candidates.source.columns[position])
        clock = Stamps(column, clock_only=True).on_days(date.wall)
        if np.isnat(clock.wall).mean() < 0.5:
            yield with_clock(date, position, whole(clock))


def _from_hours(
    candidates: TimeCandidates, date: Timeline, position: int, unit: numeric.Unit, among: list[int]
) -> Iterator[Timeline]:
    """With minutes and seconds where columns are named so, or else stand next and space the rows evenly."""
    finer: dict[int, float] = {}
    for part, size in (("minute", numeric.MINUTE), ("second", numeric.SECOND)):
        free = [other for other in among if other != position and other not in finer]
        named, beside = candidates.named_part(part, free), max([position, *finer]) + 1
        column = beside if named is None else named
        if column not in free or column not in candidates.values:
            break
        if not 0 <= np.nanmin(candidates.values[column]) <= np.nanmax(candidates.values[column]) < 60:
            break
        if named is None and column not in candidates.chosen:
            finest = candidates.with_time_of_day(date, position, unit, finer | {column: size})
            # A measurement below 60 would pass too, as a little jitter, but it tells no more rows apart.
            fit, coarser = Evenness.of(finest.wall), candidates.with_time_of_day(date, position, unit, finer)
            is_needed = fit.distinct > Evenness.of(coarser.wall).distinct or not np.nanstd(candidates.values[column])
            if not (candidates.is_complete(column) and fit.convincing and is_needed):
                break
            yield candidates.with_time_of_day(date, position, unit, dict(finer))
        finer[column] = size
    yield candidates.with_time_of_day(date, position, unit, finer)


def _by_numbers(candidates: TimeCandidates, date: Timeline, position: int, among: list[int]) -> Iterator[Timeline]:
    if candidates.is_complete(position) and not ID_NAME.search(candidates.source.names[position]):
        for index, unit in enumerate(numeric.units_of_day(candidates.values[position])):
            if index == 0 and np.nanmax(candidates.values[position]) <= 24:
                yield from _from_hours(candidates, date, position, unit, among)
            else:
                yield candidates.with_time_of_day(date, position, unit, {})


def with_time_of_day(candidates: TimeCandidates, date: Timeline, among: list[int]) -> Timeline:
    """The date with whichever column best explains its repeats."""
    known, among = date.wall[~np.isnat(date.wall)], [p for p in among if p not in date.positions]
    if (known != known.astype("datetime64[D]")).any() or not len(known):
        return date
    days, best, best_merit = len(np.unique(known)), date, -1.0
    for position in among:
        label, is_number = candidates.labels[position], position in candidates.values
        named = candidates.is_named(position) or label in PART_NAMES["hour"]
        trusted = position in candidates.chosen or label in (*PART_NAMES["hour"], "time")
        beside = min(abs(position - own) for own in date.positions) <= 1
        if not named and (days == len(known) or (is_number and not beside and position > _LEADING_COLUMNS)):
            continue
        for timed in (*_by_text(candidates, date, position), *_by_numbers(candidates, date, position, among)):
            fit = Evenness.of(timed.wall)
            hinted = (named and fit.even > 0.5) if is_number else (named or beside)
            # Stations numbered 1 to 12 look like hours too, but leave half of each day empty.
            fills_days = fit.dense > 0.7 or fit.distinct * fit.step > 0.7 * days * numeric.DAY
            proven = fit.convincing and (fills_days or not is_number)
            merit = fit.distinct * (0.2 + fit.even) * (1 + 0.1 * fit.dense) * (1 + 0.01 * named)
            if (trusted or (fit.distinct > days and (hinted or proven))) and merit > best_merit:
                best, best_merit = timed, merit
    return best
