"""What the network is told about each hidden cell, in terms that mean the same on every table.

The pretrained weights read the features by position, so the order of the two tables below is part of the saved format.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import PerCell
from procti_jax.filler.core.matrix import NO_NEIGHBOUR, Rows
from procti_jax.filler.methods.mixer import base_estimates, candidates, column_statistics
from procti_jax.filler.methods.mixer.base_estimates import LEAST_SAMPLE_WEIGHT, NAMES, BaseEstimates
from procti_jax.filler.methods.mixer.candidates import (
    CANDIDATES_PER_ESTIMATE,
    Backtest,
    Candidates,
    EdgeMeans,
    GapEdges,
)
from procti_jax.filler.methods.mixer.column_statistics import KRIGED, ColumnStatistics
from procti_jax.filler.methods.mixer.estimators import spectrum
from procti_jax.filler.methods.mixer.estimators.seasonal import Profiles
from procti_jax.filler.methods.mixer.inputs import PassInputs

# Each entry is [cell], or [cell, width] for a group of features.
Named = dict[str, np.ndarray]

# The estimates whose residuals' slopes are carried into a gap.
_SLOPED = ("mean", "changes", "ferns")
_CANDIDATES = len(NAMES) * CANDIDATES_PER_ESTIMATE
# Ways to improve on the reference fill, and how many of each there are. The network chooses how far to follow each.
ADJUSTMENTS = {
    "candidates": _CANDIDATES,
    "stacked": 1,
    "kriged": len(KRIGED),
    "previous pass": 1,
    "autoregression": 1,
    "row model": 1,
    "s-curves": len(_SLOPED),
    "entering slopes": len(_SLOPED),
    "leaving slopes": len(_SLOPED),
    "column range": 2,
}
# What it chooses by.
DESCRIPTORS = {
    "backtest errors": _CANDIDATES,
    "volatility": len(NAMES),
    "volatility at edges": len(KRIGED),
    "volatility further out": len(KRIGED),
    "reference": 1,
    "scale": 1,
    "scale over backtest error": 1,
    "distance from middle": 1,
    "nearer distance": 1,
    "further distance": 1,
    "at series start": 1,
    "at series end": 1,
    "inverse nearer distance": 1,
    "inverse gap length": 1,
    "gap length in cycles": 1,
    "visible regressors": 2,
    "visible regressors nearby": 1,
    "visible closest covariates": 1,
    "precision left": 1,
    "row variance left": 1,
    "profile support": len(Profiles._fields),
    "covariate volatility": 1,
    "error size by level and phase": 4,
    "column": sum(column_statistics.DESCRIPTORS.values()),
}

# The scale is the best backtest error times the volatility to this power, plus this share of the fills' disagreement.
_VOLATILITY_POWER = 0.5
_DISAGREEMENT_SHARE = 0.3
# In scales.
_FURTHEST_RANGE = 3
_LARGEST_LOG_ERROR_RATIO = 3
_FIRST_PASS_ITERATIONS = 5
_LATER_PASS_ITERATIONS = 10
# In rows: the furthest that a slope keeps growing, and the largest distance that is told apart.
_SLOPE_REACH = 9
_LARGEST_DISTANCE = 2000
# The numbers of visible cells on each side over which volatility is measured.
_EDGE_WINDOW = 2
_NEAR_WINDOW = 10
_FAR_WINDOW = 96
# A measured volatility counts for at most this many cells, beside a usual one that counts for this many.
_MOST_VOLATILITY_CELLS = 24
_PRIOR_VOLATILITY_CELLS = 2
# In rows on each side.
_COVARIATE_VOLATILITY_REACH = 2
_NEARBY_REACH = 8
# Added before a logarithm.
_VARIANCE_FLOOR = 0.01
_SUPPORT_FLOOR = 0.02
_VOLATILITY_FLOOR = 0.1


class Features(NamedTuple):
    """The network's input for some hidden cells of one column."""

    # The candidates' mean, weighted by their backtests, and the error that is expected of it.
    reference: PerCell
    scale: PerCell
    # In units of `scale`.
    adjustments: Float[np.ndarray, "cell adjustment"]
    descriptors: Float[np.ndarray, "cell descriptor"]


