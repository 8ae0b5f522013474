"""The 70:15:15 splits of the benchmarks."""

import numpy as np

from procti_jax.data.series import Records, Series, Splits

# The window that the authors' scripts cut before they split or scale.
PUBLISHED_WINDOW = 96


def _boundaries(count: int) -> list[int]:
    train = int(0.7 * count)
    return [train, train + int(0.15 * count)]


def split_in_time(records: Records) -> Splits:
    """Cut each series into its past, its middle and its future."""
    series = records.series
    edges = np.array([[0, *_boundaries(rows), rows] for rows in series.lengths])
    starts = series.starts[:, None] + edges[:, :-1]
    lengths = np.diff(edges)
    kept = lengths > 0
    train, validation, test = (series.pieces(starts[kept[:, i], i], lengths[kept[:, i], i]) for i in range(3))
    return Splits(train, validation, test, records.features)


def split_whole_windows(series: Series, features: tuple[str, ...]) -> Splits:
    """Join the series end to end, drop what is left after the last whole window, and split between windows."""
    windows = len(series.values) // PUBLISHED_WINDOW
    edges = PUBLISHED_WINDOW * np.array([0, *_boundaries(windows), windows])
    train, validation, test = (series.pieces(edges[[i]], np.diff(edges)[[i]]) for i in range(3))
    return Splits(train, validation, test, features)


def split_by_owner(records: Records, seed: int) -> Splits:
    """Shuffle patients or people, and keep all of each one's series on one side."""
    owners, owner_of_series = np.unique(records.owners, return_inverse=True)
    groups = np.split(np.random.default_rng(seed).permutation(len(owners)), _boundaries(len(owners)))
    train, validation, test = (records.series.select(np.isin(owner_of_series, group)) for group in groups)
    return Splits(train, validation, test, records.features)
