"""Gaussian models of all columns at once, which allow for related columns being missing together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from procti_jax.filler.core.matrix import Matrix
from procti_jax.filler.core.power_scaling import Grid
from procti_jax.filler.methods.mixer.estimators import gaussian
from procti_jax.filler.methods.mixer.estimators.covariates import Square

PerRow = Float[np.ndarray, " row"]
Seasonal = Float[np.ndarray, "column season row"]

_ROWS_FITTED = 20_000
_FOLDS = 4
_STRETCHES_PER_FOLD = 2
# The shares by which a covariance may be shrunk towards its diagonal.
_ROW_SHRINKAGES = (0.004, 0.03, 0.15, 0.6)
_NOISE_SHRINKAGES = (0.003, 0.03, 0.15, 0.6)
# Filled cells agree with each other too well, so the shrinkage that validates best is raised by this factor.
_EXTRA_SHRINKAGE = 1.5
# No column counts as better explained than to this share of its variance.
_LEAST_UNEXPLAINED = 0.01
_LEAST_PRECISION_LEFT = 0.02
_ROW_ITERATIONS = 10
_SMOOTHING_ITERATIONS = 16
_ORDER = 2

# A row's sample weight in a column's own autoregression: always, if this row and the one before were measured, and
# if the one before that was too.
_WEIGHT_OF_ANY_ROW = 0.02
_WEIGHT_OF_ONE_LAG = 0.3
_WEIGHT_OF_TWO_LAGS = 0.7
# The strength of the ridge on a column's own past, and on the other columns, which grows with the inputs for each row.
_OWN_PENALTY = 0.5
_CROSS_PENALTY = 2
_CROSS_PENALTY_GROWTH = 40
# Innovations are squashed at this many deviations.
_SQUASH_AT = 3

_SMALL = 1e-3
_RIDGE_JITTER = 1e-4
_TINY = 1e-6
_TINY_NORM = 1e-12


class RowModel(NamedTuple):
    """A Gaussian over the columns of one row. It has a mean, since columns seen at different times share no zero."""

    mean: Float[np.ndarray, "column 1"]
    precision: Square

    @classmethod
    def fit(cls, matrix: Matrix, fill: Grid) -> "RowModel":
        """Fit on a filled matrix. A row counts by how much of it was measured."""
        rows = slice(None, None, 1 + fill.shape[1] // _ROWS_FITTED)
        weights = _TINY + matrix.visible[:, rows].mean(axis=0, dtype=np.float32) ** 2
        mean = (fill[:, rows] @ (weights / weights.sum()))[:, None]
        return cls(mean, _shrunk_precision(fill[:, rows] - mean, weights, _ROW_SHRINKAGES))

    def predict(self, matrix: Matrix) -> tuple[Grid, Grid]:
        """Each hidden cell given the visible part of its row, and roughly the share of its variance that is left."""
        fill = np.nan_to_num(matrix.values - self.mean)
        rows = np.flatnonzero(matrix.visible.any(axis=0) & ~matrix.visible.all(axis=0))
        hidden = ~matrix.visible[:, rows]
        diagonal = np.diag(self.precision)[:, None]

        # Conjugate gradients, for all rows side by side.
        values = fill[:, rows]
        residual = -(self.precision @ values) * hidden
        direction = np.zeros_like(values)
        previous_norm = np.ones(len(rows), np.float32)
        for _ in range(min(len(fill) - 1, _ROW_ITERATIONS)):
            norm = (residual * residual / diagonal).sum(axis=0)
            direction = residual / diagonal + norm / (previous_norm + _TINY_NORM) * direction
            product = (self.precision @ direction) * hidden
            step = norm / ((direction * product).sum(axis=0) + _TINY_NORM)
            values = values + step * direction
            residual = residual - step * product
            previous_norm = norm
        fill[:, rows] = values

        variance_left = np.ones_like(matrix.values)
        variance_left[:, rows] = np.minimum(1 / (diagonal * precision_left(self.precision, hidden)), 1)
        return fill + self.mean, variance_left


class Autoregression(NamedTuple):
    """x[t] = lag_one @ x[t-1] + lag_two @ x[t-2] + each column's seasonal profiles + the clock + noise.

    `clock` arguments hold the harmonics of the cycles, and last a constant.
    """

    lag_one: Square
    lag_two: Square
    by_season: Float[np.ndarray, "column season"]
    by_clock: Float[np.ndarray, "column harmonic"]
    noise_precision: Square

    @classmethod
    def fit(cls, matrix: Matrix, fill: Grid, seasonal: Seasonal, clock: Grid) -> "Autoregression":
        """Fit on a filled matrix. Rows count by how much of them and of their past was measured."""
        columns = len(fill)
        rows = np.flatnonzero(_has_a_past(matrix))
        rows = rows[:: 1 + len(rows) // _ROWS_FITTED]
        before = fill[:, rows - 1]
        momentum = before - fill[:, rows - 2]
        measured = matrix.visible[:, rows] & matrix.visible[:, rows - 1]
        measured_twice = measured & matrix.visible[:, rows - 2]
        cell_weights = _WEIGHT_OF_ANY_ROW + _WEIGHT_OF_ONE_LAG * measured + _WEIGHT_OF_TWO_LAGS * measured_twice

        # Each column's own past comes first, so that a wide matrix's strong penalty falls only on the rest.
        noise = fill[:, rows] - before
        clock_at_rows = clock[:, rows]
        own = np.zeros((columns, _ORDER + seasonal.shape[1] + len(clock)), np.float32)
        for column, weights in enumerate(cell_weights.astype(np.float32)):
            inputs = np.concatenate([[before[column], momentum[column]], seasonal[column][:, rows], clock_at_rows])
            own[column] = _ridge(inputs, noise[column, None], weights, _OWN_PENALTY)[0]
            noise[column] -= own[column] @ inputs
        own_level, own_momentum, by_season, by_clock = np.split(own, [1, _ORDER, _ORDER + seasonal.shape[1]], axis=1)

        row_weights = measured.mean(axis=0, dtype=np.float32) ** 2
        inputs = np.concatenate([before, momentum, np.ones((1, len(rows)), np.float32)])
        penalty = _CROSS_PENALTY + _CROSS_PENALTY_GROWTH * len(inputs) / (row_weights.sum() + 1)
        cross = _ridge(inputs, noise, row_weights, penalty)
        noise -= cross @ inputs
        cross_level, cross_momentum, intercept = np.split(cross, [columns, 2 * columns], axis=1)
        by_clock[:, -1:] += intercept

        by_level = np.diagflat(own_level) + cross_level
        by_momentum = np.diagflat(own_momentum) + cross_momentum
        lag_one = np.eye(columns) + by_level + by_momentum
        parts = lag_one, -by_momentum, by_season, by_clock, _noise_precision(noise, cell_weights, row_weights)
        return cls(*(part.astype(np.float32) for part in parts))

    def smooth(self, matrix: Matrix, start: Grid, seasonal: Seasonal, clock: Grid) -> Grid:
        """Move the fill `start` towards the most likely one under this model."""
        has_past = _has_a_past(matrix)
        uncounted = np.flatnonzero(~has_past[_ORDER:])
        drift = (np.einsum("cs,csr->cr", self.by_season, seasonal) + self.by_clock @ clock)[:, _ORDER:]

        def gradient(signal: Grid, offset: Grid | None = None) -> Grid:
            noise = signal[:, 2:] - self.lag_one @ signal[:, 1:-1]
            noise -= self.lag_two @ signal[:, :-2]
            if offset is not None:
                noise -= offset
            noise[:, uncounted] = 0
            total = np.empty_like(signal)
            total[:, :2] = 0
            total[:, 2:] = weighted = self.noise_precision @ noise
            total[:, 1:-1] -= self.lag_one.T @ weighted
            total[:, :-2] -= self.lag_two.T @ weighted
            return total

        def precision_through(coefficients: Square) -> np.ndarray:
            return (coefficients * (self.noise_precision @ coefficients)).sum(axis=0)

        preconditioner = gaussian.Preconditioner(
            slow=precision_through(np.eye(len(start), dtype=np.float32) - self.lag_one - self.lag_two),
            overall=np.diag(self.noise_precision) + precision_through(self.lag_one) + precision_through(self.lag_two),
        )
        free = ~matrix.visible & has_past
        at_start = gradient(start, drift)
        return gaussian.conditional_mean(start, free, gradient, at_start, preconditioner, _SMOOTHING_ITERATIONS)


def precision_left(precision: Square, hidden: Bool[np.ndarray, "column row"]) -> Grid:
    """The share of a cell's precision that is left without its row's hidden cells, were those unrelated."""
    diagonal = np.diag(precision)
    lost = precision**2 / np.outer(diagonal, diagonal) - np.eye(len(diagonal), dtype=np.float32)
    return np.maximum(1 - lost @ hidden.astype(np.float32), _LEAST_PRECISION_LEFT)


def _has_a_past(matrix: Matrix) -> Bool[np.ndarray, " row"]:
    """False for a series' first two rows."""
    return np.arange(len(matrix.ticks)) - matrix.first >= _ORDER


