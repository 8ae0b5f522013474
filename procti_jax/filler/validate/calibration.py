"""What validation teaches: which fill each column gets, and how far its errors reach in each kind of gap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from procti_jax.filler.core.layouts import PerCell
from procti_jax.filler.core.outages import KINDS, SHORT
from procti_jax.filler.validate.validation import ALTERNATIVE, LINEAR, METHOD, HeldOutCells
from procti_jax.inference.conformal import laplace, look_up, shrunk, spread_towards

_KNOT_SPACING = 0.15
KNOTS = _KNOT_SPACING * np.arange(-24, 25)
# The share of errors that a method's spread leaves beyond it on each side.
_TAIL = 0.05
# Before any validation, the tails are Laplace's to this power, and so a little heavier.
_PRIOR_TAIL_POWER = 1.15
_PRIOR = np.sign(KNOTS) * np.abs(laplace(KNOTS, _TAIL)) ** _PRIOR_TAIL_POWER
# With this many independent errors, a group's own figure counts as much as the wider group's.
_PRIOR_ERRORS = 60
# Errors within one gap go together, so a gap counts for its number of cells to this power.
_INDEPENDENCE_POWER = 0.35
# When two fills are compared, a gap's total error is divided by its number of cells to this power.
_GAP_DISCOUNT_POWER = 0.75
# A table gets linear interpolation if the method saves less than this share of its error, by fewer standard errors
# than these. A column departs from its table only if its own saving, or loss, is as certain as this.
_LEAST_GAIN = 0.08
_SIGNIFICANT_FOR_TABLE = 2.5
_SIGNIFICANT_GAIN = 2.8
_SIGNIFICANT_LOSS = -2.5
_BLEND_WEIGHTS = np.linspace(0, 1, 21)
# A column's intervals are widened or narrowed by a factor within this range.
_WIDTH_RANGE = (0.3, 3)
_SCORE_FLOOR = 1e-3
_ROUNDING = 1e-9
_TINY = 1e-12
_TINY_SCALE = 1e-300


class TableCalibration(NamedTuple):
    """The field names are keys of the saved format."""

    # Where linear interpolation takes the method's place.
    linear: Bool[np.ndarray, "feature kind"]
    # How far to move from the method's fill to its alternative.
    windows: Float[np.ndarray, "feature kind"]
    # Of the error over the method's spread on that side, once that spread is multiplied by `widths`.
    quantiles: Float[np.ndarray, "kind knot"]
    widths: Float[np.ndarray, " feature"]
    # In rows: the longest gap of which validation could hide several.
    checked: float = np.inf

    @classmethod
    def assumed(cls, features: int, *, normal: bool = False) -> "TableCalibration":
        """With no validation: the errors over their spreads are taken to have heavy tails, or to be standard normal."""
        shape = features, len(KINDS)
        quantiles = np.tile(KNOTS if normal else _PRIOR, (len(KINDS), 1))
        return cls(np.zeros(shape, bool), np.zeros(shape), quantiles, np.ones(features))

    @classmethod
    def fit(cls, held_out: HeldOutCells, features: int, *, allow_linear: bool = True) -> "TableCalibration":
        """Each group's figure is shrunk towards that of the wider group, by how few independent errors it has."""
        blending = cls.assumed(features)._replace(windows=_blend_weights(held_out, features))
        # Linear interpolation has to beat the blend, and not only the method's own fill.
        fills = held_out.fills.copy()
        fills[:, METHOD] = blending.blend(list(fills.T), held_out.feature, held_out.kind)
        blended = held_out._replace(fills=fills)
        linear = np.tile(_better_left_linear(blended, features), (len(KINDS), 1)).T & allow_linear
        # Where nothing can be said of long gaps, their large errors hide any gain in the short ones.
        if (held_out.kind == SHORT).any():
            linear[:, SHORT] &= _better_left_linear(blended.take(held_out.kind == SHORT), features)
        blending = blending._replace(linear=linear)
        scores = blending.scores(held_out)
        if not len(scores):
            return blending
        widths = _widths(held_out, scores, features)
        scores = scores / widths[held_out.feature]
        overall = _quantiles(held_out, scores, _PRIOR)
        of_kinds = [held_out.kind == kind for kind in range(len(KINDS))]
        by_kind = [_quantiles(held_out.take(cells), scores[cells], overall) for cells in of_kinds]
        return blending._replace(quantiles=np.array(by_kind), widths=widths)

    @property
    def wholly_linear(self) -> Bool[np.ndarray, " feature"]:
        """The features that get linear interpolation in every kind of gap."""
        return np.asarray(self.linear.all(axis=1))

    def for_inputs(self, owners: Int[np.ndarray, " input"], encoded: list[int]) -> "TableCalibration":
        """For the inputs that stand for the features. Those of an `encoded` feature keep the method's own fill."""
        blended = ~np.isin(owners, encoded)[:, None]
        return self._replace(
            linear=self.linear[owners] & blended, windows=self.windows[owners] * blended, widths=self.widths[owners]
        )

    def blend(self, fills: list[np.ndarray], feature: np.ndarray, kind: np.ndarray) -> np.ndarray:
        """Combine the method's fill, the linear one (NaN if there is none) and any alternative; or their errors."""
        blended = fills[METHOD]
        if len(fills) > ALTERNATIVE:
            blended = blended + self.windows[feature, kind] * (fills[ALTERNATIVE] - blended)
        return np.where(self.linear[feature, kind] & ~np.isnan(fills[LINEAR]), fills[LINEAR], blended)

    def spreads(
        self, spreads: Sequence[PerCell], moved: PerCell, feature: np.ndarray, kind: np.ndarray
    ) -> list[PerCell]:
        """The calibrated spreads. A linear fill errs by at least as much more as it has `moved` from the method's."""
        return [(spread + np.abs(moved) * self.linear[feature, kind]) * self.widths[feature] for spread in spreads]

    def scores(self, held_out: HeldOutCells) -> PerCell:
        """Each cell's error over its spread on that side."""
        group = held_out.feature, held_out.kind
        error = self.blend(list(held_out.errors.T), *group)
        # A fill that rounds to the truth lies within every interval.
        exact = self.blend(list(held_out.fills.T), *group) == held_out.truth
        below, above = self.spreads((held_out.below, held_out.above), error - held_out.errors[:, METHOD], *group)
        return np.where(exact, 0, error) / spread_towards(error, below, above)

    def quantile(self, normal_score: np.ndarray | float, kind: Int[np.ndarray, "*cells"]) -> np.ndarray:
        """The quantile of the scores that stands where this one does among standard normal ones."""
        return look_up(self.quantiles, KNOTS, kind, normal_score)


