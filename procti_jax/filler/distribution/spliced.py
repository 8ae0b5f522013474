"""One distribution for a table, made of the cells of several."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from procti_jax.filler.core.panel import Cells
from procti_jax.filler.core.predictions import Contributions, WindowWeights
from procti_jax.filler.distribution.interface import Distribution

_DRAWING_STREAM = 106


class Splice(NamedTuple):
    """A distribution, its row for each of the table's, and the cells of the table that it decides."""

    distribution: Distribution
    rows: Int[np.ndarray, " row"]
    cells: Bool[np.ndarray, "row #feature"]


class SplicedDistribution:
    """A `Distribution`. Where two parts have the same cell, the later one counts."""

    def __init__(self, parts: Sequence[Splice]) -> None:
        self._parts = parts
        self.centre = self._joined([part.distribution.centre for part in parts])

    def _joined(self, pieces: Sequence[Cells]) -> Cells:
        whole: Cells = np.full((len(self._parts[0].rows), pieces[0].shape[1]), np.nan)
        for part, piece in zip(self._parts, pieces, strict=True):
            np.copyto(whole, piece[part.rows], where=part.cells)
        return whole

    def _joined_pairs(self, pairs: Sequence[tuple[Cells, Cells]]) -> tuple[Cells, Cells]:
        return self._joined([pair[0] for pair in pairs]), self._joined([pair[1] for pair in pairs])

    @cached_property
    def moments(self) -> tuple[Cells, Cells]:
        return self._joined_pairs([part.distribution.moments for part in self._parts])

    def interval(self, level: float) -> tuple[Cells, Cells]:
        return self._joined_pairs([part.distribution.interval(level) for part in self._parts])

    def draws(self, count: int) -> Iterator[Cells]:
        return map(self._joined, zip(*(part.distribution.draws(count) for part in self._parts), strict=True))

    def prototype_weights(self) -> WindowWeights:
        """Of the first part's windows that begin within the table."""
        distribution, rows, cells = self._parts[0]
        (starts, weights), own = distribution.prototype_weights(), np.flatnonzero(cells.any(axis=1))
        kept = np.isin(starts, rows[own])
        return own[np.searchsorted(rows[own], starts[kept])], weights[kept]

    def sources(self) -> Contributions:
        return self._parts[0].distribution.sources()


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
