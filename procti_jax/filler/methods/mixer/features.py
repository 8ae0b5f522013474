"""What the network is told about each hidden cell, in terms that mean the same on every table.

The pretrained weights read the features by position, so the order in which they are named is part of the saved format.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import PerCell
from procti_jax.filler.core.matrix import NO_NEIGHBOUR, Rows
from procti_jax.filler.methods.mixer import candidates
from procti_jax.filler.methods.mixer.base_estimates import LEAST_SAMPLE_WEIGHT, NAMES, Estimators
from procti_jax.filler.methods.mixer.candidates import (
    CANDIDATES_PER_ESTIMATE,
    Backtest,
    Candidates,
    EdgeMeans,
    GapEdges,
)
from procti_jax.filler.methods.mixer.column_statistics import KRIGED, ColumnStatistics
from procti_jax.filler.methods.mixer.estimators import spectrum
from procti_jax.filler.methods.mixer.inputs import PassInputs

# Each entry is [cell], or [cell, width] for a group of features.
Named = dict[str, np.ndarray]

# The estimates whose residuals' slopes are carried into a gap.
_SLOPED = ("mean", "changes", "ferns")
# How many numbers a cell has of each kind. The network chooses how far to follow each adjustment, by the descriptors.
ADJUSTMENTS, DESCRIPTORS = 84, 147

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
_VOLATILITY_WINDOWS = (2, 10, 96)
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


class FeatureBuilder:
    """One column in one pass, with its candidates made and backtested. Whatever `state` lacks is fitted."""

    def __init__(self, inputs: PassInputs, column: int, state: FittedState) -> None:
        self.inputs, self.column = inputs, column
        self.estimates = estimates = Estimators(inputs, column, state).estimate()
        self.candidates = Candidates(inputs.fixed.matrix, column, estimates.values)

        def run_backtest() -> Backtest:
            sample_weights = LEAST_SAMPLE_WEIGHT + estimates.support.mean(axis=0) ** 2
            return self.candidates.backtest(sample_weights, estimates.in_sample_bias, quick=inputs.is_first)

        self.backtest = Backtest(*state.get_or_fit("back-tests", run_backtest))
        self.statistics = ColumnStatistics(inputs, column, estimates, self.candidates, self.backtest.spacing, state)

    def build(self, rows: Rows) -> Features:
        back, ahead = (distance[self.column, rows] for distance in self.inputs.fixed.matrix.distances)
        edges = self.candidates.edges(rows)
        fills = self.candidates.at(rows, edges)
        log_errors, stacking_weights = self.backtest.at(back, ahead)
        least_log_error = log_errors.min(axis=1)
        reference = np.einsum("ck,ck->c", candidates.weights_by_error(log_errors), fills)
        # Every estimate has a place, also in a pass that has not made it.
        places = np.add.outer(len(self.estimates.names) * np.arange(CANDIDATES_PER_ESTIMATE), self.estimates.places())
        alternatives = {
            "candidates": fills[:, places.ravel()],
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
        adjustments |= {**self._curves(edges, back, ahead), "column range": to_range.astype(np.float32)}
        error_ratios = np.minimum(log_errors - least_log_error[:, None], _LARGEST_LOG_ERROR_RATIO)
        descriptors = {
            "backtest errors": _centred(np.sqrt(error_ratios)[:, places.ravel()]),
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
        return Features(reference, scale, _side_by_side(adjustments) / scale[:, None], _side_by_side(descriptors))

    def _fills_without_backtest(self, rows: Rows) -> Named:
        inputs, statistics, hidden = self.inputs, self.statistics, ~self.inputs.fixed.matrix.visible[self.column]
        iterations = _FIRST_PASS_ITERATIONS if inputs.is_first else _LATER_PASS_ITERATIONS
        kriged = spectrum.krige(statistics.centred_residuals, hidden, statistics.log_spectra, iterations)
        kriged = kriged + statistics.residual_means + self.estimates.values[self.estimates.places(KRIGED)]
        return {
            "kriged": kriged[:, rows].T,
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
        means = EdgeMeans(self.statistics.relative_changes).interpolated(edges, _VOLATILITY_WINDOWS)
        at_edges, near, further_out = means.swapaxes(0, 1)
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
        inputs, matrix, cells = self.inputs, self.inputs.fixed.matrix, (self.column, rows)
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


def _side_by_side(features: Named) -> Float[np.ndarray, "cell feature"]:
    return np.concatenate([group.reshape(len(group), -1) for group in features.values()], axis=1, dtype=np.float32)
