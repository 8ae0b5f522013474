"""Following a column to a level that the fitted table never had, as after a sensor is replaced."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.tables.columns.domains import Domain

_STATE = "usual levels"
_SHARES = (0.01, 0.1, 0.5, 0.9, 0.99)
_FEWEST_FITTED, _FEWEST_LATER, _ENOUGH_TO_LEARN = 20, 3, 300
# A flood or a heat wave passes the fitted range too. A new level lies this share of the range beyond it.
_FAR = 0.5


class LevelChange(NamedTuple):
    """How a later table's levels differ from the fitted ones."""

    # 0, unless a column lies far outside its fitted range.
    shift: Float[np.ndarray, "series feature"]
    # Whether some column has moved, and the table is long enough to teach the new relations.
    relearn: bool = False


def _quantiles(panel: Panel, fewest: int) -> Float[np.ndarray, "share series feature"]:
    groups = pd.DataFrame(panel.values).groupby(panel.series_of_row)
    found = groups.quantile(np.array(_SHARES)).to_numpy().reshape(len(panel.names), len(_SHARES), -1)
    return np.where(groups.count() >= fewest, found.swapaxes(0, 1), np.nan)


def record(panel: Panel, state: FittedState) -> None:
    """Keep the range of each series that a later table can be matched to."""
    if panel.timed or len(panel.names) == 1:
        state.get_or_fit(_STATE, lambda: (_quantiles(panel, _FEWEST_FITTED),))


def change(panel: Panel, domains: Sequence[Domain], stations: tuple[str, ...], state: FittedState) -> LevelChange:
    """Compare a later panel with the ranges in `state`, which are those of the `stations`."""
    if not state.has(_STATE) or len(stations) != (fitted := state.get(_STATE)[0]).shape[1]:
        return LevelChange(np.zeros((len(panel.names), len(domains))))
    place = pd.Index(stations).get_indexer(pd.Index(panel.names)) if len(stations) > 1 else [0] * len(panel.names)
    is_comparable = np.greater_equal(place, 0)[:, None] & [domain.kind == "continuous" for domain in domains]
    lowest, low, middle, high, highest = np.where(is_comparable, fitted[:, place], np.nan)
    _, low_now, middle_now, high_now, _ = _quantiles(panel, _FEWEST_LATER)
    is_far = np.maximum(low_now - highest, lowest - high_now) > _FAR * (highest - lowest)
    has_moved = (middle_now < low) | (middle_now > high)
    is_long = np.add.reduceat(~np.isnan(panel.values), panel.first_rows, dtype=int) >= _ENOUGH_TO_LEARN
    can_learn = bool((is_long | np.isnan(fitted[0, place])).all())
    return LevelChange(np.where(is_far & (highest > lowest), middle_now - middle, 0), can_learn and has_moved.any())
