"""Fills of all columns at once, which know when related columns are missing together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from procti_jax.context import gaussian
from procti_jax.context.memory import Arrays
from procti_jax.context.sheet import Grid, Sheet

Square = Float[np.ndarray, "column column"]
_ROWS_FITTED = 20_000


def _precision(signal: Grid, trust: np.ndarray, shares: tuple[float, ...]) -> Square:
    """The inverse covariance, shrunk to its diagonal by the share that predicts left-out rows best."""
    weighted = signal * np.sqrt(trust)
    stretches = np.array([part @ part.T for part in np.array_split(weighted, 8, axis=1)], float) / (trust.sum() + 1e-6)
    folds = stretches.reshape(2, 4, *stretches.shape[1:]).sum(axis=0)
    whole = folds.sum(axis=0)
    variances = np.diag(whole) + 1e-6

    def inverse(covariance: np.ndarray, share: float) -> np.ndarray:
        return np.linalg.inv((1 - share) * covariance + np.diag(share * variances + 1e-6))

    def loss(share: float) -> float:
        inverses = inverse((whole - folds) * 4 / 3, share)
        regressions = inverses / np.diagonal(inverses, axis1=1, axis2=2)[..., None]
        return np.log(((regressions @ folds) * regressions).sum(axis=(0, 2)) / variances + 0.01).sum()

    # Filled cells agree with each other too well, so the choice is made a little more cautious.
    return inverse(whole, min(1.5 * min(shares, key=loss), 1)).astype(np.float32)


def row_model(sheet: Sheet, fill: Grid) -> tuple[Float[np.ndarray, "column 1"], Square]:
    """The mean and the precision of a row. Columns that were seen at different times have no common zero."""
    rows = slice(None, None, 1 + fill.shape[1] // _ROWS_FITTED)
    trust = 1e-6 + sheet.visible[:, rows].mean(axis=0, dtype=np.float32) ** 2
    mean = (fill[:, rows] @ (trust / trust.sum()))[:, None]
    return mean, _precision(fill[:, rows] - mean, trust, (0.004, 0.03, 0.15, 0.6))


def from_row(sheet: Sheet, mean: Float[np.ndarray, "column 1"], precision: Square) -> tuple[Grid, Grid]:
    """Each hidden cell given the visible part of its row, and roughly what share of its variance that leaves."""
    fill, doubt = np.nan_to_num(sheet.values - mean), np.ones_like(sheet.values)
    rows = np.flatnonzero(sheet.visible.any(axis=0) & ~sheet.visible.all(axis=0))
    hidden, values, diagonal = ~sheet.visible[:, rows], fill[:, rows], np.diag(precision)[:, None]
    residual, direction, size = -(precision @ values) * hidden, np.zeros_like(values), np.ones(len(rows), np.float32)
    for _ in range(min(len(fill) - 1, 10)):
        previous, size = size, (residual * residual / diagonal).sum(axis=0)
        direction = residual / diagonal + size / (previous + 1e-12) * direction
        curved = (precision @ direction) * hidden
        stride = size / ((direction * curved).sum(axis=0) + 1e-12)
        values, residual = values + stride * direction, residual - stride * curved
    fill[:, rows] = values
    doubt[:, rows] = np.minimum(1 / (diagonal * _informed(precision, hidden)), 1)
    return fill + mean, doubt


def _informed(precision: Square, hidden: np.ndarray) -> Grid:
    """The share of a cell's precision that is left without its hidden relatives, were they unrelated to each other."""
    diagonal = np.diag(precision)
    lost = precision**2 / np.outer(diagonal, diagonal) - np.eye(len(diagonal), dtype=np.float32)
    return np.maximum(1 - lost @ hidden.astype(np.float32), 0.02)


