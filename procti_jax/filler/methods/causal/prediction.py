"""Quantiles from the past only, as a `GapPrediction`. Its standard units are the panel's own."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from procti_jax.errors import ProctiError
from procti_jax.filler.core.matrix import GapShapes
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.core.predictions import Contributions, PerGap, WindowWeights
from procti_jax.filler.methods.causal.model import Quantiles
from procti_jax.filler.methods.mixer import copula

# Errors along a gap are taken to last for these numbers of rows, in these shares.
_TIME_SCALES, _SHARES = (1.0, 12.0, 300.0), (0.3, 0.4, 0.3)
_DRAWING_STREAM = 105


class CausalPrediction:
    """A gap's length is its age so far."""

    alternatives: tuple[PerGap, ...] = ()

    def __init__(self, panel: Panel, quantiles: Quantiles, bounds: Float[np.ndarray, "2 row feature"]) -> None:
        self._missing = np.isnan(panel.values)
        lower, self.centre, upper = quantiles[:, self._missing]
        self.below, self.above, self.level_spread = self.centre - lower, upper - self.centre, np.zeros(len(lower))
        self._ages, self._bounds = panel.ages(), bounds[:, self._missing]
        ages = self._ages[self._missing]
        self.gaps = GapShapes(0 * ages, ages, np.nonzero(self._missing)[0] - ages + 1)

    def scale(self, values: PerGap) -> PerGap:
        return values

    def clip(self, values: PerGap) -> PerGap:
        return np.clip(values, *self._bounds)

    unscale = clip

    def draw(self, count: int, seed: int, level_share: PerGap) -> Iterator[PerGap]:
        generator, hidden = np.random.default_rng([seed, _DRAWING_STREAM]), self._missing.T
        begins, scores = self._ages.T[hidden] == 1, np.zeros(hidden.shape)
        shares = np.tile(_SHARES, (len(begins), 1))
        for _ in range(count):
            if len(begins):
                scores[hidden] = copula.normal_scores(generator, hidden, begins, shares, _TIME_SCALES, [], 1)[0]
            yield scores.T[self._missing]

    def prototype_weights(self) -> WindowWeights:
        raise ProctiError("A fill from the past only uses no prototypes. To see their weights, set past_only=False.")

    def sources(self, owners: Int[np.ndarray, " feature"]) -> Contributions:
        return {}
