"""Choosing known cells to hide, in the pattern of a table's own gaps."""

import numpy as np
from jaxtyping import Bool

from procti_jax.filler.core import outages
from procti_jax.filler.core.layouts import Layout

# The share of cells that is hidden, and the least for each of `outages.KINDS`. Hiding more would make validation
# much harder than the real fill.
_HIDDEN_SHARE = 0.09
_LEAST_SHARES = np.array([0.03, 0.015, 0.02, 0.01])
# The table's gaps are moved by at least an eighth of its length.
_LEAST_SHIFT_PARTS = 8
_MOST_COPIES = 50
# However few the rows, about this many cells of each column are hidden, up to this share.
_FEWEST_CELLS = 2
_LARGEST_SHARE_OF_FEW_ROWS = 0.2
# No typical gap is longer than a third of the typical series.
_GAPS_PER_SERIES = 3
_TINY = 1e-9


def cells_to_hide(
    layout: Layout, generator: np.random.Generator, *, every_kind: bool = True
) -> Bool[np.ndarray, "column row"]:
    """Some of the matrix's own gaps, all moved in time together. Every column keeps a value.

    With `every_kind`, typical gaps are added of each kind that the matrix has few of.
    """
    matrix = layout.matrix
    columns, rows = matrix.values.shape
    shapes = matrix.gap_shapes()
    gaps = layout.in_panel & ~matrix.visible & (2 * shapes.length < rows)
    shares = np.bincount(shapes.kind[gaps], minlength=len(outages.KINDS)) / layout.in_panel.sum()
    least = _LEAST_SHARES * every_kind
    wanted = np.minimum(np.maximum(_HIDDEN_SHARE * shares / (shares.sum() + _TINY), least), shares)
    copied = gaps & (generator.random(rows + 1)[shapes.start] < (wanted / (shares + _TINY))[shapes.kind])
    least_shift = rows // _LEAST_SHIFT_PARTS
    hidden = np.roll(copied, generator.integers(least_shift, rows - least_shift), axis=1)
    if not every_kind:
        # A table with few gaps has them imitated in several places.
        for _ in range(int(min(_HIDDEN_SHARE / (shares.sum() + _TINY), _MOST_COPIES)) - 1):
            hidden |= np.roll(copied, generator.integers(rows), axis=1)

    typical_shares = np.maximum(least - wanted, 0)
    if every_kind or not (hidden & matrix.visible).any():
        # A handful of rows would otherwise often have nothing hidden.
        fewest = min(_FEWEST_CELLS / rows, _LARGEST_SHARE_OF_FEW_ROWS)
        typical_shares[outages.SHORT] = max(typical_shares[outages.SHORT], fewest)
    longest = int(np.average(matrix.lengths, weights=matrix.lengths)) // _GAPS_PER_SERIES
    typical = outages.typical(generator, np.arange(columns), rows, typical_shares, longest) >= 0
    hidden = (hidden | typical) & matrix.visible
    return hidden & (matrix.visible & ~hidden).any(axis=1, keepdims=True)
