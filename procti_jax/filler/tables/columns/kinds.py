"""What a column is: a plain measurement, a running total, an angle or a code. Its name only hints."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from procti_jax.errors import ProctiError
from procti_jax.filler.core import threads
from procti_jax.filler.tables import names
from procti_jax.filler.tables.columns.domains import Domain

# An empty cell of these is no gap: it stands for the last value, or for zero.
HELD_KINDS = ("state", "events")
KINDS = ("continuous", "counter", "angle", "code", *HELD_KINDS)
_NEAR_THE_TOP, _FEWEST_FOR_A_TOP = 0.97, 50
Known = Float[np.ndarray, " reading"]
# Each reading that has another before it in its series, as [earlier, later].
Pairs = Float[np.ndarray, "2 pair"]


def _is_counter(label: str, pairs: Pairs) -> bool:
    steps, hinted = pairs[1] - pairs[0], bool(names.COUNTER_NAME.search(label))
    rises = steps[steps > 0]
    if len(steps) < (6 if hinted else 30) or len(rises) < (4 if hinted else 15):
        return False
    # A reset or a roll-over goes back to near the start. Any other fall is a misreading, and must be rare.
    resets = (steps < 0) & (pairs[1] >= 0) & (pairs[1] < 0.3 * pairs[0])
    slips = (steps < 0).sum() - resets.sum()
    if slips > (0.02 if hinted else 0.002) * len(rises) or resets.sum() > (0.25 if hinted else 0.12) * len(rises):
        return False
    if hinted:
        return True
    # A population or a price index may also rise for decades, but smoothly. A day of the year rises evenly.
    rough = np.abs(np.diff(steps[steps >= 0])).mean() > (0.3 if len(steps) < 150 else 0.01) * rises.mean()
    return bool(rough and not names.LEVEL_NAME.search(label))


def _circles(known: Known, label: str) -> list[tuple[float, float]]:
    """The start and the turn of each circle that holds nearly all the readings, the smallest first."""
    radians = [(0, math.tau), (-math.pi, math.tau)] if (known % 1 != 0).any() else []
    # Weather services give directions in tens of degrees.
    tens = [(0, 36)] if not radians and len(known) and known.max() > 27 and names.DIRECTION_NAME.search(label) else []
    return [
        (start, turn)
        for start, turn in (*radians, *tens, (0, 360), (-180, 360))
        if (np.abs(known - start - turn / 2) <= 0.503 * turn).mean() >= 0.99
    ]


def _is_angle(label: str, known: Known, pairs: Pairs) -> bool:
    if len(known) < 4 or names.SPREAD_NAME.search(label) or not (circles := _circles(known, label)):
        return False
    start, turn = circles[0]
    if names.DIRECTION_NAME.search(label) and np.ptp(known) > turn / 4:
        return True
    # Leaps from a resting value, such as no rain or no power, are not passages through north.
    distinct, counts = np.unique(known, return_counts=True)
    resting = (pairs == distinct[counts.argmax()]).any(axis=0) & (counts.max() > 0.1 * len(known))
    leaps = np.abs(pairs[1] - pairs[0])[~resting] / turn
    # An angle leaps from one end of its range to the other more often than it leaps halfway.
    across, halfway = (leaps > 0.8).sum(), ((leaps > 0.4) & (leaps < 0.6)).sum()
    # It comes close to both ends, and not just in a rare spike; and it never passes them.
    low, high = (np.quantile(known, [0.01, 0.99]) - start) / turn
    if low > 0.07 or high < 0.93 or np.ptp(known) > 1.003 * turn or len(distinct) < 12:
        return False
    return bool(across > halfway / 2 if names.ANGLE_NAME.search(label) else across >= max(3, 1.5 * halfway))


def _is_code(label: str, known: Known, pairs: Pairs, decimals: int) -> bool:
    distinct, counts = np.unique(known, return_counts=True)
    if not 2 <= len(distinct) <= 32 or len(known) < 5 * len(distinct):
        return False
    if names.CODE_NAME.search(label):
        return bool((counts == 1).sum() <= max(1, 0.01 * len(known)))
    if len(distinct) > 8 or len(known) < 30 or counts.min() < 3:
        return False
    # Small counts and coarse sensors have few values too, but evenly spaced ones.
    spacing = np.diff(distinct)
    sparse = np.ptp(distinct) * 10.0**decimals >= 2 * len(distinct)
    uneven, sticky = spacing.max() > 1.5 * spacing.min(), (pairs[0] == pairs[1]).sum() > 0.7 * pairs.shape[1]
    return bool(sparse and (uneven or (sticky and len(distinct) <= 4)))


def _as_angle(domain: Domain, known: Known, label: str) -> Domain:
    start, turn = [*_circles(known, label), (0, 360)][0]
    # Where north is written as 360, a 0 often means calm.
    start += 10.0**-domain.decimals * bool((known == start + turn).any())
    return domain._replace(low=-math.inf, kind="angle", start=start, turn=turn)


def domain_of(
    name: str, values: Float[np.ndarray, " row"], lengths: Int[np.ndarray, " series"], kind: str | None = None
) -> Domain:
    """One column's kind, range and precision. `kind` is the user's choice, if there is one."""
    rows, label = np.flatnonzero(~np.isnan(values)), names.label_of(name)
    known, series = values[rows], np.searchsorted(np.cumsum(lengths), rows, side="right")
    domain, pairs = Domain.of(known), np.stack([known[:-1], known[1:]])[:, np.diff(series) == 0]
    if not len(known):
        return domain
    if kind in HELD_KINDS:
        return domain._replace(kind=kind)
    if kind == "angle" or (not kind and _is_angle(label, known, pairs)):
        return _as_angle(domain, known, label)
    if kind == "counter" or (not kind and _is_counter(label, pairs)):
        return domain._replace(kind="counter")
    if kind == "code" or (not kind and _is_code(label, known, pairs, domain.decimals)):
        return domain._replace(kind="code").admitting(known)
    # A share or a percentage comes close to its top, and never passes it.
    tops = [top for top in (1, 100) if _NEAR_THE_TOP * top <= known.max() <= top and len(known) >= _FEWEST_FOR_A_TOP]
    return domain._replace(high=tops[0]) if tops and domain.low == 0 else domain


def domains_of(
    columns: Sequence[str],
    values: Float[np.ndarray, "row column"],
    lengths: Int[np.ndarray, " series"],
    given: Mapping[str, str],
) -> tuple[Domain, ...]:
    """The domain of each column. `given` has the kinds that the user chose."""

    def of_column(place: int) -> Domain:
        return domain_of(columns[place], values[:, place].copy(), lengths, given.get(columns[place]))

    return tuple(threads.for_each(of_column, range(len(columns)), threaded=len(values) >= threads.FEWEST_ROWS))


def resolve(given: Sequence[tuple[str, str]], columns: Sequence[str]) -> dict[str, str]:
    """The user's kinds by the table's own column names, checked."""
    loose = {name.strip().casefold(): name for name in columns}
    resolved = {}
    for name, kind in given:
        if kind not in KINDS:
            raise ProctiError(f"--kind gives {name!r} the kind {kind!r}. Choose one of: {', '.join(KINDS)}.")
        if name.strip().casefold() not in loose:
            raise ProctiError(f"--kind names {name!r}, which is not filled. Choose from: {', '.join(columns[:40])}.")
        resolved[name if name in columns else loose[name.strip().casefold()]] = kind
    return resolved
