"""A method's prediction with its calibration applied, in the panel's own units."""

from collections.abc import Iterator

import numpy as np

from procti_jax.data.gaps import last_and_linear
from procti_jax.filler.data.panel import Cells, Panel
from procti_jax.filler.data.predictions import GapPrediction, PerGap
from procti_jax.filler.filling.calibration import TableCalibration

# The normal scores at which the quantiles are averaged.
_NODES = np.linspace(-2.8, 2.8, 15)
_TINY = 1e-12


class CalibratedPrediction:
    """For a panel whose columns are all continuous. Arrays of [row, feature] are NaN outside the gaps."""

    def __init__(self, panel: Panel, prediction: GapPrediction, calibration: TableCalibration) -> None:
        self.uncalibrated = prediction
        self.missing = np.isnan(panel.values)
        self._calibration = calibration
        feature = np.nonzero(self.missing)[1]
        kind = prediction.gaps.kind
        linear = standard_linear = np.full(len(feature), np.nan, np.float32)
        if calibration.linear.any():
            linear = last_and_linear(panel.values, panel.lengths, panel.positions)[1][self.missing]
            standard_linear = prediction.scale(linear)
        fills = [prediction.centre, standard_linear, *map(prediction.scale, prediction.alternatives)]
        self._centre = calibration.blend(fills, feature, kind)
        moved = self._centre - prediction.centre
        below, above = calibration.spreads((prediction.below, prediction.above), moved, feature, kind)
        self._below = np.hypot(below, prediction.level_spread)
        self._above = np.hypot(above, prediction.level_spread)

        # A linear fill is taken as it is, since standard units' single precision would cost a large number its digits.
        wholly_linear = calibration.wholly_linear[feature] & ~np.isnan(linear)
        self.centre = self.on_panel(prediction.clip(np.where(wholly_linear, linear, prediction.unscale(self._centre))))

    def on_panel(self, values: PerGap, empty: float = np.nan) -> Cells:
        """From one entry for each gap cell to an array of [row, feature]."""
        cells = np.full(self.missing.shape, empty, np.result_type(empty, values))
        cells[self.missing] = values
        return cells

    def quantile(self, normal_score: PerGap | float) -> Cells:
        """The quantile of each cell that stands where this score does among standard normal ones."""
        score = self._calibration.quantile(normal_score, self.uncalibrated.gaps.kind)
        standard = self._centre + score * np.where(score > 0, self._above, self._below)
        return self.on_panel(self.uncalibrated.unscale(standard))

    def mean(self) -> Cells:
        """Each cell's mean, which for a skewed column lies well above its median."""
        weights = np.exp(-(_NODES**2) / 2)
        mean = np.zeros(self.missing.shape)
        for node, weight in zip(_NODES, weights / weights.sum(), strict=True):
            mean += weight * self.quantile(node)
        return mean

    def draw_scores(self, count: int, seed: int) -> Iterator[PerGap]:
        """For each draw, the normal scores that `quantile` turns into its values."""
        level_share = np.minimum(2 * self.uncalibrated.level_spread / (self._below + self._above + _TINY), 1) ** 2
        return self.uncalibrated.draw(count, seed, level_share)
