"""Standard normal scores for a sheet's hidden cells, which go together along each gap and across columns."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import lapack

# Columns, and the precision matrix of their surprises.
Group = tuple[Int[np.ndarray, " column"], Float[np.ndarray, "column column"]]
_ENTRIES_AT_ONCE = 2_000_000


def _tie_columns(noise: Float[np.ndarray, "cell stream"], places: np.ndarray, precision: np.ndarray) -> None:
    """Give the cells that are hidden in one row the correlation that they have once its visible cells are known."""
    counts = (places >= 0).sum(axis=0)
    for count in np.unique(counts[counts > 1]):
        alike = np.flatnonzero(counts == count)
        for rows in np.array_split(alike, 1 + len(alike) * count * max(count, noise.shape[1]) // _ENTRIES_AT_ONCE):
            columns = np.nonzero(places[:, rows].T >= 0)[1].reshape(-1, count)
            # Most rows lack the same columns as the one before.
            changed = np.append(True, (columns[1:] != columns[:-1]).any(axis=1))
            patterns = columns[changed]
            roots = np.linalg.inv(np.linalg.cholesky(precision[patterns[:, :, None], patterns[:, None]])).swapaxes(1, 2)
            roots = (roots / np.linalg.norm(roots, axis=2, keepdims=True)).astype(np.float32)
            cells = places[columns, rows[:, None]]
            noise[cells] = roots[np.cumsum(changed) - 1] @ noise[cells]


def normal_scores(
    generator: np.random.Generator,
    hidden: Bool[np.ndarray, "column row"],
    begins: Bool[np.ndarray, " cell"],
    shares: Float[np.ndarray, "cell scale"],
    time_scales: tuple[float, ...],
    groups: Iterable[Group],
    count: int,
) -> Float[np.ndarray, "draw cell"]:
    """Each is a sum of autoregressions that start afresh where a gap `begins`, with its variance split by `shares`."""
    cells = len(begins)
    places = np.full(hidden.shape, -1, np.int32)
    places[hidden] = np.arange(cells)
    noise = generator.standard_normal((cells, len(time_scales) * count), np.float32)
    for columns, precision in groups:
        _tie_columns(noise, places[columns], precision.astype(float) + 1e-5 * np.diag(precision.diagonal()))

    scores = np.zeros((count, cells), np.float32)
    for shocks, share, scale in zip(np.split(noise, len(time_scales), axis=1), shares.T, time_scales, strict=True):
        kept = np.where(begins, 0, np.exp(-1 / scale)).astype(np.float32)
        bands = np.stack([np.ones(cells, np.float32), np.append(-kept[1:], np.float32(0))])
        process = lapack.stbtrs(bands, shocks * np.sqrt(1 - kept**2)[:, None], uplo="L")[0]
        scores += process.T * np.sqrt(share, dtype=np.float32)
    return scores
