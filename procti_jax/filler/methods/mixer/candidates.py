"""Candidate fills, and backtests of them.

A base estimate's residuals are known at the visible cells. Interpolating them across a gap, from means over more or
fewer cells on each side, makes several candidates of each estimate. A backtest scores the candidates on visible
cells, as if those lay in gaps of various lengths.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from procti_jax.filler.core.matrix import NO_NEIGHBOUR, Column, Matrix, Rows, weight_of_later_end

# The numbers of visible cells, on each side of a gap, whose residuals are averaged.
WINDOWS = (1, 3, 12, 96)
# Each estimate is also a candidate as it is.
CANDIDATES_PER_ESTIMATE = 1 + len(WINDOWS)
# The distances that are tested, in visible cells.
_LAG_RATIO = 3
_LAGS = _LAG_RATIO ** np.arange(6)
_VALUES_PER_LAG = 5
_TESTED_CELLS = 1000
_QUICK_TEST_THINNING = 3
# It spreads the tested cells evenly, without keeping step with any cycle.
_GOLDEN_RATIO = 0.6180339887
_ERROR_FLOOR = 2e-3
# An estimate's in-sample bias matters most far from visible cells. At the shortest lag, this share of it counts.
_BIAS_AT_SHORTEST_LAG = 0.6
# A candidate's prior weight is its error to the power of minus this.
_SHARPNESS = 10
# With no interpolation, errors count as independent when they lie this many cells apart.
_ASSUMED_CORRELATION_LENGTH = 50
# Cells are weighted by the inverse of their error, which is taken to be at least this share of the mean one.
_ERROR_FLOOR_SHARE = 0.5
# The ridge on the stacking weights: a constant, and a part that fades with the number of independent errors. It is
# relative to each candidate's departure from the prior blend, plus this share of that blend's own error.
_STACKING_PENALTY = 0.01
_STACKING_PRIOR_ERRORS = 30
_STACKING_ERROR_SHARE = 0.3
_TINY = 1e-6
_JITTER = 1e-9

PerEstimate = Float[np.ndarray, "cell estimate"]
PerCandidate = Float[np.ndarray, "cell candidate"]


class GapEdges(NamedTuple):
    """The visible cells on either side of each cell, as places in the list of the column's visible cells."""

    before: Int[np.ndarray, " cell"]
    after: Int[np.ndarray, " cell"]
    # The places at which the cell's series starts and stops.
    start: Int[np.ndarray, " cell"]
    stop: Int[np.ndarray, " cell"]
    # Linear interpolation's weight on the later side.
    later_weight: Float[np.ndarray, " cell"]


class EdgeMeans:
    """Means, on the two sides of any gap, of signals that are known at the visible cells."""

    def __init__(self, signals: PerEstimate) -> None:
        self._sums = np.zeros((len(signals) + 1, signals.shape[1]))
        self._sums[1:] = signals
        np.cumsum(self._sums, axis=0, out=self._sums)

    def on_each_side(self, edges: GapEdges, window: int) -> tuple[PerEstimate, PerEstimate]:
        """The means of up to `window` cells before the gap, and after it; 0 on a side that has none."""
        start, stop = _window_ends(edges, window)
        return self._mean(start, edges.before + 1), self._mean(edges.after, stop)

    def interpolated(self, edges: GapEdges, windows: Sequence[int]) -> Float[np.ndarray, "cell window estimate"]:
        """Those two means, interpolated linearly across the gap, for each of the `windows`."""
        before, after, *_, later_weight = by_cell = GapEdges(*(part[:, None] for part in edges))
        start, stop = _window_ends(by_cell, np.array(windows))
        earlier = (1 - later_weight) / np.maximum(before + 1 - start, 1)
        later = later_weight / np.maximum(stop - after, 1)
        # Each result is a weighted sum of four running totals, so one sparse product gives them all.
        places = np.stack(np.broadcast_arrays(start, before + 1, after, stop), axis=-1, dtype=np.int32)
        weights = np.stack([-earlier, earlier, -later, later], axis=-1)
        row_starts = np.arange(0, places.size + 1, places.shape[-1], dtype=np.int32)
        picker = sparse.csr_array((weights.ravel(), places.ravel(), row_starts), (start.size, len(self._sums)))
        return (picker @ self._sums).astype(np.float32).reshape(*start.shape, self._sums.shape[1])

    def _mean(self, start: Rows, stop: Rows) -> PerEstimate:
        totals = (self._sums.take(stop, 0) - self._sums.take(start, 0)).astype(np.float32)
        return totals / np.maximum(stop - start, 1).astype(np.float32)[:, None]


