"""Floors and ceilings: extreme values that a column takes very often, such as no rain or 100% humidity."""

import numpy as np
from jaxtyping import Float

_FEWEST_VALUES = 5
_LEAST_SHARE, _RESTING_SHARE = 0.005, 0.04
# A point mass is at least this many times as common as the next few distinct values.
_TIMES_AS_COMMON = 2.5
_VALUES_COMPARED = 3
# A sensor may overshoot now and then. The readings beyond a point mass may number this share of those on it.
OVERSHOOT_SHARE = 0.05


def _mass_at_start(distinct: np.ndarray, counts: np.ndarray, otherwise: float) -> float:
    if len(distinct) < 2:
        return otherwise
    commonest = int(np.argmax(counts * (np.cumsum(counts) - counts <= OVERSHOOT_SHARE * counts)))
    next_counts = counts[commonest + 1 :][:_VALUES_COMPARED]
    usual = _TIMES_AS_COMMON * next_counts.mean() if len(next_counts) else np.inf
    is_mass = counts[commonest] >= max(_FEWEST_VALUES, _LEAST_SHARE * counts.sum(), usual)
    return float(distinct[commonest]) if is_mass else otherwise


def rests(values: Float[np.ndarray, " row"]) -> bool:
    """Whether a column lies on a floor or a ceiling more often than chance would bring about."""
    return bool(np.isin(values, floor_and_ceiling(values)).sum() > _RESTING_SHARE * (~np.isnan(values)).sum())


def floor_and_ceiling(values: Float[np.ndarray, " row"]) -> tuple[float, float]:
    """The point masses at the low and the high end of a column's values; infinite where there is none."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return _mass_at_start(distinct, counts, -np.inf), _mass_at_start(distinct[::-1], counts[::-1], np.inf)
