"""Following a column to a level that the fitted table never had, as after a sensor is replaced."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from procti_jax.data.gaps import last_and_linear
from procti_jax.filler.core.fitted_state import Arrays, FittedState
from procti_jax.filler.core.panel import CellMask, Cells, Panel
from procti_jax.filler.core.point_masses import rests
from procti_jax.filler.tables.columns.domains import Domain

_STATE, _TWINS = "usual levels", "twins"
_SHARES = (0.01, 0.1, 0.5, 0.9, 0.99)
_FEWEST_FITTED, _FEWEST_LATER, _ENOUGH_TO_LEARN = 20, 3, 300
# A flood or a heat wave passes the fitted range too. A new level lies this share of the range beyond it.
_FAR, _BEYOND, _NEARBY_ROWS, _HALF_GAP = 0.5, 0.25, 17, 3
# Two columns read about the same if they differ by less than this share of their deviation.
_ALIKE, _ROWS_COMPARED, _MOST_COMPARED = 0.3, 300, 200


class LevelChange(NamedTuple):
    """How a later table's levels differ from the fitted ones."""

    # 0, unless a column lies outside its fitted range.
    shift: Cells
    # Whether some column has moved, and the table is long enough to teach the new relations.
    relearn: bool = False
    # In short gaps among readings well beyond that range: a straight line's usual error, or 0 if the shift leaves
    # them there, where the estimators do not reach.
    line_error: Cells | float = np.inf


def _quantiles(panel: Panel, fewest: int) -> Float[np.ndarray, "share series feature"]:
    groups = pd.DataFrame(panel.values).groupby(panel.series_of_row)
    found = groups.quantile(np.array(_SHARES)).to_numpy().reshape(len(panel.names), len(_SHARES), -1)
    return np.where(groups.count() >= fewest, found.swapaxes(0, 1), np.nan)


def twins(panel: Panel, state: FittedState, *, fitting: bool = False) -> Bool[np.ndarray, "feature feature"]:
    """Whether a feature reads about the same as another, whose readings then show what is possible for it too."""

    def compare() -> Arrays:
        sample = panel.values[:: 1 + len(panel.values) // _ROWS_COMPARED, :_MOST_COMPARED]
        apart = np.array([np.nansum(np.abs(sample - own[:, None]), axis=0) for own in sample.T])
        counts = (seen := 1.0 * ~np.isnan(sample)).T @ seen
        is_alike = apart < _ALIKE * counts * pd.DataFrame(sample).std().to_numpy()[:, None]
        # A column that rests at its lowest or highest value has shown its own bound.
        is_bounded = np.array([*map(rests, sample.T)])
        return (np.argwhere(is_alike & (counts >= _FEWEST_FITTED) & ~is_bounded[:, None]),)

    alike = np.eye(panel.values.shape[1], dtype=bool)
    if fitting or state.has(_TWINS):
        pairs = state.get_or_fit(_TWINS, compare)[0]
        alike[tuple(pairs[pairs.max(axis=1) < len(alike)].T)] = True
    return alike


def giving_way(
    domains: Sequence[Domain], panel: Panel, alike: Bool[np.ndarray, "feature feature"]
) -> tuple[Domain, ...]:
    """The domains without the bounds that a column's twin has passed."""
    extremes = np.array([end.reduce(panel.values, axis=0) for end in (np.fmin, np.fmax)])
    return tuple(domain.reaching(extremes[:, own]) for domain, own in zip(domains, alike, strict=False))


def passed(panel: Panel, domains: Sequence[Domain], alike: Bool[np.ndarray, "feature feature"]) -> CellMask:
    """The cells whose column, or a twin of it, has by then read beyond that column's bounds in their series."""
    beyond = np.zeros((len(panel.values), len(domains)), bool)
    for feature, (domain, own) in enumerate(zip(domains, alike, strict=False)):
        values = panel.values[:, own]
        is_new_code = bool(domain.codes) and ~np.isin(values, domain.codes) & ~np.isnan(values)
        lowest = max(domain.low, domain.smallest / 2 or -np.inf)
        beyond[:, feature] = ((values < lowest) | (values > domain.high) | is_new_code).any(axis=1)
    return pd.DataFrame(beyond).groupby(panel.series_of_row).cummax().to_numpy(bool)


def record(panel: Panel, state: FittedState) -> None:
    """Keep the range of each series that a later table can be matched to."""
    if panel.timed or len(panel.names) == 1:
        state.get_or_fit(_STATE, lambda: (_quantiles(panel, _FEWEST_FITTED),))


def change(
    whole: Panel,
    steps: Cells,
    is_own: Bool[np.ndarray, " row"],
    domains: Sequence[Domain],
    stations: tuple[str, ...],
    state: FittedState,
) -> LevelChange:
    """Compare a later panel, less its `steps`, with the `stations`' ranges in `state`. Its history does not count."""
    panel = replace(whole, values=whole.values - steps).without(~is_own[:, None])
    if not state.has(_STATE) or len(stations) != (fitted := state.get(_STATE)[0]).shape[1]:
        return LevelChange(steps)
    place = panel.places_among(stations) * (len(stations) > 1)
    is_comparable = (place >= 0)[:, None] & [domain.kind == "continuous" for domain in domains]
    lowest, low, middle, high, highest = np.where(is_comparable, fitted[:, place], np.nan)
    _, low_now, middle_now, high_now, _ = _quantiles(panel, _FEWEST_LATER)
    is_far = np.maximum(low_now - highest, lowest - high_now) > _FAR * (highest - lowest)
    has_moved = (middle_now < low) | (middle_now > high)
    is_long = np.add.reduceat(~np.isnan(panel.values), panel.first_rows, dtype=int) >= _ENOUGH_TO_LEARN
    can_learn = bool((is_long | np.isnan(fitted[0, place])).all())
    shift = steps + np.where(is_far & (highest > lowest), middle_now - middle, 0)[panel.series_of_row]
    if can_learn and has_moved.any():
        return LevelChange(shift, True)
    margin = _BEYOND * (highest - lowest)
    values, ends = whole.values - shift, np.array([lowest - margin, highest + margin])[:, panel.series_of_row]
    # A column that has moved far may also swing far more than it did, which must not throw the others.
    excess = np.where(shift != steps, values - values.clip(*ends), 0 * values)
    shift += np.nan_to_num(last_and_linear(excess, panel.lengths)[1]) if np.nansum(np.abs(excess)) else 0
    return LevelChange(shift, False, _line_error(whole, shift, ends))


def _line_error(panel: Panel, shift: Cells, ends: Float[np.ndarray, "2 row feature"]) -> Cells:
    line_error = np.full(shift.shape, np.inf)
    for feature in np.flatnonzero(((panel.values < ends[0]) | (panel.values > ends[1])).any(axis=0)):
        own, (low, high) = pd.Series(panel.values[:, feature]), ends[..., feature]
        moved, still = (
            ((one < low) | (one > high)).groupby(panel.series_of_row).rolling(_NEARBY_ROWS, 1, center=True).mean() > 0.6
            for one in (own, own - shift[:, feature])
        )
        usual = (own - (own.shift(_HALF_GAP) + own.shift(-_HALF_GAP)) / 2).abs().mean()
        line_error[:, feature] = np.select([still, moved], [0, usual], np.inf)
    return np.where(np.isnan(panel.values), line_error, np.inf)
