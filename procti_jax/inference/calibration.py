"""Split-conformal calibration, by feature, gap length and the size of the model's own spread.

A cell's score is its error over the model's spread on that side. The quantiles of held-out scores give
intervals at any level, and the draws are moved onto the same quantiles.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from procti_jax.inference.conformal import laplace, look_up, shrunk, spread_towards
from procti_jax.models.recipe import Prediction

# Quantiles are kept at these normal scores, which is to say densely in the tails.
KNOTS = np.linspace(-3.5, 3.5, 57)
# A gap of length n is in the class of the first bound that n does not pass; then come longer gaps,
# and last the features with nothing visible.
_BOUNDS = np.array([2, 6, 16, 48])
GAP_CLASSES = len(_BOUNDS) + 2
# Spreads are classed at these quantiles of their feature's. Rain on a day that looked dry is a huge score, and
# must not be applied to a day that looked wet.
_SIZE_QUANTILES = (0.25, 0.5, 0.75, 0.9, 0.97)
# A group with fewer scores borrows from a wider one. Errors within a window go together, so windows count too.
_ENOUGH_CELLS, _ENOUGH_WINDOWS = 40, 20
# One class can still hold spreads a thousandfold apart. So beyond this many spreads, a quantile may carry its
# class's widest cell no further than the feature's largest held-out error.
_ALWAYS_CREDIBLE = 20
_HIGHEST_LEVEL = 0.97
# The share of errors that the spreads are trained to leave beyond them.
_TAIL = 0.1

FeatureValues = Float[np.ndarray, "*rows feature"]
Classes = Int[np.ndarray, "*rows feature"]


def gap_classes(lengths: Classes, window: int) -> Classes:
    """The class of each gap, by its length. The last class is for gaps as long as the window."""
    return np.where(lengths >= window, GAP_CLASSES - 1, np.searchsorted(_BOUNDS, lengths)).astype(np.int8)


def _size(prediction: Prediction) -> FeatureValues:
    return np.asarray(prediction.above) + np.asarray(prediction.below)


class Calibration(NamedTuple):
    """The quantiles of held-out scores in each group, and the bounds between the classes of spread."""

    quantiles: Float[np.ndarray, "feature gap size knot"]
    size_bounds: Float[np.ndarray, "feature bound"]

    @classmethod
    def fit(
        cls,
        prediction: Prediction,
        truth: FeatureValues,
        feature: Classes,
        gap: Classes,
        window: Classes,
        features: int,
    ) -> "Calibration":
        """All arguments but the last have one entry for each held-out cell."""
        error, size = truth - np.asarray(prediction.centre), _size(prediction)
        score = error / spread_towards(error, prediction.below, prediction.above)

        def of(cells: Int[np.ndarray, " cell"], wider: Float[np.ndarray, " knot"]) -> Float[np.ndarray, " knot"]:
            share = min(len(cells) / _ENOUGH_CELLS, len(np.unique(window[cells])) / _ENOUGH_WINDOWS, 1.0)
            return shrunk(score[cells], KNOTS, wider, share)

        overall = of(np.arange(len(score)), laplace(KNOTS, _TAIL))
        table = np.empty((features, GAP_CLASSES, len(_SIZE_QUANTILES) + 1, len(KNOTS)), np.float32)
        bounds = np.zeros((features, len(_SIZE_QUANTILES)), np.float32)
        for column in range(features):
            own = np.flatnonzero(feature == column)
            of_feature = of(own, overall)
            if len(own):
                bounds[column] = np.quantile(size[own], _SIZE_QUANTILES)
            sizes = np.searchsorted(bounds[column], size[own])
            for size_class in range(table.shape[2]):
                alike = own[sizes == size_class]
                of_size = of(alike, of_feature)
                by_gap = [of(alike[gap[alike] == kind], of_size) for kind in range(GAP_CLASSES)]
                limit = max(_ALWAYS_CREDIBLE, np.abs(error[own]).max() / size[alike].max() if len(alike) else 0)
                table[column, :, size_class] = np.clip(by_gap, -limit, limit)
        return cls(table, bounds)

    def with_margin(self, windows: float) -> "Calibration":
        """Wider for a feature with nothing visible, whose cells err together, so that each window counts only once.

        The coverage of its 90% interval is raised by the standard error that so many separate windows leave.
        """
        level = min(0.9 + np.sqrt(0.9 * 0.1 / windows), _HIGHEST_LEVEL)
        knots, quantiles = KNOTS * special.ndtri((1 + level) / 2) / special.ndtri(0.95), self.quantiles.copy()
        quantiles[:, -1] = np.apply_along_axis(lambda own: np.interp(knots, KNOTS, own), -1, quantiles[:, -1])
        return self._replace(quantiles=quantiles)

    def _quantile(self, prediction: Prediction, group: Classes, probability: float | np.ndarray) -> FeatureValues:
        score = look_up(self.quantiles, KNOTS, group, special.ndtri(probability))
        return np.asarray(prediction.centre) + score * spread_towards(score, prediction.below, prediction.above)

    def _group(self, prediction: Prediction, gaps: Classes) -> Classes:
        feature = np.arange(gaps.shape[-1])
        sizes = (_size(prediction)[..., None] > self.size_bounds[feature]).sum(axis=-1)
        return (feature * GAP_CLASSES + gaps) * self.quantiles.shape[2] + sizes

    def quantile(self, prediction: Prediction, gaps: Classes, probability: float | np.ndarray) -> FeatureValues:
        """Each cell's calibrated quantile. `gaps` are the cells' gap classes."""
        return self._quantile(prediction, self._group(prediction, gaps), probability)

    def interval(self, prediction: Prediction, gaps: Classes, level: float) -> tuple[FeatureValues, FeatureValues]:
        """Widened, where a biased centre falls outside it, to hold the centre."""
        group = self._group(prediction, gaps)
        lower, upper = (self._quantile(prediction, group, (1 + side * level) / 2) for side in (-1, 1))
        return np.minimum(lower, prediction.centre), np.maximum(upper, prediction.centre)

    def draws(
        self, prediction: Prediction, gaps: Classes, offset: float | np.ndarray
    ) -> Float[np.ndarray, "draw *rows feature"]:
        """Ensemble copula coupling: the draws keep their order at each cell, and take calibrated values.

        With `offset` uniform in (0, 1), each draw alone has the calibrated distribution.
        """
        ranks = np.asarray(prediction.draws).argsort(axis=0).argsort(axis=0)
        group = self._group(prediction, gaps)
        return np.stack([self._quantile(prediction, group, (rank + offset) / len(ranks)) for rank in ranks])
