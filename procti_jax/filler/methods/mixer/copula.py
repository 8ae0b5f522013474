"""A Gaussian copula for a matrix's hidden cells: normal scores that go together along each gap and across columns."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import lapack

from procti_jax.filler.core.outages import Hidden
from procti_jax.filler.methods.mixer.blocks import FilledMatrix
from procti_jax.filler.methods.mixer.forward import TIME_SCALES
from procti_jax.filler.methods.mixer.passes import column_groups, innovation_precision

# Some columns, and the precision matrix of their innovations.
ColumnGroup = tuple[Int[np.ndarray, " column"], Float[np.ndarray, "column column"]]
_ENTRIES_AT_ONCE = 2_000_000
_SCORES_AT_ONCE = 4_000_000
_JITTER = 1e-5
# The network learns from pairs of cells, which understate how often a whole long gap is off to one side. So up to this
# share of an error's variance is moved to the slowest time scale, and half as much in a gap of this many rows.
_LASTING_SHARE = 0.28
_HALF_LASTING_ROWS = 100


def draw_scores(
    block: FilledMatrix,
    hidden: Hidden,
    level_share: Float[np.ndarray, " cell"],
    generator: np.random.Generator,
    count: int,
) -> Iterator[Float[np.ndarray, " cell"]]:
    """For each of `count` draws, the scores of a block's `hidden` cells, column by column.

    `level_share` of each cell's variance is one offset for the whole of its series and column.
    """
    matrix = block.layout.matrix
    continues = np.roll(hidden, 1, axis=1) & (np.arange(hidden.shape[1]) > matrix.first)
    lengths = matrix.gap_shapes().length[hidden]
    lasting = _LASTING_SHARE * lengths / (lengths + _HALF_LASTING_ROWS)
    shares = (block.prediction.persistence[hidden] * (1 - lasting[:, None])).astype(np.float32)
    shares[:, -1] += lasting
    groups = [(columns, innovation_precision(state)) for columns, state in column_groups(block.state)]
    columns, rows = np.nonzero(hidden)
    series = np.unique(columns * hidden.shape[1] + matrix.first[rows], return_inverse=True)[1]

    at_once = max(1, _SCORES_AT_ONCE // max(len(shares), 1))
    for done in range(0, count, at_once):
        size = min(at_once, count - done)
        batch = np.zeros((size, 0))
        if len(shares):
            batch = normal_scores(generator, hidden, ~continues[hidden], shares, TIME_SCALES, groups, size)
        for scores in batch:
            offsets = generator.standard_normal(series.max(initial=0) + 1)[series]
            yield np.sqrt(1 - level_share) * scores + np.sqrt(level_share) * offsets


def normal_scores(
    generator: np.random.Generator,
    hidden: Hidden,
    begins: Bool[np.ndarray, " cell"],
    shares: Float[np.ndarray, "cell scale"],
    time_scales: tuple[float, ...],
    groups: Iterable[ColumnGroup],
    count: int,
) -> Float[np.ndarray, "draw cell"]:
    """Each score is a sum of autoregressions that start afresh where a gap `begins`, its variance split by `shares`."""
    cells = len(begins)
    places = np.full(hidden.shape, -1, np.int32)
    places[hidden] = np.arange(cells)
    noise = generator.standard_normal((cells, len(time_scales) * count), np.float32)
    for columns, precision in groups:
        _correlate_columns(noise, places[columns], precision.astype(float) + _JITTER * np.diag(precision.diagonal()))

    scores = np.zeros((count, cells), np.float32)
    for shocks, share, scale in zip(np.split(noise, len(time_scales), axis=1), shares.T, time_scales, strict=True):
        carried = np.where(begins, 0, np.exp(-1 / scale)).astype(np.float32)
        bands = np.stack([np.ones(cells, np.float32), np.append(-carried[1:], np.float32(0))])
        process = lapack.stbtrs(bands, shocks * np.sqrt(1 - carried**2)[:, None], uplo="L")[0]
        scores += process.T * np.sqrt(share, dtype=np.float32)
    return scores


def _correlate_columns(noise: Float[np.ndarray, "cell stream"], places: np.ndarray, precision: np.ndarray) -> None:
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