@dataclass(frozen=True)
class FeatureBuilder:
    """Builds the features of one column in one pass."""

    inputs: PassInputs
    column: int
    estimates: BaseEstimates
    candidates: Candidates
    backtest: Backtest
    statistics: ColumnStatistics

    @classmethod
    def fit(cls, inputs: PassInputs, column: int, state: FittedState) -> "FeatureBuilder":
        """Make and backtest the column's candidates. Whatever `state` lacks is fitted on this matrix."""
        estimates = base_estimates.estimate_column(inputs, column, state)
        fills = Candidates(inputs.fixed.matrix, column, estimates.values)

        def run_backtest() -> Backtest:
            sample_weights = LEAST_SAMPLE_WEIGHT + estimates.support.mean(axis=0) ** 2
            return fills.backtest(sample_weights, estimates.in_sample_bias, quick=inputs.is_first)

        backtest = Backtest(*state.get_or_fit("back-tests", run_backtest))
        statistics = ColumnStatistics.fit(inputs, column, estimates, fills, backtest.spacing, state)
        return cls(inputs, column, estimates, fills, backtest, statistics)

    def build(self, rows: Rows) -> Features:
        """The features of these hidden rows."""
        back, ahead = (distance[self.column, rows] for distance in self.inputs.fixed.matrix.distances)
        edges = self.candidates.edges(rows)
        fills = self.candidates.at(rows, edges)
        log_errors, stacking_weights = self.backtest.at(back, ahead)
        least_log_error = log_errors.min(axis=1)
        reference = np.einsum("ck,ck->c", candidates.weights_by_error(log_errors), fills)
        # Every estimate has a place, also in a pass that has not made it.
        places = (
            len(self.estimates.names) * np.arange(CANDIDATES_PER_ESTIMATE)[:, None] + self.estimates.places()
        ).ravel()
        alternatives = {
            "candidates": fills[:, places],
            "stacked": np.einsum("ck,ck->c", stacking_weights, fills),
            **self._fills_without_backtest(rows),
        }
        adjustments = {name: (fill.T - reference).T for name, fill in alternatives.items()}

        # Where the fills disagree by more than the backtest suggests, the backtest does not hold.
        compared = np.array([adjustments["stacked"], *adjustments["kriged"].T, adjustments["previous pass"]])
        volatility = self._volatility(edges, has_edge=np.minimum(back, ahead) < NO_NEIGHBOUR)
        mean_volatility = volatility["volatility"][:, [NAMES.index(name) for name in KRIGED]].mean(axis=1)
        scale = np.exp(least_log_error + _VOLATILITY_POWER * mean_volatility)
        scale += _DISAGREEMENT_SHARE * np.abs(compared).mean(axis=0)

        furthest = _FURTHEST_RANGE * scale[:, None]
        to_range = np.clip(self.statistics.value_range - reference[:, None], -furthest, furthest)
        adjustments |= {"column range": to_range.astype(np.float32), **self._curves(edges, back, ahead)}
        error_ratios = np.minimum(log_errors - least_log_error[:, None], _LARGEST_LOG_ERROR_RATIO)
        descriptors = {
            "backtest errors": _centred(np.sqrt(error_ratios)[:, places]),
            **volatility,
            "reference": np.tanh(reference / 2),
            "scale": np.log(scale) / 2 + 1,
            "scale over backtest error": np.log(scale) - least_log_error,
            "distance from middle": np.abs(_centred(edges.later_weight)),
            **self._describe_gap(back, ahead),
            **self._describe_support(rows),
            "error size by level and phase": self.statistics.error_sizes(rows),
            "column": np.broadcast_to(self.statistics.descriptors, (len(rows), len(self.statistics.descriptors))),
        }
        return Features(
            reference, scale, _in_order(adjustments, ADJUSTMENTS) / scale[:, None], _in_order(descriptors, DESCRIPTORS)
        )

    def _fills_without_backtest(self, rows: Rows) -> Named:
        inputs = self.inputs
        statistics = self.statistics
        hidden = ~inputs.fixed.matrix.visible[self.column]
        iterations = _FIRST_PASS_ITERATIONS if inputs.is_first else _LATER_PASS_ITERATIONS
        centred = statistics.filled_residuals - statistics.residual_means
        residuals = spectrum.krige(centred, hidden, statistics.log_spectra, iterations) + statistics.residual_means
        return {
            "kriged": (residuals + self.estimates.values[self.estimates.places(KRIGED)])[:, rows].T,
            "previous pass": inputs.previous[self.column, rows],
            "autoregression": inputs.by_autoregression[self.column, rows],
            "row model": inputs.by_row[self.column, rows],
        }

    def _curves(self, edges: GapEdges, back: PerCell, ahead: PerCell) -> Named:
        """Shapes that no straight line gives: an S between the gap's ends, and the slope at each end carried on."""
        last, first = self.candidates.residual_means.on_each_side(edges, 1)
        last_two, first_two = self.candidates.residual_means.on_each_side(edges, 2)
        sloped = self.estimates.places(_SLOPED)
        share = edges.later_weight[:, None]
        return {
            "s-curves": 4 * share * (1 - share) * (1 - 2 * share) * (last - first)[:, sloped],
            "entering slopes": (last - last_two)[:, sloped] * (1 - share) ** 2 * _slope_growth(back),
            "leaving slopes": (first - first_two)[:, sloped] * share**2 * _slope_growth(ahead),
        }

    def _volatility(self, edges: GapEdges, has_edge: np.ndarray) -> Named:
        """The log of how much more than usual the residuals change from cell to cell around each gap."""
        relative = self.statistics.residual_changes / self.statistics.usual_residual_changes
        windows = _EDGE_WINDOW, _NEAR_WINDOW, _FAR_WINDOW
        at_edges, near, further_out = EdgeMeans(relative).interpolated(edges, windows).swapaxes(0, 1)
        measured = {
            "volatility": near[:, self.estimates.places()],
            "volatility at edges": at_edges[:, self.estimates.places(KRIGED)],
            "volatility further out": further_out[:, self.estimates.places(KRIGED)],
        }
        cells = (np.minimum(edges.stop - edges.start, _MOST_VOLATILITY_CELLS).astype(np.float32) * has_edge)[:, None]
        prior = _PRIOR_VOLATILITY_CELLS
        return {name: np.log((cells * ratio + prior) / (cells + prior)) for name, ratio in measured.items()}

    def _describe_gap(self, back: PerCell, ahead: PerCell) -> Named:
        log_distances = [np.log(np.minimum(rows, _LARGEST_DISTANCE)) / 2 - 1 for rows in (back, ahead)]
        cycle = self.inputs.fixed.cycles.short or NO_NEIGHBOUR
        return {
            "nearer distance": np.minimum(*log_distances),
            "further distance": np.maximum(*log_distances),
            "at series start": back >= NO_NEIGHBOUR,
            "at series end": ahead >= NO_NEIGHBOUR,
            "inverse nearer distance": 1 / np.minimum(back, ahead),
            "inverse gap length": 2 / (back + ahead),
            "gap length in cycles": np.tanh(np.log((back + ahead) / cycle) / 2),
        }

    def _describe_support(self, rows: Rows) -> Named:
        """How much of what the estimators read was measured at each row."""
        inputs = self.inputs
        matrix = inputs.fixed.matrix
        cells = self.column, rows
        of_levels, _ = self.estimates.support
        two_closest = inputs.fixed.covariates.closest[self.column, :2]
        reach = _COVARIATE_VOLATILITY_REACH
        volatility = matrix.moving_mean(self.estimates.covariate_volatility, reach, reach)[rows]
        profile_support = np.array([profile.support[cells] for profile in inputs.profiles]).T
        return {
            "visible regressors": _centred(self.estimates.support[:, rows]).T,
            "visible regressors nearby": _centred(matrix.moving_mean(of_levels, _NEARBY_REACH, _NEARBY_REACH)[rows]),
            "visible closest covariates": matrix.visible[two_closest][:, rows].sum(axis=0) - 1,
            "precision left": np.log(inputs.precision_left[cells]),
            "row variance left": np.log(inputs.row_variance_left[cells] + _VARIANCE_FLOOR) / 2,
            "profile support": np.log(profile_support + _SUPPORT_FLOOR) / 2,
            "covariate volatility": np.log(volatility / self.statistics.usual_covariate_volatility + _VOLATILITY_FLOOR),
        }


def _centred(share: np.ndarray) -> np.ndarray:
    """From the range 0 to 1 to the range -1 to 1."""
    return 2 * share - 1


def _slope_growth(distance: PerCell) -> Float[np.ndarray, "cell 1"]:
    return np.sqrt(np.minimum(distance, _SLOPE_REACH))[:, None]


def _in_order(features: Named, widths: Mapping[str, int]) -> Float[np.ndarray, "cell feature"]:
    """The features side by side. One that is missing, or that has another width, is an error."""
    groups = [features[name].reshape(len(features[name]), width) for name, width in widths.items()]
    return np.concatenate(groups, axis=1, dtype=np.float32)