def _window_ends(edges: GapEdges, window: int | np.ndarray) -> tuple[Rows, Rows]:
    return np.maximum(edges.before + 1 - window, edges.start), np.minimum(edges.after + window, edges.stop)


class Backtest(NamedTuple):
    """How the candidates did at each of the tested distances."""

    log_errors: Float[np.ndarray, "lag candidate"]
    # The blend of the candidates that did best.
    stacking_weights: Float[np.ndarray, "lag candidate"]
    # The usual number of rows from one visible cell to the next.
    spacing: np.float32

    def at(
        self, back: Float[np.ndarray, " cell"], ahead: Float[np.ndarray, " cell"]
    ) -> tuple[PerCandidate, PerCandidate]:
        """The log errors and the stacking weights, for cells at these distances in rows from visible ones."""
        back = back / self.spacing
        ahead = ahead / self.spacing
        harmonic_mean = 2 * back * ahead / (back + ahead)
        position = np.clip(np.log(harmonic_mean) / np.log(_LAG_RATIO), 0, len(_LAGS) - 1)
        too_far = np.isinf(position) | (np.minimum(back, ahead) > _LAG_RATIO * _LAGS[-1])
        position = np.where(too_far, len(_LAGS), position)
        by_lag = np.maximum(1 - np.abs(position[:, None] - np.arange(len(self.log_errors))), 0).astype(np.float32)
        return by_lag @ self.log_errors, by_lag @ self.stacking_weights


