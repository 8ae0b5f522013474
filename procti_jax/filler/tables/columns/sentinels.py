"""Numbers that probably stand for "no reading"."""

import re

import numpy as np
from jaxtyping import Float

from procti_jax.data.gaps import runs

_FAMILIAR = re.compile(r"-?9{3,}(\.9+)?|-?99\.9+|-?99|-?(8888|7777|6999|7999)|-32768|32767|65535")
# A column that holds a familiar code and nothing else, so many times, was never measured.
_FEWEST_CONSTANT = 20
_SMALLEST_WITH_COMPANIONS = 999
_COMPANION_REACH = 9
# Times the range of the other values.
_FAR_ALONE = 5
_BULK, _FEWEST_REPEATS = (0.01, 0.99), 20
_FEWEST_DROPS, _LONGEST_DROP, _DEVIATIONS_ABOVE_ZERO = 3, 3, 3


def likely_sentinels(values: Float[np.ndarray, " row"]) -> list[float]:
    """Familiar codes outside the column's range, and any value that repeats far from all the others."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    extreme = np.flatnonzero(np.minimum(np.arange(len(distinct)), np.arange(len(distinct))[::-1]) < 3)
    familiar = [index for index in extreme if _FAMILIAR.fullmatch(f"{distinct[index]:.7g}")]
    # A code may have companions, as -998 is to -999.
    large = [distinct[index] for index in familiar if abs(distinct[index]) >= _SMALLEST_WITH_COMPANIONS]
    near = np.flatnonzero((np.abs(distinct[:, None] - large) <= _COMPANION_REACH).any(axis=1) & (distinct % 1 == 0))
    familiar = sorted({*familiar, *near})
    rest = np.delete(distinct, familiar)
    if not len(rest):
        return [float(value) for value in distinct if value < 0 or (value >= 99 and counts.sum() >= _FEWEST_CONSTANT)]
    reach = max(np.ptp(rest), 0.05 * np.abs(rest).max())
    found = [i for i in familiar if _distance(distinct[i], rest) > reach or (distinct[i] < 0 <= rest[0])]
    # A failing sensor's wild readings may reach up to its code, so one that repeats is also compared with the bulk.
    if repeated := [i for i in familiar if i not in found and distinct[i] in large and counts[i] >= _FEWEST_REPEATS]:
        bulk = np.quantile(values[np.isin(values, rest)], _BULK)
        far = [i for i in repeated if _distance(distinct[i], bulk) > _FAR_ALONE * np.ptp(bulk) > 0]
        found += [i for i in far if distinct[i] > rest[-1]]
    # A single 99 is as likely a storm.
    found = [i for i in found if distinct[i] != 99 or counts[i] >= 3]

    for end in (0, -1, 0, -1):
        left = np.delete(np.arange(len(distinct)), found)
        others = np.delete(distinct[left], end) if len(left) else left
        if len(others) < 8 or counts[left[end]] < 2:
            continue
        # A column that is mostly one value (no rain, power off) is not mostly missing.
        usual = counts[left[end]] > 0.3 * counts.sum()
        if not usual and _distance(distinct[left[end]], others) > 5 * np.ptp(others):
            found.append(left[end])
    codes = distinct[found].tolist()
    return sorted(
        codes + [0.0] * (0 not in codes and _zero_is_a_code(values[~np.isnan(values) & ~np.isin(values, codes)]))
    )


def _zero_is_a_code(known: Float[np.ndarray, " reading"]) -> bool:
    """A pulse drops to zero for a moment, from far above it. A machine that is off stays off."""
    starts, lengths = runs(known == 0)
    drops, rest = lengths[known[starts] == 0], known[known != 0]
    if len(drops) < _FEWEST_DROPS or len(np.unique(rest)) < 8 or drops.sum() > 0.3 * len(known):
        return False
    return bool(np.median(drops) <= _LONGEST_DROP and rest.min() > _DEVIATIONS_ABOVE_ZERO * rest.std())


def is_certain(code: float, values: Float[np.ndarray, " row"], codes: list[float]) -> bool:
    """Whether one of the suspected `codes` is so familiar, and so far out, that it cannot be a reading."""
    if not any(_FAMILIAR.fullmatch(f"{other:.7g}") and abs(other - code) <= _COMPANION_REACH for other in codes):
        return False
    rest = np.unique(values[~np.isnan(values) & ~np.isin(values, codes)])
    if not len(rest) or code < 0:
        return bool(code < 0 or code >= _SMALLEST_WITH_COMPANIONS)
    # One price of 999 may be a price.
    return bool((values == code).sum() > 1 or _distance(code, rest) > _FAR_ALONE * np.ptp(rest))


def _distance(value: float, others: np.ndarray) -> float:
    return max(others[0] - value, value - others[-1])
