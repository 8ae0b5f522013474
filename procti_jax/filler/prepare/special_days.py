"""Holidays, and dates that are unusual every year.

What such a day does to a column is estimated from other such days, taken out before the method sees the table, and put
back into its prediction. So every method fills what looks like an ordinary day, and none needs to know of holidays.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import special

from procti_jax.filler.core.fitted_state import Arrays, FittedState
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.core.predictions import GapPrediction, PerGap
from procti_jax.filler.core.quantiles import median, weighted_median
from procti_jax.filler.prepare import calendar
from procti_jax.filler.prepare.kinds.encoding import Encoding

ByDay = Float[np.ndarray, "day time feature"]
STATE = "special days"
_DAY_SECONDS = 86_400
_WEEK = 7
# 1970 began on a Thursday.
_SUNDAY = 3
# Wide, since the calibration on ordinary days narrows it again.
_SPREAD_OVER_SUNDAY = 2.4
_WEEKS = "weekly profile/"
# An ordinary day is the median of the same weekday in these other weeks.
_OTHER_WEEKS = (-3, -2, -1, 1, 2, 3)
_FEWEST_DAYS = 28
_DAYS_FOR_TWO_YEARS = 366
_MOST_SERIES = 200
# A date is special if it is extreme, on one side, in this share of its years, and if so much is this unlikely for any
# date of any column. It must also depart from an ordinary day by this many times the usual departure.
_SHARE_OF_YEARS = 0.7
_CHANCE = 0.02
_LEAST_DEPARTURE = 2
_LEAST_COVERAGE = 0.5
# The weight of all other holidays together, beside 1 for each other year of the same one.
_WEIGHT_OF_OTHER_HOLIDAYS = 0.7
# A day counts less as a model for another the more their ordinary levels differ, as a Sunday's and a Monday's do.
_LEVEL_TOLERANCE = 0.15
# It counts this much more on the same weekday, and half as much at this distance.
_SAME_WEEKDAY = 1
_HALF_WEIGHT_DAYS = 1000
# A holiday has no effect if its examples are less unusual than the first figure, and all of it past the second.
_UNUSUAL = (1.5, 3)
_DAYS_COMPARED = 100
# How much of the effect is used is chosen from these by the known cells. It must save this share of their error.
_STRENGTHS = np.linspace(0, 1, 5)
_LEAST_GAIN = 0.1
# Of normal errors, the 90% quantile's size over the median's.
_SPREAD_OVER_SCATTER = 2.44
_TINY = 1e-12


class _Days(NamedTuple):
    """One series, folded into days."""

    numbers: calendar.Days
    values: ByDay
    # Each row's place in `values`.
    places: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, values: Cells, local_seconds: np.ndarray, times_a_day: int) -> "_Days":
        # A little is added, so that a stamp which comes a moment early keeps its place.
        day, time = np.divmod(np.floor(local_seconds * times_a_day / _DAY_SECONDS + 0.1).astype(int), times_a_day)
        folded = np.full((np.ptp(day) + 1, times_a_day, values.shape[1]), np.nan)
        folded[day - day.min(), time] = values
        return cls(np.arange(day.min(), day.max() + 1), folded, (day - day.min(), time))

    def weekly_profile(self) -> ByDay:
        """By weekday, counted from 1970's first."""
        flat = pd.DataFrame(self.values.reshape(len(self.values), -1))
        means = flat.groupby(self.numbers % _WEEK).mean().reindex(range(_WEEK))
        return means.to_numpy().reshape(-1, *self.values.shape[1:])


