"""Choosing each column's covariates: the other columns that tell most about it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from procti_jax.filler.core.matrix import Matrix
from procti_jax.filler.core.power_scaling import Grid

Square = Float[np.ndarray, "column column"]
_ROWS_COMPARED = 6000
_MOST_COVARIATES = 16
_COMPONENTS = 4
# Beside the correlation of two columns' changes, which has weight 1.
_WEIGHT_OF_ANOMALIES = 0.7
_WEIGHT_OF_LEVELS = 0.4
# Values are squashed at this many mean absolute deviations, so that spikes do not decide a correlation.
_SQUASH_AT = 3
# A pair that shares this many rows has its squared correlation halved.
_CORRELATION_PRIOR_ROWS = 20
_FAILURE_PRIOR_ROWS = 10
# Two columns fail together if one being missing raises the other's chance of it by this much.
_FAILING_TOGETHER = 0.15
_CLOSEST_CHECKED = 4
_ROWS_FOR_GROUPING = 2000
_POWER_ITERATIONS = 12
_TINY = 1e-6
_TINY_NORM = 1e-9


class Covariates(NamedTuple):
    """For each column, other columns by number, the most related first."""

    closest: Int[np.ndarray, "column covariate"]
    # The closest of those that tend to be there when the column is not. Padded with -1.
    backup: Int[np.ndarray, "column covariate"]


def choose(matrix: Matrix, seasonal: Grid) -> Covariates:
    """Rank the other columns by how their changes, their departures from `seasonal` and their levels correlate."""
    values = matrix.values
    closeness = (
        _correlation(values - matrix.lagged(values, 2))
        + _WEIGHT_OF_ANOMALIES * _correlation(values - seasonal)
        + _WEIGHT_OF_LEVELS * _correlation(values)
    )
    np.fill_diagonal(closeness, -np.inf)
    count = min(len(values) - 1, _MOST_COVARIATES)
    closest = np.argsort(-closeness, axis=1, kind="stable")[:, :count]

    together = _excess_chance_of_failing(matrix) > _FAILING_TOGETHER
    # Where nothing fails with a column, its backups are for the times when its closest covariate happens to.
    fails_alone = ~np.take_along_axis(together, closest[:, :_CLOSEST_CHECKED], axis=1).any(axis=1)
    together[np.flatnonzero(fails_alone)[:, None], closest[fails_alone, :1]] = True
    usable = np.where(together, -np.inf, closeness)
    backup = np.argsort(-usable, axis=1, kind="stable")[:, :count]
    return Covariates(closest, np.where(np.isfinite(np.take_along_axis(usable, backup, axis=1)), backup, -1))


def principal_components(fill: Grid) -> Float[np.ndarray, "component column"]:
    """The leading components, if there are more columns than one regression takes; otherwise none."""
    if len(fill) <= _MOST_COVARIATES + 1:
        return np.zeros((0, len(fill)), np.float32)
    normalised = _centred_to_unit_length(_thinned(fill, _ROWS_COMPARED))
    variances, axes = np.linalg.eigh(normalised @ normalised.T)
    return (axes / np.sqrt(variances.clip(min=1))).T[-_COMPONENTS:].astype(np.float32)


def group_columns(values: Grid, largest: int) -> list[Int[np.ndarray, " column"]]:
    """Groups of at most `largest` related columns, found by halving along the main contrast between the columns."""
    if len(values) <= largest:
        return [np.arange(len(values))]
    sample = _thinned(values, _ROWS_FOR_GROUPING)
    squashed = [np.tanh(np.nan_to_num(signal) / 2) for signal in (sample, np.diff(sample, prepend=0))]
    signatures = np.concatenate([_centred_to_unit_length(signal) for signal in squashed], axis=1)

    def split(columns: np.ndarray) -> list[np.ndarray]:
        if len(columns) <= largest:
            return [np.sort(columns)]
        centred = signatures[columns] - signatures[columns].mean(axis=0)
        contrast = np.cos(np.arange(len(columns)), dtype=np.float32)
        for _ in range(_POWER_ITERATIONS):
            contrast = centred @ (contrast @ centred)
            contrast /= np.linalg.norm(contrast) + _TINY_NORM
        order = columns[np.argsort(contrast, kind="stable")]
        groups = -(-len(columns) // largest)
        middle = len(columns) * (groups // 2) // groups
        return split(order[:middle]) + split(order[middle:])

    return split(np.arange(len(values)))


def _thinned(signal: np.ndarray, rows: int) -> np.ndarray:
    return signal[:, :: 1 + signal.shape[1] // rows]


def _centred_to_unit_length(signal: Grid) -> Grid:
    centred = signal - signal.mean(axis=1, keepdims=True)
    return centred / (np.linalg.norm(centred, axis=1, keepdims=True) + _TINY)


def _correlation(signal: Grid) -> Square:
    """The absolute correlation over the rows where both columns have a value, shrunk for a pair that shares few."""
    signal = _thinned(signal, _ROWS_COMPARED)
    seen = (~np.isnan(signal)).astype(np.float32)
    counts = seen.sum(axis=1, keepdims=True)
    known = np.nan_to_num(signal)
    centred = (known - known.sum(axis=1, keepdims=True) / (counts + _TINY)) * seen
    squashed = np.tanh(centred / (_SQUASH_AT * np.abs(centred).sum(axis=1, keepdims=True) / (counts + 1) + _TINY))
    squares = (squashed * squashed) @ seen.T
    shared_rows = seen @ seen.T
    correlation = np.abs(squashed @ squashed.T) / (np.sqrt(squares * squares.T) + _TINY)
    return correlation * np.sqrt(shared_rows / (shared_rows + _CORRELATION_PRIOR_ROWS))


def _excess_chance_of_failing(matrix: Matrix) -> Square:
    """How much likelier the second column is to be missing when the first is, blackouts aside."""
    hidden = ~_thinned(matrix.visible, _ROWS_COMPARED)
    hidden = hidden[:, ~hidden.all(axis=0)].astype(np.float32)
    both = hidden @ hidden.T
    return both / (np.diag(both)[:, None] + _FAILURE_PRIOR_ROWS) - np.diag(both) / (hidden.shape[1] + 1)
