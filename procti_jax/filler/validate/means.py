"""Means that add up to the right total, and fills that keep both a column's sum and its share of zeros."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from procti_jax.filler.core.layouts import PerCell
from procti_jax.filler.validate.calibration import TableCalibration
from procti_jax.filler.validate.validation import METHOD, OFFSETS, HeldOutCells

PerVariable = Float[np.ndarray, " feature"]
# The normal scores at which quantiles are averaged, and their weights.
NODES = np.linspace(-2.8, 2.8, 15)
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
# Before any validation, how far the table's factor may be from 1, and a column's from the table's.
_DOUBT_OF_TABLE, _DOUBT_OF_COLUMN = 0.4, 0.15
_FACTOR_RANGE = (0.2, 2)
_POWERS = np.geomspace(1 / 3, 3, 23)
_FEWEST_GAPS, _PRIOR_WET_CELLS = 8, 5
# A column is often zero with this share of zeros.
SHARE_OF_ZEROS = 0.2
# The cells are taken in stretches that are expected to hold this many values above zero.
_WET_CELLS_IN_A_STRETCH = 4
_TINY = 1e-12


class MeanCalibration(NamedTuple):
    """The field names are keys of the saved format."""

    # The factor on the distance from a cell's median to its mean.
    excess: PerVariable
    # The power to which the chance of a value above zero is raised.
    wet_power: PerVariable
    # In a column that is often zero, a value above zero is expected to be the first plus the second times the median.
    # Its quantiles say too little of the rare, large values that make up the sum. NaN in other columns.
    wet_amount: PerVariable
    wet_slope: PerVariable

    @classmethod
    def assumed(cls, features: int) -> "MeanCalibration":
        """With no validation, the distributions are taken as they are."""
        return cls(*np.ones((2, features)), *np.full((2, features), np.nan))

    @classmethod
    def fit(
        cls,
        held_out: HeldOutCells,
        calibration: TableCalibration,
        values: Float[np.ndarray, "row feature"],
        least: PerVariable,
    ) -> "MeanCalibration":
        """`values` are all the known ones, and `least` is the smallest that is not written as zero."""
        fitted, factors, variances = cls.assumed(len(least)), np.ones(len(least)), np.full(len(least), np.inf)
        for feature in np.unique(held_out.feature):
            own = held_out.take((held_out.feature == feature) & np.isfinite(held_out.curve).all(axis=1))
            gap, known = np.unique(own.event, return_inverse=True)[1], values[~np.isnan(values[:, feature]), feature]
            if gap.max(initial=0) < _FEWEST_GAPS or not np.ptp(own.truth):
                continue
            median, *quantiles = _quantiles(own, calibration)
            wanted, _ = _mean_over_all(own.truth - median, own.truth, known.mean())
            offered, _ = _mean_over_all(excess := WEIGHTS @ quantiles - median, own.truth, known.mean())
            if abs(offered) > _TINY:
                factors[feature] = wanted / offered
                _, noise = _mean_over_all(median + np.clip(wanted / offered, *_FACTOR_RANGE) * excess, own.truth, 0)
                variances[feature] = (np.bincount(gap, noise) ** 2).sum() / (len(gap) * offered) ** 2 + _TINY
            chance, wet_share = WEIGHTS @ (np.array(quantiles) >= least[feature]), (known >= least[feature]).mean()
            shares = [_mean_over_all(chance**power, own.truth >= least[feature], wet_share)[0] for power in _POWERS]
            fitted.wet_power[feature] = _POWERS[np.abs(np.subtract(shares, wet_share)).argmin()]
            if known.min() >= 0 and wet_share < 1 - SHARE_OF_ZEROS:
                is_wet = own.truth >= least[feature]
                line = _line_of_amounts(own.truth[is_wet], median[is_wet], known[known >= least[feature]])
                fitted.wet_amount[feature], fitted.wet_slope[feature] = line
        weights = 1 / (variances + _DOUBT_OF_COLUMN**2)
        shared = (weights @ factors + _DOUBT_OF_TABLE**-2) / (weights.sum() + _DOUBT_OF_TABLE**-2)
        fitted.excess[:] = np.clip(shared + weights * _DOUBT_OF_COLUMN**2 * (factors - shared), *_FACTOR_RANGE)
        return fitted


def _quantiles(held_out: HeldOutCells, calibration: TableCalibration) -> Float[np.ndarray, "node cell"]:
    """Each cell's calibrated median, and then its quantiles at the `NODES`, in the table's own units."""
    group, curve = (held_out.feature, held_out.kind), held_out.curve
    moved = held_out.errors[:, METHOD] - calibration.blend(list(held_out.errors.T), *group)
    below, above = calibration.spreads((held_out.below, held_out.above), moved, *group)
    scores = np.array([calibration.quantile(node, held_out.kind) for node in (0, *NODES)])
    reach = moved + scores * np.where(scores > 0, above, below)
    position = np.interp(reach / np.where(reach > 0, held_out.above, held_out.below), OFFSETS, np.arange(len(OFFSETS)))
    knot, cells = np.minimum(position.astype(int), len(OFFSETS) - 2), np.arange(len(curve))
    return curve[cells, knot] + (position - knot) * (curve[cells, knot + 1] - curve[cells, knot])


def _line_of_amounts(truth: PerCell, median: PerCell, wet: PerCell) -> tuple[float, float]:
    """Through the hidden values above zero, with a slope that is drawn to 1, and the mean of all such values, `wet`."""
    if len(truth) < _PRIOR_WET_CELLS:
        return wet.mean(), 0
    median = median.clip(0, wet.max())
    own = np.cov(median, truth)[0, 1] / (median.var() + _TINY)
    slope = np.clip(np.average([own, 1], weights=[len(truth), _PRIOR_WET_CELLS]), 0, 1.5)
    return max(wet.mean() * (1 - slope * median.mean() / truth.mean()), 0), slope


def _mean_over_all(figures: PerCell, truth: np.ndarray, true_mean: float) -> tuple[float, PerCell]:
    """A figure's mean over the whole column, and its residuals. The truth, of known mean, is a control variate."""
    departures = truth - truth.mean()
    slope = figures @ departures / (departures @ departures + _TINY)
    return figures.mean() + slope * (true_mean - truth.mean()), figures - figures.mean() - slope * departures


def keeping_zeros(means: PerCell, chances: PerCell, series: Int[np.ndarray, " cell"]) -> PerCell:
    """Fills with the sum of the `means`, of which as many are above zero as their `chances` of that add up to.

    The cells are in the order of time. In each stretch of them, the likeliest take over what the others would have had.
    """
    before = np.cumsum(chances) - chances
    stretch = np.unique(before // _WET_CELLS_IN_A_STRETCH + series, return_inverse=True)[1]
    wet_cells = np.diff(np.round(np.cumsum(np.bincount(stretch, chances))), prepend=0)
    order = np.lexsort((-means, -chances, stretch))
    rank = np.argsort(order) - np.searchsorted(stretch, stretch)
    is_wet = rank < wet_cells[stretch]
    # A stretch with no wet cell hands its part to the next that has one.
    takers = np.flatnonzero(wet_cells)
    if not len(takers):
        return np.zeros_like(means)
    stretch = takers.take(np.searchsorted(takers, stretch), mode="clip")
    room = is_wet * (means * (1 / (chances + _TINY) - 1).clip(min=0) + _TINY)
    spare = np.bincount(stretch, means * ~is_wet) / (np.bincount(stretch, room) + _TINY**2)
    return means * is_wet + room * spare[stretch]