class Candidates:
    def __init__(self, matrix: Matrix, column: int, estimates: Float[np.ndarray, "estimate row"]) -> None:
        self._matrix = matrix
        self._column = column
        self._estimates = np.ascontiguousarray(estimates.T)
        self._visible_before = np.append(0, np.cumsum(matrix.visible[column]))
        self.visible_rows = np.flatnonzero(matrix.visible[column])
        self.residuals = matrix.values[column, self.visible_rows, None] - self._estimates.take(self.visible_rows, 0)
        self.residual_means = EdgeMeans(self.residuals)

    def edges(self, rows: Rows) -> GapEdges:
        """The edges of the gaps that these hidden rows lie in."""
        back, ahead = self._matrix.distances
        after = self._visible_before[rows]
        weight = weight_of_later_end(back[self._column, rows], ahead[self._column, rows])
        return GapEdges(after - 1, after, *self._series_ends(rows), weight)

    def at(self, rows: Rows, edges: GapEdges) -> PerCandidate:
        """Every estimate as it is, and then every estimate with its residuals interpolated, for each of WINDOWS."""
        plain = self._estimates.take(rows, 0)[:, None]
        corrected = plain + self.residual_means.interpolated(edges, WINDOWS)
        return np.concatenate([plain, corrected], axis=1).reshape(len(rows), -1)

    def backtest(
        self, sample_weights: Column, in_sample_bias: Float[np.ndarray, " estimate"], *, quick: bool
    ) -> Backtest:
        """Score the candidates on visible cells. A `quick` test uses fewer of them."""
        count = len(self.visible_rows)
        most = _TESTED_CELLS // _QUICK_TEST_THINNING if quick else _TESTED_CELLS
        places = np.arange(count) if count <= most else np.sort(np.arange(most) * _GOLDEN_RATIO % 1 * count).astype(int)
        rows = self.visible_rows[places]
        weights = sample_weights[rows] / sample_weights[rows].sum()

        # In a short column several lags are cut down to the same one, which is tested only once.
        lags, tested_as = np.unique(np.minimum(_LAGS, max(count // _VALUES_PER_LAG, 1)), return_inverse=True)
        edges = self._edges_if_hidden(np.tile(places, len(lags)), np.repeat(lags, len(places)))
        # One more test interpolates no residuals at all.
        by_window = np.zeros((len(lags) + 1, len(places), CANDIDATES_PER_ESTIMATE, len(in_sample_bias)), np.float32)
        by_window[:-1, :, 1:] = self.residual_means.interpolated(edges, WINDOWS).reshape(by_window[:-1, :, 1:].shape)
        by_window -= self.residuals[places, None]
        errors = by_window.reshape(len(by_window), len(places), -1)
        tested_as = np.append(tested_as, len(lags))
        lags = np.append(lags, _ASSUMED_CORRELATION_LENGTH)

        bias = np.outer(np.where(lags == 1, _BIAS_AT_SHORTEST_LAG, 1), np.tile(in_sample_bias, CANDIDATES_PER_ESTIMATE))
        # With few cells, no candidate is known to be exact.
        log_errors = np.log(weights @ np.abs(errors) * np.exp(bias) + _ERROR_FLOOR + float(count) ** -2)
        log_errors = log_errors.astype(np.float32)
        stacking = _stacking_weights(errors, log_errors, weights, independent=np.minimum(len(rows), count / lags))
        steps = np.diff(self.visible_rows)[np.diff(self._matrix.first[self.visible_rows]) == 0]
        spacing = np.float32(np.median(steps) if len(steps) else 1)
        return Backtest(log_errors[tested_as], stacking[tested_as].astype(np.float32), spacing)

    def _series_ends(self, rows: Rows) -> tuple[Rows, Rows]:
        return self._visible_before[self._matrix.first[rows]], self._visible_before[self._matrix.last[rows] + 1]

    def _edges_if_hidden(self, places: Rows, lag: Int[np.ndarray, " cell"]) -> GapEdges:
        """The edges that visible cells would have if they, and all that are nearer than `lag`, were hidden."""
        rows = self.visible_rows[places]
        start, stop = self._series_ends(rows)
        before = np.where(places > start, np.maximum(places - lag, start), start - 1)
        after = np.where(places < stop - 1, np.minimum(places + lag, stop - 1), stop)
        back = np.where(before >= start, rows - self.visible_rows[before], NO_NEIGHBOUR)
        ahead = np.where(after < stop, self.visible_rows.take(after, mode="clip") - rows, NO_NEIGHBOUR)
        return GapEdges(before, after, start, stop, weight_of_later_end(back, ahead))


def weights_by_error(log_errors: PerCandidate) -> PerCandidate:
    """Weights that sum to one, and that favour the candidates with the least error."""
    odds = np.exp(-_SHARPNESS * (log_errors - log_errors.min(axis=-1, keepdims=True)))
    return odds / odds.sum(axis=-1, keepdims=True)


def _stacking_weights(
    errors: Float[np.ndarray, "lag cell candidate"],
    log_errors: Float[np.ndarray, "lag candidate"],
    sample_weights: Float[np.ndarray, " cell"],
    independent: Float[np.ndarray, " lag"],
) -> Float[np.ndarray, "lag candidate"]:
    """The weights by each candidate's own error, corrected for how the candidates' errors go together.

    `errors` are overwritten. `independent` is the number of them that count as independent.
    """
    prior = weights_by_error(log_errors)
    prior_error = errors @ prior[..., None]
    floor = (_ERROR_FLOOR_SHARE * sample_weights @ np.abs(prior_error))[:, None] + _TINY
    root_weights = np.sqrt(sample_weights[:, None] / np.maximum(np.abs(prior_error), floor))
    departures = errors
    departures -= prior_error
    departures *= root_weights
    target = prior_error * root_weights
    gram = (departures.mT @ departures).astype(float)
    diagonal = np.einsum("lcc->lc", gram)
    sizes = diagonal + _STACKING_ERROR_SHARE * (target**2).sum(axis=1)
    diagonal += (_STACKING_PENALTY + _STACKING_PRIOR_ERRORS / independent[:, None]) * sizes + _JITTER
    correction = np.linalg.solve(gram, -(departures.mT @ target))[..., 0]
    return prior * (1 - correction.sum(axis=1, keepdims=True)) + correction
