"""A method's prediction with its calibration applied, in the panel's own units."""

from collections.abc import Iterator

import numpy as np

from procti_jax.data.gaps import last_and_linear
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.core.predictions import GapPrediction, PerGap
from procti_jax.filler.validate.calibration import TableCalibration
from procti_jax.filler.validate.means import NODES, WEIGHTS, MeanCalibration, PerVariable

# In a gap that is over so many times as long as those that were checked, the level may move unseen. That adds this much
# of the spread for each doubling of the length, up to a limit.
UNCHECKED_FROM = 2
_DRIFT_PER_DOUBLING, _MOST_DRIFT = 0.6, 1.2
_TINY = 1e-12


class CalibratedPrediction:
    """For a panel whose columns are all continuous. Arrays of [row, feature] are NaN outside the gaps."""

    def __init__(self, panel: Panel, prediction: GapPrediction, calibration: TableCalibration) -> None:
        self.uncalibrated, self._calibration, self.missing = prediction, calibration, np.isnan(panel.values)
        feature, kind = np.nonzero(self.missing)[1], prediction.gaps.kind
        linear = standard_linear = np.full(len(feature), np.nan, np.float32)
        if calibration.linear.any():
            linear = last_and_linear(panel.values, panel.lengths, panel.positions)[1][self.missing]
            standard_linear = prediction.scale(linear)
        fills = [prediction.centre, standard_linear, *map(prediction.scale, prediction.alternatives)]
        self._centre = calibration.blend(fills, feature, kind)
        moved = self._centre - prediction.centre
        below, above = calibration.spreads((prediction.below, prediction.above), moved, feature, kind)
        doublings = np.log2(np.maximum(prediction.gaps.length / (UNCHECKED_FROM * calibration.checked), 1))
        drift = np.minimum(_DRIFT_PER_DOUBLING * doublings, _MOST_DRIFT) * (below + above) / 2
        self._level_spread = np.where(prediction.level_spread > 0, prediction.level_spread, drift.astype(np.float32))
        self._below, self._above = np.hypot(below, self._level_spread), np.hypot(above, self._level_spread)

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

    def moments(self, means: MeanCalibration, least: PerVariable) -> tuple[Cells, Cells]:
        """Each cell's mean, which for a skewed column lies well above its median; and its chance to reach `least`."""
        mean, chance = np.zeros((2, *self.missing.shape))
        for node, weight in zip(NODES, WEIGHTS, strict=True):
            quantile = self.quantile(node)
            mean += weight * quantile
            chance += weight * (quantile >= least)
        chance **= means.wet_power
        by_amount = chance * (means.wet_amount + means.wet_slope * self.centre.clip(min=0))
        return np.where(np.isnan(by_amount), self.centre + means.excess * (mean - self.centre), by_amount), chance

    def draw_scores(self, count: int, seed: int) -> Iterator[PerGap]:
        """For each draw, the normal scores that `quantile` turns into its values."""
        level_share = np.minimum(2 * self._level_spread / (self._below + self._above + _TINY), 1) ** 2
        return self.uncalibrated.draw(count, seed, level_share)
