"""The predictive distribution of a panel's gaps under a model that was trained on windows."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int
from scipy import special

from procti_jax.data.gaps import gap_lengths, last_and_linear
from procti_jax.data.series import Series
from procti_jax.filler.core.matrix import GapShapes, Matrix
from procti_jax.filler.core.panel import CellMask, Panel
from procti_jax.filler.core.power_scaling import PowerScaler
from procti_jax.filler.core.predictions import Contributions, PerGap, WindowWeights
from procti_jax.filler.methods.recipes.stitching import stitch
from procti_jax.inference.calibration import gap_classes
from procti_jax.inference.trained import Model

# A draw takes its rank among at least this many, or it would be coarser than the calibration.
_FEWEST_RANKED = 20
# Both recipes' spreads cover about 80% of the errors. With Laplace's tails, covering 90% takes this much more.
_TO_90_PERCENT = np.log(10) / np.log(5)
# Keeps a normal score finite.
_LEAST_PROBABILITY = 1e-9


class WindowPrediction:
    """A `GapPrediction`, whose standard units are the model's z-units."""

    alternatives: tuple[PerGap, ...] = ()

    def __init__(self, model: Model, panel: Panel, series: Series, seed: int, wanted: CellMask | None = None) -> None:
        """`series` are the panel's, with any covariates. Only the `wanted` cells, or all, get a prediction."""
        self._model, self._panel, self._missing = model, panel, np.isnan(panel.values)
        self._feature = np.nonzero(self._missing)[1]
        self._scaled = model.scaler.scale(series)
        self._wanted_rows = None if wanted is None else np.asarray(wanted.any(axis=1))
        draws = model.config.eval.draws if model.recipe.estimates_by_sampling else 0
        self._stitched, self._spans = stitch(model, self._scaled, draws, seed, self._wanted_rows)
        self.centre = np.asarray(self._stitched.centre)[self._missing]
        self.below = _TO_90_PERCENT * np.asarray(self._stitched.below)[self._missing]
        self.above = _TO_90_PERCENT * np.asarray(self._stitched.above)[self._missing]
        self.level_spread = np.zeros_like(self.centre)
        matrix = Matrix(panel.values.T, panel.ticks, panel.lengths, PowerScaler.identity(panel.values.shape[1]))
        self.gaps = GapShapes(*(grid.T[self._missing] for grid in matrix.gap_shapes()))

    def scale(self, values: PerGap) -> PerGap:
        return (values - self._model.scaler.mean[self._feature]) / self._model.scaler.deviation[self._feature]

    def unscale(self, standard: PerGap) -> PerGap:
        return standard * self._model.scaler.deviation[self._feature] + self._model.scaler.mean[self._feature]

    def clip(self, values: PerGap) -> PerGap:
        return values

    def draw(self, count: int, seed: int, level_share: PerGap) -> Iterator[PerGap]:
        """Ensemble copula coupling: each cell's scores are in the order of the model's own draws.

        A model that has already sampled for its estimate is slow to sample, so further draws recombine those.
        """
        ensemble = self._stitched.draws
        if not len(ensemble):
            ensemble = stitch(self._model, self._scaled, max(count, _FEWEST_RANKED), seed, self._wanted_rows)[0].draws
        ranks = np.asarray(ensemble)[:, self._missing].argsort(axis=0).argsort(axis=0)
        generator = np.random.default_rng(seed)
        gap = np.cumsum(~self._missing, axis=0) + self._panel.series_of_row[:, None]
        # Gaps that are parted by a complete row, or by the end of a series, may follow different members.
        stretch = np.cumsum(~self._missing.any(axis=1)) + self._panel.series_of_row
        stretch_of_cell = stretch[np.nonzero(self._missing)[0]]
        cells = np.arange(len(self._feature))
        shift = np.zeros(stretch.max() + 1, int)
        for first in range(0, count, len(ranks)):
            # One offset within the rank for each gap, so that it adds no roughness within the gap.
            offsets = generator.random((gap.max() + 1, gap.shape[1]))[gap[self._missing], self._feature]
            offsets = offsets.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
            for member in range(min(len(ranks), count - first)):
                rank = ranks[(member + shift[stretch_of_cell]) % len(ranks), cells]
                yield special.ndtri((rank + offsets) / len(ranks))
            shift = generator.integers(len(ranks), size=len(shift))

    def prototype_weights(self) -> WindowWeights:
        return self._spans[:, 0], np.asarray(self._stitched.prototype_weights)

    def sources(self, owners: Int[np.ndarray, " feature"]) -> Contributions:
        return {}


class SelfCalibratedPrediction(WindowPrediction):
    """For a model that carries its own calibration. Standard units are normal scores, and need no other calibration."""

    def __init__(self, model: Model, panel: Panel, seed: int, linear: Bool[np.ndarray, " feature"] | bool) -> None:
        super().__init__(model, panel, panel.series, seed)
        window = model.recipe.window
        interpolated = last_and_linear(panel.values, panel.lengths)[1]
        lengths = np.concatenate([gap_lengths(visible) for visible in np.split(~self._missing, panel.first_rows[1:])])
        self._classes = gap_classes(np.where(np.isnan(interpolated), window, lengths), window)
        scaled = (interpolated - model.scaler.mean) / model.scaler.deviation
        centre = np.where(linear & ~np.isnan(interpolated), scaled, self._stitched.centre)
        self._stitched = self._stitched._replace(centre=centre)
        self.centre = np.zeros_like(self.centre)
        self.below = self.above = np.ones_like(self.centre)

    def unscale(self, standard: PerGap) -> PerGap:
        calibration = self._model.calibration
        assert calibration is not None
        probability = np.full(self._missing.shape, 1 / 2)
        probability[self._missing] = special.ndtr(standard)
        quantile = calibration.quantile(self._stitched, self._classes, probability)
        # The model's estimate stays the centre, even where the calibration finds it biased.
        return super().unscale(np.where(probability == 1 / 2, self._stitched.centre, quantile)[self._missing])