def _noise_precision(noise: Grid, cell_weights: Grid, row_weights: PerRow) -> Square:
    # A fill has no noise of its own, so the measured cells alone say how large it is.
    squares = (noise * noise * cell_weights).sum(axis=1) + _TINY
    deviation = np.sqrt(squares / cell_weights.sum(axis=1).clip(min=_SMALL) + _TINY)
    squashed = _SQUASH_AT * np.tanh(noise / (_SQUASH_AT * deviation[:, None])).astype(np.float32)
    squashed /= np.sqrt((squashed * squashed) @ row_weights / (row_weights.sum() + _TINY) + _SMALL)[:, None]
    return _shrunk_precision(squashed, row_weights, _NOISE_SHRINKAGES) / np.outer(deviation, deviation)


def _shrunk_precision(signal: Grid, row_weights: PerRow, shrinkages: tuple[float, ...]) -> Square:
    """The inverse covariance, shrunk towards its diagonal by the share that predicts left-out rows best."""
    stretches = np.array_split(signal * np.sqrt(row_weights), _STRETCHES_PER_FOLD * _FOLDS, axis=1)
    products = np.array([stretch @ stretch.T for stretch in stretches], float) / (row_weights.sum() + _TINY)
    folds = products.reshape(_STRETCHES_PER_FOLD, _FOLDS, *products.shape[1:]).sum(axis=0)
    covariance = folds.sum(axis=0)
    variances = np.diag(covariance) + _TINY

    def inverse(covariances: np.ndarray, shrinkage: float) -> np.ndarray:
        return np.linalg.inv((1 - shrinkage) * covariances + np.diag(shrinkage * variances + _TINY))

    def validation_loss(shrinkage: float) -> float:
        precisions = inverse((covariance - folds) * _FOLDS / (_FOLDS - 1), shrinkage)
        regressions = precisions / np.diagonal(precisions, axis1=1, axis2=2)[..., None]
        unexplained = ((regressions @ folds) * regressions).sum(axis=(0, 2)) / variances
        return np.log(unexplained + _LEAST_UNEXPLAINED).sum()

    return inverse(covariance, min(_EXTRA_SHRINKAGE * min(shrinkages, key=validation_loss), 1)).astype(np.float32)


def _ridge(inputs: np.ndarray, targets: np.ndarray, row_weights: PerRow, strength: float) -> np.ndarray:
    weighted = inputs * row_weights
    gram = (weighted @ inputs.T).astype(float)
    penalty = strength * len(inputs) / (row_weights.sum() + 1) * np.diag(gram) + _RIDGE_JITTER
    return np.linalg.solve(gram + np.diag(penalty), weighted @ targets.T).T.astype(np.float32)
