"""The predictive distribution of a panel's gaps, with counters, angles and codes decoded."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from jaxtyping import Int
from scipy import special

from procti_jax.filler.core.matrix import Column, GapShapes
from procti_jax.filler.core.panel import Cells
from procti_jax.filler.core.predictions import Contributions, GapPrediction, WindowWeights
from procti_jax.filler.distribution.calibrated import CalibratedPrediction
from procti_jax.filler.prepare.kinds.encoding import Bands, Encoding, bands_of
from procti_jax.filler.validate.calibration import TableCalibration
from procti_jax.filler.validate.means import MeanCalibration

_SEEDS = 2**31
# The normal score of the furthest quantiles that validation has enough errors for.
_TRUSTED_SCORE = 2.0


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
