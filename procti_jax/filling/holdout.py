"""Setting rows of a table aside, so that a model fitted on it can be stopped, calibrated and checked honestly."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from procti_jax.data.series import Series

# Of every so many blocks of rows, one is for validation and one for the check.
_CYCLE = 14
_LONGEST_BLOCK = 48
# Beyond this many blocks of each kind, more add little.
_MOST_BLOCKS = 400


class Holdout(NamedTuple):
    train: Series
    # For stopping and calibration.
    validation: Series
    # Seen by neither training nor calibration: what the user is told comes from here.
    check: Series


def hold_out(series: Series, window: int, seed: int) -> Holdout:
    """Blocks are spread through the table, so that every season and station is among them."""
    rows = len(series.values)
    size = int(np.clip(rows // (8 * _CYCLE), 1, _LONGEST_BLOCK))
    blocks = -(-rows // size)
    cycle = min(max(_CYCLE, blocks // _MOST_BLOCKS), blocks)
    # A random place in each cycle, so that the blocks never keep step with a day or a week.
    generator = np.random.default_rng(seed)
    roles = generator.permuted(np.tile(np.arange(cycle), (-(-blocks // cycle), 1)), axis=1).ravel()
    role = roles[np.arange(rows) // size]
    validation, check = role == 0, role == 1
    return Holdout(
        series.without((validation | check)[:, None]),
        _around(series.without(check[:, None]), validation, window),
        _around(series, check, window),
    )


def _around(series: Series, held: Bool[np.ndarray, " row"], window: int) -> Series:
    """Each block with the rows about it, which give context and are not scored."""
    edges = np.flatnonzero(np.diff(held, prepend=False, append=False))
    bounds = np.union1d(edges, np.append(series.starts, len(held)))
    firsts, ends = bounds[:-1][held[bounds[:-1]]], bounds[1:][held[bounds[:-1]]]
    owner = np.searchsorted(series.starts, firsts, side="right") - 1
    starts = np.maximum(np.minimum(ends - window, firsts), series.starts[owner])
    stops = np.minimum(np.maximum(firsts + window, ends), (series.starts + series.lengths)[owner])
    return replace(series, scorable=held).pieces(starts, stops - starts)
