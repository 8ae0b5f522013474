"""A distribution in which some cells follow other columns by a straight line, with normal errors."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import special

from procti_jax.filler.core.panel import Cells
from procti_jax.filler.distribution.interface import Distribution

_DRAWING_STREAM = 106


class FollowedDistribution:
    """A `Distribution`. `followed` has estimates and their deviations, and is NaN where the `inner` one holds."""

    def __init__(self, inner: Distribution, followed: Float[np.ndarray, "2 row feature"], seed: int) -> None:
        self._inner, (self._estimate, self._deviation), self._seed = inner, followed, seed
        self.centre = self._at(0, inner.centre)
        self.prototype_weights, self.sources = inner.prototype_weights, inner.sources

    def _at(self, score: Cells | float, inner: Cells) -> Cells:
        return np.where(np.isnan(self._estimate), inner, self._estimate + score * self._deviation)

    @property
    def moments(self) -> tuple[Cells, Cells]:
        means, chances = self._inner.moments
        return self._at(0, means), np.where(np.isnan(self._estimate), chances, 1)

    def interval(self, level: float) -> tuple[Cells, Cells]:
        (lower, upper), score = self._inner.interval(level), float(special.ndtri((1 + level) / 2))
        return self._at(-score, lower), self._at(score, upper)

    def draws(self, count: int) -> Iterator[Cells]:
        """A line that is carried too far errs alike in every row."""
        generator = np.random.default_rng([self._seed, _DRAWING_STREAM])
        return (self._at(generator.standard_normal(draw.shape[1]), draw) for draw in self._inner.draws(count))
