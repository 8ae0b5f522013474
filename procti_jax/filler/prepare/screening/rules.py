"""The rules that make one column's readings suspect. Each compares them with what is normal for that column."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from procti_jax.data.gaps import runs

Readings = Float[np.ndarray, " reading"]
Suspect = Bool[np.ndarray, " reading"]
REASONS = ("", "spike", "excursion", "stuck", "drop to zero", "erratic")
SPIKE, EXCURSION, STUCK, DROP_TO_ZERO, ERRATIC = range(1, len(REASONS))
MEANINGS = {
    SPIKE: "it jumps away and back, much further than the column normally moves",
    EXCURSION: "it lies in a longer stretch that jumps away and back",
    STUCK: "one value repeats for far longer than is normal",
    DROP_TO_ZERO: "a sudden 0 beside a gap, or in a meter that then carries on",
    ERRATIC: "it lies among wild swings, in a column that otherwise changes slowly",
}

# A column's usual range runs between these quantiles, and its steps are summed up by these two.
_RANGE_QUANTILES = (0.01, 0.99)
_STEP_QUANTILES = (0.9, 0.985)
# The ratio of those two steps says how heavy the tail is. No real step is expected beyond the larger one times the
# square of that ratio, or times this.
_LEAST_TAIL_FACTOR = 2.5
# A column is smooth if its large steps are under this share of its range. Rain and prices are not.
_SMOOTH = 0.4
# In a smooth column a lone spike needs only to be this many large steps high, if all is quiet around it.
_SMOOTH_SPIKE_STEPS = 3
# Any spike stands this many times above the steps among this many readings on either side, and this share of the range.
_ABOVE_NEARBY = 6
_NEARBY = 8
_LEAST_HEIGHT = 0.3
_LOWER_SPIKES = 3
_FEWEST_NATURAL_SPIKES = 4
# An excursion that lasts longer is a new level.
_LONGEST_EXCURSION = 500
_LONGEST_SPIKE = 2
# Values are cut off from the rest by an empty stretch of this many times the rest's reach; further, where the tail is
# this many times as long as the other.
_EMPTY_STRETCH = 1.0
_EMPTY_STRETCH_IF_SKEWED = 10
_SKEWED = 2.5
_BULK_QUANTILES = (0.05, 0.5, 0.95)
# A step is wild if it is this many times the range of the bulk, and a column creeps if its common step is under this
# share of that range. A stretch is erratic with this many wild swings, at this share of its readings, and with no
# lull of this many readings.
_WILD_STEP = 3
_CREEPING = 0.15
_FEWEST_SWINGS = 10
_LEAST_SHARE_OF_SWINGS = 0.15
_LONGEST_LULL = 100
# A run of one value is stuck if it is this long, this many times the column's own long runs, and this unlikely.
_SHORTEST_STUCK_RUN = 8
_TIMES_LONG_RUNS = 4
_CHANCE_OF_A_RUN = 1e-7
# A column pauses by nature if doubling the length of its long runs leaves this many of them, and this share.
_FEWEST_NATURAL_PAUSES = 4
_SLOW_DECAY = 0.25
# A value is a resting one, as 0 is for rain, if it has this many runs of this length.
_RESTS = 4
_REST_LENGTH = 3
# Drops to zero are faults if they are this many times as common beside gaps as elsewhere.
_TIMES_BESIDE_GAPS = 4
_LONGEST_DROP = 12
_TINY = 1e-300


class Norms(NamedTuple):
    """What is normal for one column of one series."""

    low: float
    high: float
    # The sizes of a common and of a large step from one reading to the next.
    step: float
    large_step: float
    # The length of a long run of one value, resting values aside.
    long_run: float

    @classmethod
    def of(cls, readings: Readings) -> "Norms":
        """Quantiles, which a few faults do not move."""
        steps = np.abs(np.diff(readings))
        starts, lengths = runs(readings)
        moving = lengths[~_is_resting(readings[starts], lengths)]
        long_run = _long_run(moving) if len(moving) else len(readings)
        step_sizes = np.quantile(steps[steps > 0], _STEP_QUANTILES) if steps.any() else np.zeros(2)
        low, high = np.quantile(readings, _RANGE_QUANTILES)
        return cls(low, high, step_sizes[0], step_sizes[1], long_run)

    def widened(self, other: "Norms") -> "Norms":
        """All that is normal by either."""
        return Norms(min(self.low, other.low), *np.maximum(self[1:], other[1:]))

    @property
    def range(self) -> float:
        return self.high - self.low

    @property
    def largest_step(self) -> float:
        """The largest step that the column is expected ever to take."""
        return self.large_step * max((self.large_step / (self.step + _TINY)) ** 2, _LEAST_TAIL_FACTOR)


def _long_run(lengths: Int[np.ndarray, " run"]) -> float:
    """A high quantile, unless the column pauses by nature, as a parked turbine does. Then its pauses are normal too."""
    usual = float(np.quantile(lengths, _RANGE_QUANTILES[1], method="lower"))
    doublings = np.ceil(np.log2(lengths[lengths > usual] / usual)).astype(int)
    # How many runs are up to twice as long as that, up to four times, and so on. The last count is 0.
    counts = np.append(np.bincount(doublings, minlength=3)[1:], 0)
    if counts[1] < max(_FEWEST_NATURAL_PAUSES, _SLOW_DECAY * counts[0], counts[2:].sum() / 2):
        return usual
    first_empty = int(np.argmin(counts > 0))
    return max(usual, usual * 2 ** (first_empty + 1) / _TIMES_LONG_RUNS)


def _is_resting(values: Float[np.ndarray, " run"], lengths: Int[np.ndarray, " run"]) -> Bool[np.ndarray, " run"]:
    """A resting value has many long runs, and many more than other values have."""
    distinct, counts = np.unique(values[lengths >= _REST_LENGTH], return_counts=True)
    others = (counts.sum() - counts) / max(len(np.unique(values)) - 1, 1)
    return np.isin(values, distinct[(counts >= _RESTS) & (counts > _RESTS * others)])


def is_too_long(values: Readings, lengths: Int[np.ndarray, " reading"], norms: Norms) -> Suspect:
    """Whether runs of these values and lengths are far longer than is normal."""
    # A dry river, a full tank and water at freezing stay at one end of their range.
    within = (values > norms.low) & (values < norms.high) & (values != 0)
    return within & (lengths >= max(_SHORTEST_STUCK_RUN, _TIMES_LONG_RUNS * norms.long_run))


def stuck(readings: Readings, norms: Norms) -> Suspect:
    """All but the first of a run of one value, in a column that otherwise moves."""
    starts, lengths = runs(readings)
    values = readings[starts]
    suspect = np.zeros(len(readings), bool)
    is_long = is_too_long(values, lengths, norms)
    for run in np.flatnonzero(is_long & ~_is_resting(values, lengths)) if is_long.any() else ():
        start, end = starts[run], starts[run] + lengths[run]
        around = readings[max(start - lengths[run], 0) : start + 1], readings[end - 1 : end + lengths[run]]
        repeats = np.concatenate([np.diff(side) == 0 for side in around])
        chance = ((repeats.sum() + 1) / (len(repeats) + 2)) ** (lengths[run] - 1)
        suspect[start + 1 : end] = chance < _CHANCE_OF_A_RUN
    return suspect


def cut_off(readings: Readings, *, among_series: bool = False) -> Suspect:
    """Values beyond an empty stretch of the range. Floods, rain and prices thin out gradually instead."""
    suspect = np.zeros(len(readings), bool)
    for signed in (readings, -readings):
        low, middle, high = np.quantile(signed, _BULK_QUANTILES)
        tail = np.unique(signed[signed >= high])
        is_skewed = among_series or tail[len(tail) // 2] - middle > _SKEWED * (middle - low)
        stretch = _EMPTY_STRETCH_IF_SKEWED if is_skewed else _EMPTY_STRETCH
        beyond = tail[1:][(np.diff(tail) > stretch * (tail[:-1] - low)) & (high > low)]
        suspect |= signed >= beyond.min(initial=np.inf)
    return suspect


def erratic(readings: Readings) -> Suspect:
    """A stretch that swings wildly up and down, in a column that otherwise creeps. A flood rises and falls once."""
    suspect = np.zeros(len(readings), bool)
    low, _, high = np.quantile(readings, _BULK_QUANTILES)
    steps = np.diff(readings)
    wild = np.flatnonzero(np.abs(steps) > _WILD_STEP * (high - low))
    # Rain is mostly 0, and does not creep when it moves.
    moves = np.abs(steps[steps != 0])
    if len(wild) and np.quantile(moves, _STEP_QUANTILES[0]) < _CREEPING * (high - low):
        for burst in np.split(wild, np.flatnonzero(np.diff(wild) > _LONGEST_LULL) + 1):
            swings = (np.diff(np.sign(steps[burst])) != 0).sum()
            if swings >= max(_FEWEST_SWINGS, _LEAST_SHARE_OF_SWINGS * np.ptp(burst)):
                suspect[burst[0] + 1 : burst[-1] + 1] = True
    return suspect


def below_zero(readings: Readings, norms: Norms) -> Suspect:
    """Far below zero, in a column that is otherwise bounded by it."""
    suspect = readings < -_LEAST_HEIGHT * norms.range
    has_floor = 0 <= norms.low < _LEAST_HEIGHT * norms.range and (readings[~suspect] >= 0).all()
    return suspect & has_floor


def _nearby_steps(readings: Readings, first: int, last: int) -> float:
    """A large step among those around the readings from `first` to `last`, without the leaps to and from them."""
    sides = readings[max(first - _NEARBY, 0) : first], readings[last + 1 : last + 1 + _NEARBY]
    steps = np.sort(np.abs(np.concatenate([np.diff(side) for side in sides])))
    return float(steps[3 * len(steps) // 4]) if len(steps) else np.inf


def _round_trips(readings: Readings, least: float) -> Iterator[tuple[slice, float]]:
    """Each stretch that a leap of at least this size leads to and one leads back from, with its signed height."""
    steps = np.diff(readings)
    large = np.flatnonzero(np.abs(steps) > least)
    ended = -1
    for away, back in zip(large[:-1].tolist(), large[1:].tolist(), strict=True):
        if steps[away] * steps[back] > 0 or back - away > _LONGEST_EXCURSION or away == ended:
            continue
        stretch, ends = readings[away + 1 : back + 1], readings[[away, back + 1]]
        height = (stretch - ends.max() if steps[away] > 0 else ends.min() - stretch).min()
        if height >= max(least, np.ptp(ends)) and height >= _ABOVE_NEARBY * _nearby_steps(readings, away + 1, back):
            ended = back
            yield slice(away + 1, back + 1), height * np.sign(steps[away])


def leaps(readings: Readings, norms: Norms) -> Int[np.ndarray, " reading"]:
    """SPIKE or EXCURSION, where the column leaps away and then leaps back; otherwise 0."""
    found = np.zeros(len(readings), np.int8)
    is_smooth = norms.large_step < _SMOOTH * norms.range
    least = min(norms.largest_step, _SMOOTH_SPIKE_STEPS * norms.large_step) if is_smooth else norms.largest_step
    least = max(least, _LEAST_HEIGHT * norms.range)
    trips = list(_round_trips(readings, least)) if norms.range > 0 else []
    # A column that spikes by nature, as prices do, has more spikes that are a little lower.
    lower = sum(0 < height < least for _, height in _round_trips(readings, least / _LOWER_SPIKES)) if trips else 0
    spikes_by_nature = lower >= max(_FEWEST_NATURAL_SPIKES, sum(height > 0 for _, height in trips) / 2)
    for stretch, height in trips:
        is_unheard_of = ((readings[stretch] < norms.low) | (readings[stretch] > norms.high)).all()
        is_too_far = abs(height) > norms.largest_step
        if height > 0 and spikes_by_nature:
            continue
        if stretch.stop - stretch.start <= _LONGEST_SPIKE and (is_unheard_of or is_too_far):
            found[stretch] = SPIKE
        elif is_unheard_of and is_too_far:
            found[stretch] = EXCURSION
    return found


def drops_to_zero(readings: Readings, rows: Int[np.ndarray, " reading"], norms: Norms) -> Suspect:
    """Sudden zeros just before or after a gap, and those of a meter that then goes on from where it was."""
    suspect = np.zeros(len(readings), bool)
    starts, lengths = runs(readings == 0)
    inner = (readings[starts] == 0) & (starts > 0) & (starts + lengths < len(readings))
    first, last = starts[inner], (starts + lengths - 1)[inner]
    before, after = readings[first - 1], readings[last + 1]
    gap_follows = np.diff(rows) > np.median(np.diff(rows))
    is_short = last - first < _LONGEST_DROP
    is_meter = (readings != 0).sum() > 1 and (np.diff(readings[readings != 0]) >= 0).mean() > _RANGE_QUANTILES[1]
    faulty = is_meter & (before > norms.large_step) & (after >= before)
    for outer, towards_outer, towards_gap in ((before, first - 1, last), (after, last, first - 1)):
        is_sudden = is_short & (np.abs(outer) > norms.step) & ~gap_follows[towards_outer]
        beside_gap = is_sudden & gap_follows[towards_gap]
        by_chance = (is_sudden & ~beside_gap).sum() / (~gap_follows).sum() * gap_follows.sum()
        if beside_gap.sum() > _TIMES_BESIDE_GAPS * (by_chance + np.sqrt(by_chance)):
            faulty |= beside_gap
    for start, end in zip(first[faulty], last[faulty], strict=True):
        suspect[start : end + 1] = True
    return suspect


def reasons(readings: Readings, rows: Int[np.ndarray, " reading"], norms: Norms, *, may_cut_off: bool) -> np.ndarray:
    """Each reading's place in `REASONS`. `rows` says where the readings stand, and so where the gaps are."""
    found = leaps(readings, norms)
    far = below_zero(readings, norms)
    if may_cut_off:
        far |= cut_off(readings)
    starts, lengths = runs(far)
    found[far] = np.repeat(np.where(lengths > _LONGEST_SPIKE, EXCURSION, SPIKE), lengths)[far]
    found[erratic(readings)] = ERRATIC
    found[drops_to_zero(readings, rows, norms)] = DROP_TO_ZERO
    found[stuck(readings, norms) & (found == 0)] = STUCK
    return found
