"""Which columns tell most about which."""

import numpy as np
from jaxtyping import Float, Int

from procti_jax.context.sheet import Grid, Sheet

_ROWS_COMPARED = 6000
_MOST_RELATIVES = 16
_COMPONENTS = 4


def _unit_rows(signal: Grid) -> Grid:
    centred = signal - signal.mean(axis=1, keepdims=True)
    return centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-6)


def _correlation(signal: Grid) -> Float[np.ndarray, "column column"]:
    """Over the rows where both have a value, and less for a pair that shares few."""
    signal = signal[:, :: 1 + signal.shape[1] // _ROWS_COMPARED]
    seen = (~np.isnan(signal)).astype(np.float32)
    known = np.nan_to_num(signal)
    known = (known - known.sum(axis=1, keepdims=True) / (seen.sum(axis=1, keepdims=True) + 1e-6)) * seen
    known = np.tanh(known / (3 * np.abs(known).sum(axis=1, keepdims=True) / (seen.sum(axis=1)[:, None] + 1) + 1e-6))
    squares, shared = (known * known) @ seen.T, seen @ seen.T
    return np.abs(known @ known.T) / (np.sqrt(squares * squares.T) + 1e-6) * np.sqrt(shared / (shared + 20))


def _fail_together(sheet: Sheet) -> Float[np.ndarray, "column column"]:
    """How much likelier the second column is to be missing when the first is, blackouts aside."""
    hidden = ~sheet.visible[:, :: 1 + len(sheet.ticks) // _ROWS_COMPARED]
    hidden = hidden[:, ~hidden.all(axis=0)].astype(np.float32)
    both = hidden @ hidden.T
    return both / (np.diag(both)[:, None] + 10) - np.diag(both) / (hidden.shape[1] + 1)


def choose(
    sheet: Sheet, seasonal: Grid
) -> tuple[Int[np.ndarray, "column relative"], Int[np.ndarray, "column relative"]]:
    """Each column's closest relatives, and the closest of those that tend to be there when it is not."""
    values = sheet.values
    changes = values - sheet.earlier(values, 2)
    closeness = _correlation(changes) + 0.7 * _correlation(values - seasonal) + 0.4 * _correlation(values)
    np.fill_diagonal(closeness, -np.inf)
    count = min(len(values) - 1, _MOST_RELATIVES)
    closest = np.argsort(-closeness, axis=1, kind="stable")[:, :count]
    together = _fail_together(sheet) > 0.15
    # Where nothing fails with a column, this is the guess for when its closest relative happens to.
    alone = ~np.take_along_axis(together, closest[:, :4], axis=1).any(axis=1)
    together[np.flatnonzero(alone)[:, None], closest[alone, :1]] = True
    usable = np.where(together, -np.inf, closeness)
    apart = np.argsort(-usable, axis=1, kind="stable")[:, :count]
    return closest, np.where(np.isfinite(np.take_along_axis(usable, apart, axis=1)), apart, -1)


def components(fill: Grid) -> tuple[Float[np.ndarray, "component column"]]:
    """The main ways in which a sheet moves, where it has more columns than a regression takes."""
    if len(fill) <= _MOST_RELATIVES + 1:
        return (np.zeros((0, len(fill)), np.float32),)
    rows = _unit_rows(fill[:, :: 1 + fill.shape[1] // _ROWS_COMPARED])
    variances, axes = np.linalg.eigh(rows @ rows.T)
    return ((axes / np.sqrt(variances.clip(min=1))).T[-_COMPONENTS:].astype(np.float32),)


def split(values: Grid, largest: int) -> list[Int[np.ndarray, " column"]]:
    """Groups of related columns, by halving along the main contrast between them until each is small enough."""
    if len(values) <= largest:
        return [np.arange(len(values))]
    sample = values[:, :: 1 + values.shape[1] // 2000]
    levels, changes = (_unit_rows(np.tanh(np.nan_to_num(part) / 2)) for part in (sample, np.diff(sample, prepend=0)))
    signatures = np.concatenate([levels, changes], axis=1)

    def halves(columns: np.ndarray) -> list[np.ndarray]:
        if len(columns) <= largest:
            return [np.sort(columns)]
        centred = signatures[columns] - signatures[columns].mean(axis=0)
        side = np.cos(np.arange(len(columns)), dtype=np.float32)
        for _ in range(12):
            side = centred @ (side @ centred)
            side /= np.linalg.norm(side) + 1e-9
        order, groups = columns[np.argsort(side, kind="stable")], -(-len(columns) // largest)
        middle = len(columns) * (groups // 2) // groups
        return halves(order[:middle]) + halves(order[middle:])

    return halves(np.arange(len(values)))