def _independent_errors(held_out: HeldOutCells) -> float:
    return float((np.unique(held_out.event, return_counts=True)[1] ** _INDEPENDENCE_POWER).sum())


def _shrinkage_weight(held_out: HeldOutCells) -> float:
    """The weight of these cells' own figure, against that of a wider group."""
    count = _independent_errors(held_out)
    return count / (count + _PRIOR_ERRORS)


def _mean_by_feature(held_out: HeldOutCells, figures: PerCell, features: int) -> Float[np.ndarray, " feature"]:
    counts = np.bincount(held_out.feature, minlength=features)
    return np.bincount(held_out.feature, figures, features) / np.maximum(counts, 1) + _TINY_SCALE


def _gain_over_linear(held_out: HeldOutCells, scale: Float[np.ndarray, " feature"]) -> tuple[float, float]:
    """The share of linear interpolation's error that the method saves, and that saving in standard errors."""
    _, event, sizes = np.unique(held_out.event, return_inverse=True, return_counts=True)
    errors = np.abs(held_out.fills - held_out.truth[:, None]) / scale[held_out.feature, None]
    ours = np.bincount(event, errors[:, METHOD], len(sizes)) / sizes**_GAP_DISCOUNT_POWER
    linear = np.bincount(event, errors[:, LINEAR], len(sizes)) / sizes**_GAP_DISCOUNT_POWER
    saved = linear - ours
    return saved.sum() / (linear.sum() + _TINY), saved.sum() / (np.sqrt((saved**2).sum()) + _TINY)


