"""A method's prediction with its calibration applied, in the panel's own units, and with its columns decoded."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from jaxtyping import Int
from scipy import special

from procti_jax.data.gaps import last_and_linear
from procti_jax.filler.core.matrix import Column, GapShapes
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.core.predictions import Contributions, GapPrediction, PerGap, WindowWeights
from procti_jax.filler.prepare.kinds.encoding import Bands, Encoding, bands_of
from procti_jax.filler.validate.calibration import TableCalibration
from procti_jax.filler.validate.means import NODES, WEIGHTS, MeanCalibration, PerVariable

# In a gap that is over so many times as long as those that were checked, the level may move unseen. That adds this much
# of the spread for each doubling of the length, up to a limit.
UNCHECKED_FROM = 2
_DRIFT_PER_DOUBLING, _MOST_DRIFT = 0.6, 1.2
_TINY = 1e-12
_SEEDS = 2**31
# The normal score of the furthest quantiles that validation has enough errors for.
_TRUSTED_SCORE = 2.0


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


class _DecodedColumn:
    """The calibrated distribution of one counter, angle or code."""

    def __init__(
        self,
        encoding: Encoding,
        bands: Bands,
        feature: int,
        kind: Int[np.ndarray, " row"],
        calibration: TableCalibration,
    ) -> None:
        self.encoder = encoding.encoders[feature]
        self.first_input = encoding.filled_inputs(bands, feature)[0]
        self._kind, self._calibration = kind, calibration
        band, linear = encoding.decode(bands, feature)
        group = np.full(len(kind), feature), kind
        self.centre = calibration.blend([band.centre, linear], *group)
        self._below, self._above = calibration.spreads((band.below, band.above), self.centre - band.centre, *group)

    def quantile(self, normal_score: np.ndarray | float) -> Column:
        score = self._calibration.quantile(normal_score, self._kind)
        return self.centre + score * np.where(score > 0, self._above, self._below)


class PredictiveDistribution:
    """A `Distribution`, whose arrays mean nothing outside the gaps."""

    def __init__(
        self,
        encoding: Encoding,
        prediction: GapPrediction,
        calibration: TableCalibration,
        means: MeanCalibration,
        seed: int,
    ) -> None:
        self._means = MeanCalibration(*(part[encoding.owners] for part in means))
        self.encoding, self._prediction, self._seed = encoding, prediction, seed
        of_inputs = calibration.for_inputs(encoding.owners, list(encoding.encoders))
        self._inputs = CalibratedPrediction(encoding.panel, prediction, of_inputs)
        self._decoded: dict[int, _DecodedColumn] = {}
        if encoding.encoders:
            bands = bands_of(prediction, self._inputs.missing)
            kinds = self.gap_shapes().kind
            for feature in encoding.encoders.keys() & range(encoding.source.targets):
                self._decoded[feature] = _DecodedColumn(encoding, bands, feature, kinds[:, feature], calibration)
        self.centre = self._merged(self._inputs.centre, {feature: own.centre for feature, own in self._decoded.items()})

    @cached_property
    def moments(self) -> tuple[Cells, Cells]:
        least = np.array([domain.least for domain in self.encoding.domains])[self.encoding.owners]
        mean, chance = self._inputs.moments(self._means, least)
        decoded = {feature: own.centre for feature, own in self._decoded.items()}
        return self._merged(mean, decoded), self._merged(chance, {})

    def interval(self, level: float) -> tuple[Cells, Cells]:
        score = float(special.ndtri((1 + level) / 2))
        return self._quantile(-score), self._quantile(score)

    def draws(self, count: int) -> Iterator[Cells]:
        # By the table too, or the draws of one day's file would err just as the next day's do.
        seed = (self._seed + int(self.encoding.source.digest(), 16)) % _SEEDS
        limits = self._limits_of_draws()
        for scores in self._inputs.draw_scores(count, seed):
            inputs = self._inputs.quantile(scores).clip(*limits)
            decoded = {}
            if self._decoded:
                score_of_cell = self._inputs.on_panel(scores, 0)
                for feature, own in self._decoded.items():
                    by_quantile = own.quantile(score_of_cell[:, feature])
                    drawn = np.where(np.isnan(inputs[:, feature]), own.first_input.centre, inputs[:, feature])
                    decoded[feature] = own.encoder.draw(own.centre, by_quantile, own.first_input, drawn)
            yield self._merged(inputs, decoded)

    def _limits_of_draws(self) -> tuple[Cells, Cells]:
        """The far tails rest on a few errors of any column, and undoing a root can make them absurd."""
        lowest, highest = (extreme.reduce(self.encoding.panel.values, axis=0) for extreme in (np.fmin, np.fmax))
        lower, upper = (self._inputs.quantile(side * _TRUSTED_SCORE) for side in (-1, 1))
        reach = np.fmax(highest - lowest, upper - lower)
        return np.fmin(lowest, lower) - reach, np.fmax(highest, upper) + reach

    def gap_shapes(self) -> GapShapes:
        """The gap that each cell lies in, as the method saw it."""
        features = self.encoding.source.targets
        return GapShapes(*(self._inputs.on_panel(part, 0)[:, :features] for part in self._prediction.gaps))

    def prototype_weights(self) -> WindowWeights:
        return self._prediction.prototype_weights()

    def sources(self) -> Contributions:
        return self._prediction.sources(self.encoding.owners)

    def _quantile(self, score: float) -> Cells:
        decoded = {feature: own.encoder.clip(own.quantile(score), own.centre) for feature, own in self._decoded.items()}
        return self._merged(self._inputs.quantile(score), decoded)

    def _merged(self, inputs: Cells, decoded: dict[int, Column]) -> Cells:
        cells = np.array(inputs[:, : self.encoding.source.targets], copy=bool(decoded) or None)
        for feature, column in decoded.items():
            cells[:, feature] = column
        return cells
