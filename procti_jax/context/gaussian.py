"""The likeliest hidden values under a Gaussian model, by conjugate gradients."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lapack

from procti_jax.context.sheet import Grid

PerColumn = Float[np.ndarray, " column"]


def likeliest(
    start: Grid,
    hidden: Bool[np.ndarray, "column row"],
    precision: Callable[[Grid], Grid],
    gradient: Grid,
    stiffness: tuple[PerColumn, PerColumn],
    rounds: int,
) -> Grid:
    """`gradient` is the energy's at `start`, and `precision` multiplies by its curvature.

    `stiffness` is each column's precision against the slowest changes, and over all. The tridiagonal matrix with
    those two figures is the preconditioner, without which a correction would creep into a long gap a row at a time.
    """
    cells = np.flatnonzero(hidden)
    if len(cells) < 2:
        return start
    slow, overall = (part[cells // start.shape[1]].astype(float) for part in stiffness)
    links = -np.clip(overall - slow, 0, 0.99999 * overall)[1:] / 2
    adjacent = (np.diff(cells) == 1) & (cells[1:] % start.shape[1] > 0)
    diagonal, off_diagonal, _ = lapack.dpttrf(overall, links * adjacent)

    solution, probe = start.copy(), np.zeros(start.shape, np.float32)
    moved, direction, size = np.zeros(len(cells)), np.zeros(len(cells)), 1.0
    residual = -gradient.take(cells).astype(float)
    for _ in range(rounds):
        eased = lapack.dpttrs(diagonal, off_diagonal, residual)[0]
        previous, size = size, residual @ eased
        if not size > 1e-9 * len(cells):
            break
        direction = eased + size / previous * direction
        probe.put(cells, direction)
        curved = precision(probe).take(cells)
        if not (curvature := direction @ curved) > 0:
            break
        moved += size / curvature * direction
        residual -= size / curvature * curved
    solution.put(cells, start.take(cells) + moved)
    return solution