def _better_left_linear(held_out: HeldOutCells, features: int) -> Bool[np.ndarray, " feature"]:
    """A column goes with the table as a whole, unless its own cells clearly say otherwise."""
    # Where a series has no value, there is no linear fill to compare with.
    held_out = held_out.take(~np.isnan(held_out.last))
    errors = np.abs(held_out.fills[:, [METHOD, LINEAR]] - held_out.truth[:, None])
    scale = _mean_by_feature(held_out, errors.mean(axis=1), features)
    gain, significance = _gain_over_linear(held_out, scale)
    linear = np.full(features, len(errors) > 0 and gain < _LEAST_GAIN and significance < _SIGNIFICANT_FOR_TABLE)
    for feature in np.unique(held_out.feature):
        own = held_out.take(held_out.feature == feature)
        _, significance = _gain_over_linear(own, scale)
        exact = np.allclose(own.fills[:, LINEAR], own.truth, rtol=_ROUNDING, atol=0) and np.ptp(own.truth) > 0
        linear[feature] = exact or significance < (_SIGNIFICANT_GAIN if linear[feature] else _SIGNIFICANT_LOSS)
    return linear


def _blend_weights(held_out: HeldOutCells, features: int) -> Float[np.ndarray, "feature kind"]:
    weights = np.zeros((features, len(KINDS)))
    if held_out.fills.shape[1] <= ALTERNATIVE:
        return weights
    scale = _mean_by_feature(held_out, np.abs(held_out.fills[:, METHOD] - held_out.truth), features)

    def best(own: HeldOutCells, wider: float) -> float:
        method = own.fills[:, [METHOD]]
        blends = method + _BLEND_WEIGHTS * (own.fills[:, [ALTERNATIVE]] - method)
        errors = (np.abs(blends - own.truth[:, None]) / scale[own.feature, None]).sum(axis=0)
        return wider + _shrinkage_weight(own) * (_BLEND_WEIGHTS[errors.argmin()] - wider)

    overall = best(held_out, 0)
    for kind in range(len(KINDS)):
        of_kind = held_out.take(held_out.kind == kind)
        weights[:, kind] = for_kind = best(of_kind, overall)
        for feature in np.unique(of_kind.feature):
            weights[feature, kind] = best(of_kind.take(of_kind.feature == feature), for_kind)
    return weights


def _widths(held_out: HeldOutCells, scores: PerCell, features: int) -> Float[np.ndarray, " feature"]:
    widths = np.ones(features)
    usual = np.quantile(np.abs(scores), 1 - 2 * _TAIL) + _SCORE_FLOOR
    for feature in np.unique(held_out.feature):
        own = held_out.feature == feature
        ratio = np.quantile(np.abs(scores[own]), 1 - 2 * _TAIL) / usual
        widths[feature] = np.clip(ratio, *_WIDTH_RANGE) ** _shrinkage_weight(held_out.take(own))
    return widths


def _quantiles(
    held_out: HeldOutCells, scores: PerCell, wider: Float[np.ndarray, " knot"]
) -> Float[np.ndarray, " knot"]:
    # The further out a quantile lies, the fewer errors tell of it.
    count = _independent_errors(held_out) * np.minimum(special.ndtr(-np.abs(KNOTS)) / _TAIL, 1)
    quantiles = shrunk(scores, KNOTS, wider, count / (count + _PRIOR_ERRORS))
    return np.sort(np.sign(KNOTS) * np.maximum(np.sign(KNOTS) * quantiles, 0))
