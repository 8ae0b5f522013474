"""The regressions of a whole panel, and the prediction that they give for its gaps."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from procti_jax.errors import ProctiError
from procti_jax.filler.core import threads
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import Layout, plausible_layouts
from procti_jax.filler.core.matrix import GapShapes
from procti_jax.filler.core.panel import CellMask, Panel
from procti_jax.filler.core.predictions import Contributions, PerGap, WindowWeights
from procti_jax.filler.methods.causal import regression
from procti_jax.filler.methods.causal.regression import AgeRegressions
from procti_jax.filler.methods.causal.signals import Signals
from procti_jax.filler.methods.mixer import copula

# The 5% quantile, the median and the 95% quantile, in the panel's own units.
Quantiles = Float[np.ndarray, "3 row feature"]
_POOLED_ROWS = 30_000
# A last value that is carried forward is taken to err by a mean step, times the root of its age up to this limit.
_MOST_GROWTH = 4
# Errors along a gap are taken to last for these numbers of rows, in these shares.
_TIME_SCALES, _SHARES = (1.0, 12.0, 300.0), (0.3, 0.4, 0.3)
_DRAWING_STREAM = 105


class CausalModel(NamedTuple):
    """Series that ran together stand side by side. Any other series is filled from its own columns."""

    stations: tuple[str, ...]
    state: FittedState

    @classmethod
    @threads.one_thread_for_products
    def fit(cls, panel: Panel, state: FittedState) -> "CausalModel":
        """Learn from a panel of continuous columns, into `state`."""
        if plausible_layouts(panel)[0].wide and not np.isnan(panel.values).all():
            _fit(Layout.wide(panel, panel.names, state.scoped("wide")), panel, state.scoped("wide"))
        if len(panel.names) > 1:
            excerpt = panel.excerpt(_POOLED_ROWS)
            _fit(Layout.alike(excerpt, state.scoped("pooled")), excerpt, state.scoped("pooled"))
        return cls(panel.names, state)

    @threads.one_thread_for_products
    def predict(self, panel: Panel, wanted: CellMask) -> Quantiles:
        """NaN outside the `wanted` gaps, and where nothing has been learned."""
        quantiles = np.full((3, *panel.values.shape), np.nan)
        for chosen, name in self._blocks(panel):
            rows, state = chosen[panel.series_of_row], self.state.scoped(name)
            left = (wanted & np.isnan(quantiles[1]))[rows]
            if left.any() and state.has("covariates"):
                own = panel.select(chosen)
                layout = Layout.wide(own, self.stations, state) if name == "wide" else Layout.alike(own, state)
                quantiles[:, rows] = np.where(left, _predict(layout, own, left, state), quantiles[:, rows])
        return quantiles

    def _blocks(self, panel: Panel) -> Iterator[tuple[Bool[np.ndarray, " series"], str]]:
        series = np.arange(len(panel.names))
        if len(self.stations) == 1:
            yield from ((series == one, "wide") for one in series)
        else:
            yield np.isin(panel.names, self.stations) & panel.timed, "wide"
            yield series >= 0, "pooled"


def _fit(layout: Layout, panel: Panel, state: FittedState) -> None:
    signals = Signals(layout.matrix, panel.cycles, state, fitting=True)
    (covariates,) = state.get_or_fit("covariates", lambda: (regression.covariates(signals),))
    fit = partial(AgeRegressions.fit, signals, layout.matrix.interpolate(layout.matrix.values))
    fitted = threads.for_each(fit, covariates, threaded=layout.matrix.values.shape[1] >= threads.FEWEST_ROWS)
    for column, found in enumerate(fitted):
        if len(found.factors):
            state.get_or_fit(str(column), partial(tuple, found))


def _predict(layout: Layout, panel: Panel, wanted: CellMask, state: FittedState) -> Quantiles:
    signals, cells = Signals(layout.matrix, panel.cycles, state, fitting=False), layout.to_matrix(wanted, False)
    standard = np.full((3, *cells.shape), np.nan)
    for column, covariates in enumerate(state.get("covariates")[0]):
        if len(rows := np.flatnonzero(cells[column])) and state.has(str(column)):
            centre, below, above = AgeRegressions(*state.get(str(column))).predict(signals, covariates, rows)
            standard[:, column, rows] = centre - below, centre, centre + above
    return np.array([layout.unscale(grid) for grid in standard])


def carried_forward(panel: Panel) -> Quantiles:
    """The last reading, as if the column were a random walk. It serves where there was too little to learn from."""
    series, values = panel.series_of_row, pd.DataFrame(panel.values)
    last = pd.DataFrame(panel.last_values())
    steps = (values - last.groupby(series).shift()).abs()
    usual = (steps.fillna(0).groupby(series).cumsum() / steps.notna().groupby(series).cumsum()).to_numpy()
    step = np.where(np.isnan(usual), last.abs() / _MOST_GROWTH, usual)
    spread = regression.USUAL_TAIL * step * np.minimum(np.sqrt(panel.ages()), _MOST_GROWTH)
    return np.array([last - spread, last, last + spread])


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
