"""What a column is: a plain measurement, a running total, an angle or a code. Its name is never asked.

Each reading is hidden in turn, and filled from the two beside it. A kind counts if its way of doing so is the better.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from procti_jax.errors import ProctiError
from procti_jax.filler.core import threads
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.tables.columns.domains import ColumnValues, Domain
from procti_jax.filler.tables.names import chosen_from

# An empty cell of these is no gap: it stands for the last value, or for zero.
HELD_KINDS = ("state", "events")
KINDS = ("continuous", "counter", "angle", "code", *HELD_KINDS)
# In standard errors.
_CLEAR_GAIN = 2
_FEWEST_RISES, _ENOUGH_RISES, _MOST_CODES = 8, 30, 12
UNDECIDED = "it never falls, and is too short to tell a counter from a level; --kind COL=counter or =continuous does"
_NEAR_THE_TOP, _FEWEST_FOR_A_TOP = 0.97, 50
# The reading before, the hidden one and the one after.
Trials = Float[np.ndarray, "3 trial"]


def _trials(known: ColumnValues, series: Int[np.ndarray, " reading"], reach: int = 1) -> Trials:
    middle = np.flatnonzero(series[: -2 * reach] == series[2 * reach :]) + reach
    return known[middle + reach * np.arange(-1, 2)[:, None]]


def _is_better(errors: np.ndarray, others: np.ndarray) -> bool:
    return bool((saved := others - errors).sum() > _CLEAR_GAIN * np.sqrt(saved @ saved))


def _as_counter(known: ColumnValues, times: ColumnValues, series: Int[np.ndarray, " reading"], least: float) -> str:
    """A counter only rises, but for resets. So may a level, which is then better filled by its growth or its trend."""
    steps, count = np.diff(known)[same := np.diff(series) == 0], len(np.unique(series))
    rises, resets = (steps > 0).sum(), ((steps < 0) & (known[1:] < known[:-1] / 2)[same]).sum()
    if rises < _FEWEST_RISES or (steps < 0).sum() - resets > 0.02 * rises or resets > 0.12 * rises or known.min() < 0:
        return ""
    before, hidden, after = _trials(known, series, max(len(known) // count // 4, 1))
    grows = _is_better(1.25 * np.abs(np.sqrt(before * after) - hidden), np.abs((before + after) / 2 - hidden))
    # What is used swings about its usual rate. A population's steps hardly turn, and a ramp's only by rounding.
    elapsed = np.diff(times)[same]
    departures = steps - elapsed * steps.sum() / elapsed.sum()
    turns = np.count_nonzero(np.diff(departures[np.abs(departures) > min(3 * least, steps.mean() / 4)] > 0))
    is_swapped = np.abs(departures).max() > steps.sum() / 2
    is_clock = steps.all() and np.ptp((steps / elapsed)[steps > 0]) < least
    if is_clock or not (resets or is_swapped) and (grows or not turns):
        return ""
    # The weather, too, may rise for a day.
    if rises < _ENOUGH_RISES or not (resets or is_swapped) and turns < 4 * count:
        return UNDECIDED
    return f"it rises {rises:,} times and falls {(steps < 0).sum():,} times, and follows no curve of growth"


def _circle(known: ColumnValues) -> tuple[float, float] | None:
    """The start and the turn of the smallest circle that holds the readings: radians, tens of degrees or degrees."""
    small = [(0, math.tau), (-math.pi, math.tau)] if (known % 1 != 0).any() else [(0, 36)]
    for start, turn in (*small, (0, 360), (-180, 360)):
        if (np.abs(known - start - turn / 2) < 0.503 * turn).mean() > 0.99:
            return start, turn
    return None


def _as_angle(known: ColumnValues, trials: Trials) -> str:
    """Between readings over half a turn apart, an angle lies on the short way round."""
    if not (circle := _circle(known)):
        return ""
    (start, turn), (distinct, counts) = circle, np.unique(known, return_counts=True)
    # A circle has no edge, so readings are about as dense on both sides of its start.
    low, high = (((distinct - start) / turn - end) ** 2 < 0.04**2 for end in (0, 1))
    usual = distinct[counts.argmax()] if counts.max() > 0.1 * len(known) and turn != 36 else np.nan
    ends = [counts[end & (distinct != usual)].sum() for end in (low, high)]
    # A leap from a resting value, such as no rain or no power, is no passage through north.
    before, hidden, after = trials[:, (np.abs(trials[0] - trials[2]) > turn / 2) & (trials != usual).all(axis=0)]
    apart = np.abs(after - before) - turn / 2
    off = np.abs((hidden - (before + after) / 2 + turn / 2) % turn - turn / 2)
    if 5 * min(ends) <= max(ends) or not _is_better(*np.array([turn / 2 - off, off]) * apart):
        return ""
    return f"{(off > turn / 4).sum():,} of {len(off):,} hidden readings lay on the short way round a turn of {turn:.3g}"


def _as_code(known: ColumnValues, trials: Trials, decimals: int) -> str:
    """Between two unlike readings a code is one of them, and a straight line gives a value that never occurs."""
    distinct, counts = np.unique(known, return_counts=True)
    if len(distinct) > _MOST_CODES or counts.min() < 3 or len(known) < 30 or np.ptp(known) < 0.01 * known.min():
        return ""
    before, hidden, after = trials[:, trials[0] != trials[2]]
    line, hits = np.round((before + after) / 2, decimals), (hidden == before) / 2 + (hidden == after) / 2
    if 2 * np.isin(line, distinct).sum() > len(line) or not _is_better(1 - hits, line != hidden):
        return ""
    return f"it has {len(distinct)} values, and a line between two of them mostly gives none of those"


def domain_of(
    values: ColumnValues, lengths: Int[np.ndarray, " series"], kind: str = "", times: ColumnValues | None = None
) -> Domain:
    """One column's kind, range and precision. `kind` is the user's choice, and `times` are those of uneven rows."""
    rows = np.flatnonzero(~np.isnan(values))
    known, series = values[rows], np.searchsorted(np.cumsum(lengths), rows, side="right")
    domain, trials, evidence = Domain.of(known), _trials(known, series), "it was given"
    if not len(known):
        return domain
    if not kind:
        found = {"angle": _as_angle(known, np.hstack([trials, _trials(known, series, 2)]))}
        found["counter"] = _as_counter(known, rows if times is None else times[rows], series, domain.least)
        found |= {"code": _as_code(known, trials, domain.decimals), "continuous": "no other kind fills it better"}
        kind, evidence = next(pair for pair in found.items() if pair[1])
    domain = domain._replace(kind=(kind := "continuous" if evidence == UNDECIDED else kind), evidence=evidence)
    if kind == "angle":
        start, turn = _circle(known) or (0, 360)
        # Where north is written as 360, a 0 often means calm.
        start += 10.0**-domain.decimals * bool((known == start + turn).any())
        return domain._replace(low=-math.inf, start=start, turn=turn)
    if kind == "code":
        return domain.admitting(known)
    # A share or a percentage comes close to its top, and never passes it.
    tops = [top for top in (1, 100) if _NEAR_THE_TOP * top <= known.max() <= top and len(known) >= _FEWEST_FOR_A_TOP]
    high = tops[0] if tops and domain.low == 0 else math.inf
    return domain._replace(high=high, smallest=max(float(known.min()), 0)) if kind == "continuous" else domain


def domains_of(panel: Panel, names: Sequence[str], given: Mapping[str, str]) -> tuple[Domain, ...]:
    """The domain of each feature. `given` has the kinds that the user chose."""

    def of_column(place: int) -> Domain:
        return domain_of(panel.values[:, place].copy(), panel.lengths, given.get(names[place], ""), panel.positions)

    return tuple(threads.for_each(of_column, range(len(names)), threaded=len(panel.values) >= threads.FEWEST_ROWS))


def resolve(given: Sequence[tuple[str, str]], columns: Collection[str]) -> dict[str, str]:
    """The user's kinds by the table's own column names, checked."""
    for name, kind in (pair for pair in given if pair[1] not in KINDS):
        raise ProctiError(f"--kind gives {name!r} the kind {kind!r}. Choose one of: {', '.join(KINDS)}.")
    return {chosen_from(columns, name, "--kind"): kind for name, kind in given}