class Autoregression(NamedTuple):
    """x[t] = recent @ x[t-1] + older @ x[t-2] + its own seasons and the clock + noise."""

    recent: Square
    older: Square
    seasonal: Float[np.ndarray, "column season"]
    clock: Float[np.ndarray, "column wave"]
    # Of the noise.
    precision: Square

    @staticmethod
    def fit(sheet: Sheet, fill: Grid, seasons: Float[np.ndarray, "column season row"], clock: Grid) -> Arrays:
        rows = np.arange(len(sheet.ticks))
        rows = rows[rows - sheet.first >= 2]
        rows, columns = rows[:: 1 + len(rows) // _ROWS_FITTED], len(fill)
        now, before, earlier = (fill[:, rows - lag] for lag in range(3))
        measured = sheet.visible[:, rows] & sheet.visible[:, rows - 1]
        own_trust = 0.02 + 0.3 * measured + 0.7 * (measured & sheet.visible[:, rows - 2])

        # Each column's own past comes first, so that a wide sheet's strong penalty falls only on the rest.
        own = np.zeros((columns, 2 + seasons.shape[1] + len(clock)), np.float32)
        noise, waves = now - before, clock[:, rows]
        for column, trust in enumerate(own_trust.astype(np.float32)):
            past = [before[column], before[column] - earlier[column]]
            inputs = np.concatenate([past, seasons[column][:, rows], waves])
            own[column] = _shrunk_fit(inputs, noise[column, None], trust, 0.5)[0]
            noise[column] -= own[column] @ inputs
        trust = measured.mean(axis=0, dtype=np.float32) ** 2
        inputs = np.concatenate([before, before - earlier, np.ones((1, len(rows)), np.float32)])
        cross = _shrunk_fit(inputs, noise, trust, 2 + 40 * len(inputs) / (trust.sum() + 1))
        noise -= cross @ inputs
        # A fill has no noise of its own, so the measured cells alone say how large it is.
        squares = noise * noise
        scale = np.sqrt(((squares * own_trust).sum(1) + 1e-6) / own_trust.sum(1).clip(min=1e-3) + 1e-6)
        tamed = 3 * np.tanh(noise / (3 * scale[:, None])).astype(np.float32)
        tamed /= np.sqrt((tamed * tamed) @ trust / (trust.sum() + 1e-6) + 1e-3)[:, None]
        precision = _precision(tamed, trust, (0.003, 0.03, 0.15, 0.6)) / np.outer(scale, scale)

        level, momentum = np.diag(own[:, 0]) + cross[:, :columns], np.diag(own[:, 1]) + cross[:, columns:-1]
        seasonal, by_clock = np.split(own[:, 2:], [seasons.shape[1]], axis=1)
        by_clock[:, -1] += cross[:, -1]
        parts = np.eye(columns) + level + momentum, -momentum, seasonal, by_clock, precision
        return tuple(part.astype(np.float32) for part in parts)

    def smooth(self, sheet: Sheet, start: Grid, seasons: np.ndarray, clock: Grid) -> Grid:
        """The last row of `clock` is the constant."""
        follows = (np.arange(len(sheet.ticks)) - sheet.first >= 2)[2:].astype(np.float32)
        drift = (np.einsum("cs,csr->cr", self.seasonal, seasons) + self.clock @ clock)[:, 2:]

        def pull(signal: Grid, offset: Grid | float = 0.0) -> Grid:
            noise = signal[:, 2:] - self.recent @ signal[:, 1:-1] - self.older @ signal[:, :-2] - offset
            noise = self.precision @ (noise * follows)
            total = np.zeros_like(signal)
            total[:, 2:] = noise
            total[:, 1:-1] -= self.recent.T @ noise
            total[:, :-2] -= self.older.T @ noise
            return total

        def stiffness(matrix: Square) -> np.ndarray:
            return (matrix * (self.precision @ matrix)).sum(axis=0)

        slow = stiffness(np.eye(len(start), dtype=np.float32) - self.recent - self.older)
        overall = np.diag(self.precision) + stiffness(self.recent) + stiffness(self.older)
        # A series' first two rows have no past to hold them.
        free = ~sheet.visible & (np.arange(len(sheet.ticks)) - sheet.first >= 2)
        return gaussian.likeliest(start, free, pull, pull(start, drift), (slow, overall), rounds=16)

    def informed(self, sheet: Sheet) -> Grid:
        return _informed(self.precision, ~sheet.visible)


def _shrunk_fit(inputs: np.ndarray, targets: np.ndarray, trust: np.ndarray, caution: float) -> np.ndarray:
    weighted = inputs * trust
    gram = (weighted @ inputs.T).astype(float)
    penalty = caution * len(inputs) / (trust.sum() + 1) * np.diag(gram) + 1e-4
    return np.linalg.solve(gram + np.diag(penalty), weighted @ targets.T).T.astype(np.float32)
