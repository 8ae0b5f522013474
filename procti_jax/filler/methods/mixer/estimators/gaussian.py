"""The most likely hidden values under a Gaussian model, found by conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lapack

from procti_jax.filler.core.power_scaling import Grid

# Keeps the preconditioner positive definite.
_STRONGEST_LINK = 0.99999
# The iteration stops at this preconditioned squared residual for each cell.
_TOLERANCE = 1e-9


class Preconditioner(NamedTuple):
    """Two figures for each column, which define a tridiagonal matrix that resembles the model's precision.

    Without it, a correction would creep into a long gap by one row in each iteration.
    """

    # The precision against the slowest changes, and its mean over all frequencies.
    slow: Float[np.ndarray, " column"]
    overall: Float[np.ndarray, " column"]


def conditional_mean(
    start: Grid,
    hidden: Bool[np.ndarray, "column row"],
    times_precision: Callable[[Grid], Grid],
    gradient: Grid,
    preconditioner: Preconditioner,
    iterations: int,
) -> Grid:
    """Move the hidden cells of `start` towards their mean given the visible ones.

    `gradient` is that of the negative log density at `start`, and `times_precision` multiplies by the precision matrix.
    """
    cells = np.flatnonzero(hidden)
    if len(cells) < 2:
        return start
    column, row = np.divmod(cells, start.shape[1])
    slow = preconditioner.slow[column].astype(float)
    overall = preconditioner.overall[column].astype(float)
    links = -np.clip(overall - slow, 0, _STRONGEST_LINK * overall)[1:] / 2
    adjacent = (np.diff(cells) == 1) & (row[1:] > 0)
    diagonal, off_diagonal, _ = lapack.dpttrf(overall, links * adjacent)

    direction_on_grid = np.zeros(start.shape, np.float32)
    change = np.zeros(len(cells))
    direction = np.zeros(len(cells))
    residual = -gradient.take(cells).astype(float)
    previous_norm = 1.0
    for _ in range(iterations):
        preconditioned = lapack.dpttrs(diagonal, off_diagonal, residual)[0]
        norm = residual @ preconditioned
        if not norm > _TOLERANCE * len(cells):
            break
        direction = preconditioned + norm / previous_norm * direction
        direction_on_grid.put(cells, direction)
        product = times_precision(direction_on_grid).take(cells)
        curvature = direction @ product
        if not curvature > 0:
            break
        change += norm / curvature * direction
        residual -= norm / curvature * product
        previous_norm = norm
    solution = start.copy()
    solution.put(cells, start.take(cells) + change)
    return solution