def _ordinary(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For the days at these places of `values`, the same weekday in the weeks around."""
    others = places + _WEEK * np.array(_OTHER_WEEKS)[:, None]
    padded = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])
    return median(padded[np.where((others >= 0) & (others < len(values)), others, -1)])


def _mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    counts = (~np.isnan(values)).sum(axis=axis)
    return np.where(counts > 0, np.nansum(values, axis=axis) / np.maximum(counts, 1), np.nan)


def _by_occasion(
    daily: Float[np.ndarray, "day feature"], numbers: Int[np.ndarray, " day"]
) -> tuple[Int[np.ndarray, " occasion"], Float[np.ndarray, "occasion year feature"]]:
    """The distinct numbers, and the days that have each, padded with NaN."""
    order = np.argsort(numbers, kind="stable")
    occasions, firsts, counts = np.unique(numbers[order], return_index=True, return_counts=True)
    grouped = np.full((len(occasions), counts.max(), daily.shape[1]), np.nan)
    occasion = np.repeat(np.arange(len(occasions)), counts)
    grouped[occasion, np.arange(len(order)) - firsts[occasion]] = daily[order]
    return occasions, grouped


def _unusual_occasions(days: _Days, profile: ByDay) -> Int[np.ndarray, "occasion 3"]:
    """The way, the number and the feature of each occasion that is extreme in most of its years."""
    if len(days.numbers) <= _DAYS_FOR_TWO_YEARS:
        return np.zeros((0, 3), int)
    anomalies, found = days.values - profile[days.numbers % _WEEK], []
    ways = list(enumerate(calendar.recurrences(days.numbers, "")))[calendar.FIRST_WITHOUT_CALENDAR :]
    daily = np.where((~np.isnan(anomalies)).mean(axis=1) >= _LEAST_COVERAGE, _mean(anomalies, 1), np.nan)
    departures = pd.DataFrame(daily - _ordinary(daily, np.arange(len(daily))))
    large = departures.abs() > _LEAST_DEPARTURE * departures.abs().mean()
    trials = 2 * sum(len(np.unique(numbers)) for _, numbers in ways) * np.sqrt(departures.shape[1])
    for side in (departures, -departures):
        tail = (side.rank(ascending=False, method="max") / side.count()).where(large | side.isna(), 1.0).to_numpy()
        for way, numbers in ways:
            occasions, by_year = _by_occasion(tail, numbers)
            years = (~np.isnan(by_year)).sum(axis=1)
            extreme = np.ceil(_SHARE_OF_YEARS * (years - 1)).astype(int) + 1
            level = np.take_along_axis(np.sort(by_year, axis=1), extreme[:, None] - 1, axis=1)[:, 0]
            chance = special.betainc(extreme, np.maximum(years - extreme + 1, 1), level)
            occasion, feature = np.nonzero((years > 1) & (chance * trials < _CHANCE))
            found.append(np.column_stack([np.full(len(feature), way), occasions[occasion], feature]))
    return np.concatenate(found)


class _Examples(NamedTuple):
    """What one series has shown of its special days. It is kept in the fitted state."""

    occasions: Int[np.ndarray, "occasion 3"]
    profile: ByDay
    # Whether a feature's special days are stated as shares of its level, and not as distances from it.
    in_shares: Bool[np.ndarray, " feature"]
    numbers: calendar.Days
    # The days themselves, and the mean of an ordinary day in their place, both relative to the level of their weeks.
    relative: ByDay
    ordinary: Float[np.ndarray, "day feature"]
    # How far each lay from an ordinary day, over how far any day does.
    unusualness: Float[np.ndarray, "day feature"]
    strength: Float[np.ndarray, " feature"]
    # Nine in ten cells of a special day lie within this of their estimate, at each time of day.
    spread: Float[np.ndarray, "time feature"]

    @classmethod
    def fit(cls, days: _Days, code: str) -> Arrays:
        profile, in_shares = days.weekly_profile(), np.asarray(~(days.values < 0).any(axis=(0, 1)))
        blank = cls._make([np.zeros(0)] * len(cls._fields))
        draft = blank._replace(occasions=_unusual_occasions(days, profile), profile=profile, in_shares=in_shares)
        places = draft.special_places(days, code)
        if not len(places):
            return ()
        usual, origin, unit = draft.surroundings(days, places)
        values = days.values[places]
        compared = np.linspace(0, len(days.numbers) - 1, _DAYS_COMPARED).astype(int)
        usual_departure = median(_mean(np.abs(days.values[compared] - _ordinary(days.values, compared)), 1))
        draft = draft._replace(
            numbers=days.numbers[places],
            relative=(values - origin) / unit,
            ordinary=_mean((usual - origin) / unit, 1),
            unusualness=_mean(np.abs(values - usual), 1) / (usual_departure + _TINY),
            strength=np.ones(len(in_shares)),
        )
        effects, _ = draft.effects(days, places, code)
        errors = np.abs(np.where(effects != 0, values - usual, np.nan) - _STRENGTHS[:, None, None, None] * effects)
        totals = np.nansum(errors, axis=(1, 2))
        best = np.where(totals.min(axis=0) < (1 - _LEAST_GAIN) * totals[0], totals.argmin(axis=0), 0)
        left = np.take_along_axis(errors, best[None, None, None], axis=0)[0]
        spread = pd.DataFrame(left.reshape(len(left), -1)).quantile(0.9, interpolation="higher").fillna(0).to_numpy()
        return draft._replace(strength=_STRENGTHS[best], spread=spread.reshape(left.shape[1:])) if best.any() else ()

    def matches(self, ways: np.ndarray) -> Bool[np.ndarray, "way day feature"]:
        """In which ways each day is special for each feature."""
        matching = np.zeros((*ways.shape, len(self.in_shares)), bool)
        by_calendar = slice(calendar.FIRST_WITHOUT_CALENDAR)
        matching[by_calendar] = (ways[by_calendar] != calendar.NO_HOLIDAY)[..., None]
        for way, number, feature in self.occasions.tolist():
            matching[way, ways[way] == number, feature] = True
        return matching

    def special_places(self, days: _Days, code: str) -> np.ndarray:
        return np.flatnonzero(self.matches(calendar.recurrences(days.numbers, code)).any(axis=(0, 2)))

    def surroundings(self, days: _Days, places: np.ndarray) -> tuple[ByDay, np.ndarray, np.ndarray]:
        """An ordinary day at each place, and the origin and the unit that the level of its weeks gives."""
        plain = days.values.copy()
        plain[places] = np.nan
        week = places + np.arange(_WEEK)[:, None] - _WEEK // 2
        ordinary = _ordinary(plain, week.ravel()).reshape(*week.shape, *plain.shape[1:])
        ordinary = np.where(np.isnan(ordinary), self.profile[(days.numbers[0] + week) % _WEEK], ordinary)
        level = _mean(ordinary, (0, 2))[:, None]
        unit = np.where(self.in_shares, level, np.abs(np.nan_to_num(self.profile)).max(axis=(0, 1))) + _TINY
        return ordinary[_WEEK // 2], np.where(self.in_shares, 0, level), unit

    def effects(self, days: _Days, places: np.ndarray, code: str) -> tuple[ByDay, ByDay]:
        """How far each of these days is expected to lie from an ordinary one, and how much its examples differ.

        A day is never its own example.
        """
        usual, origin, unit = self.surroundings(days, places)
        ordinary = _mean((usual - origin) / unit, 1)
        ways, of_examples = (calendar.recurrences(numbers, code) for numbers in (days.numbers[places], self.numbers))
        matching = self.matches(ways)
        is_holiday = of_examples[calendar.HOLIDAY] != calendar.NO_HOLIDAY
        of_any_holiday = _WEIGHT_OF_OTHER_HOLIDAYS * is_holiday / max(is_holiday.sum(), 1)
        (expected, scatter), believed = np.empty((2, *usual.shape)), np.empty_like(ordinary)
        for day, number in enumerate(days.numbers[places]):
            # The first way in which a day is special decides what it is: Christmas, not a late Thursday in December.
            way = matching[:, day].argmax(axis=0)
            same = (of_examples[way] == ways[way, day, None]).T & matching[:, day].any(axis=0)
            others = np.outer(of_any_holiday, matching[calendar.HOLIDAY, day])
            unlikeness = np.nan_to_num(np.abs(self.ordinary - ordinary[day]), nan=1) / _LEVEL_TOLERANCE
            apart = np.abs(self.numbers - number)
            nearness = (apart > 0) * (1 + _SAME_WEEKDAY * (apart % _WEEK == 0)) / (1 + apart / _HALF_WEIGHT_DAYS)
            weights = (same + others) / (1 + unlikeness**2) * nearness[:, None]
            expected[day] = weighted_median(self.relative, weights[:, None])
            believed[day] = np.interp(weighted_median(self.unusualness, weights), _UNUSUAL, (0, 1))
            scatter[day] = weighted_median(np.abs(self.relative - expected[day]), weights[:, None])
        shift = self.strength * believed[:, None] * (origin + unit * expected - usual)
        return np.nan_to_num(shift), np.nan_to_num(unit * scatter)


class Effects(NamedTuple):
    """How far each cell is moved by a special day, and the spread of that estimate. Both are 0 on other days."""

    shift: Cells
    spread: Cells


def _like_a_sunday(days: _Days, profile: ByDay, code: str) -> ByDay:
    """The spread of a holiday whose effect is lost in the weather, as in a city's load. It may be like a Sunday."""
    is_holiday = calendar.is_holiday(days.numbers, code)
    distances = np.nan_to_num(np.abs(profile - profile[_SUNDAY]))
    return _SPREAD_OVER_SUNDAY * distances[days.numbers % _WEEK] * is_holiday[:, None, None]


def effects_of(panel: Panel, stations: tuple[str, ...], state: FittedState, *, fitting: bool) -> Effects | None:
    """None if no cell is on a special day. Only when `fitting` does it learn what `state` lacks."""
    times_a_day = panel.cycles.times_a_day
    if panel.local_seconds is None or not times_a_day or len(stations) > _MOST_SERIES:
        return None
    effects = None
    for name, first, length in zip(panel.names, panel.first_rows, panel.lengths, strict=True):
        key = str(0 if len(stations) == 1 else stations.index(name) if name in stations else None)
        rows, own = slice(first, first + length), state.scoped(STATE)
        can_learn = fitting and length >= times_a_day * (_FEWEST_DAYS if panel.holidays else _DAYS_FOR_TWO_YEARS)
        if not (can_learn or own.has(key) or own.has(_WEEKS + key)):
            continue
        days = _Days.of(panel.values[rows], panel.local_seconds[rows], times_a_day)
        if not own.has(key) and (learned := _Examples.fit(days, panel.holidays)):
            own.get_or_fit(key, lambda learned=learned: learned)  # type: ignore[misc]
        if own.has(key) and len(places := (examples := _Examples(*own.get(key))).special_places(days, panel.holidays)):
            shift, scatter = np.zeros((2, *days.values.shape))
            shift[places], scatter[places] = examples.effects(days, places, panel.holidays)
            effects = effects or Effects(np.zeros_like(panel.values), np.zeros_like(panel.values))
            effects.shift[rows] = shift[days.places]
            spread = np.maximum(examples.spread, _SPREAD_OVER_SCATTER * scatter)
            effects.spread[rows] = (spread * shift.any(axis=1, keepdims=True))[days.places]
        if panel.holidays and (can_learn or own.has(_WEEKS + key)):
            (profile,) = own.get_or_fit(_WEEKS + key, lambda days=days: (days.weekly_profile(),))  # type: ignore[misc]
            effects = effects or Effects(np.zeros_like(panel.values), np.zeros_like(panel.values))
            doubt = _like_a_sunday(days, profile, panel.holidays)[days.places]
            effects.spread[rows] = np.where(effects.spread[rows] > 0, effects.spread[rows], doubt)
    return effects


def shifted(effects: Effects | None, shift: Cells) -> Effects | None:
    """With a further shift, which is certain."""
    own, spread = effects or (0, 0 * shift)
    return Effects(own + shift, spread) if shift.any() else effects


def predict(method: Callable[[Panel], GapPrediction], encoding: Encoding, effects: Effects | None) -> GapPrediction:
    """The method's prediction, with the effects on plain columns taken out beforehand and put back after."""
    panel = encoding.panel
    if effects is None:
        return method(panel)
    shift, spread = (part[:, encoding.owners] * encoding.is_plain for part in effects)
    missing = np.isnan(panel.values)
    inner = method(replace(panel, values=panel.values - shift))
    # Known cells on the same day tell the method how this one differs from its examples.
    doubt = np.sqrt(np.minimum(inner.gaps.length / max(panel.cycles.times_a_day, 1), 1))
    return _Shifted(inner, shift[missing], doubt * spread[missing])


class _Shifted:
    """A `GapPrediction` whose values are another's, plus a shift that is itself uncertain."""

    def __init__(self, inner: GapPrediction, shift: PerGap, spread: PerGap) -> None:
        self._inner, self._shift = inner, shift
        self.alternatives = tuple(fill + shift for fill in inner.alternatives)
        centre = inner.unscale(inner.centre)
        added = inner.scale(centre + spread) - inner.scale(centre)
        self.below, self.above = np.hypot(inner.below, added), np.hypot(inner.above, added)

    def scale(self, values: PerGap) -> PerGap:
        return self._inner.scale(values - self._shift)

    def unscale(self, standard: PerGap) -> PerGap:
        return self._inner.unscale(standard) + self._shift

    def clip(self, values: PerGap) -> PerGap:
        return self._inner.clip(values - self._shift) + self._shift

    def __getattr__(self, name: str) -> Any:
        """What a shift leaves as it is."""
        return getattr(self._inner, name)
