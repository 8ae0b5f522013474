"""Running the mixer over a panel, which is laid out as one matrix or, where that cannot hold every gap, as several."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import Layout, LayoutChoice
from procti_jax.filler.core.panel import CellMask, Panel
from procti_jax.filler.methods.mixer import unmeasured
from procti_jax.filler.methods.mixer.floors import FloorsAndCeilings
from procti_jax.filler.methods.mixer.passes import MatrixPrediction, Mixer
from procti_jax.filler.methods.mixer.unmeasured import BetweenStationSpread

_POOLED_ROWS = 30_000
# The names, in the fitted state, of the spread between stations and of the features that have a proxy column.
_SPREAD = "strangeness"
_WITH_PROXY = "lacking"


class FilledMatrix(NamedTuple):
    """One matrix of a panel, with the mixer's prediction for it."""

    layout: Layout
    prediction: MatrixPrediction
    floors: FloorsAndCeilings
    state: FittedState
    # How far a series that never measured a column may lie from the others, as a spread in the matrix's units.
    level_spread: Float[np.ndarray, " column"]
    # The panel's rows that the matrix was made from.
    rows: Bool[np.ndarray, " row"] | slice = slice(None)


def fill_block(
    mixer: Mixer, panel: Panel, choice: LayoutChoice, state: FittedState, wanted: CellMask | None = None
) -> FilledMatrix:
    """Lay the panel out as one matrix and fill it: the columns that have `wanted` cells, or all that have gaps."""
    layout = choice.fit(panel, state)
    cells = layout.in_panel & ~layout.matrix.visible if wanted is None else layout.to_matrix(wanted, False)
    prediction = mixer.fill(layout.matrix, cells, state)
    level_spread = np.zeros(len(layout.features))
    if not choice.wide:
        level_spread, cell_spread = state.get_or_fit(_SPREAD, lambda: BetweenStationSpread.fit(panel))
        if state.has(_WITH_PROXY):
            (with_proxy,) = state.get(_WITH_PROXY)
            proxy = np.full(panel.values.shape, np.nan)
            proxy[:, np.flatnonzero(with_proxy)] = panel.values[:, len(with_proxy) :]
            unmeasured.move_towards_proxies(prediction, layout, proxy, cell_spread)
    floors = FloorsAndCeilings.apply(prediction, layout, panel, state)
    return FilledMatrix(layout, prediction, floors, state, level_spread)


def fill_blocks(mixer: Mixer, panel: Panel, choice: LayoutChoice, state: FittedState) -> list[FilledMatrix]:
    """Blocks that cover every gap. Where two cover the same cell, the earlier one counts.

    A pooled block fills what has no column side by side: a new station, or a variable that a station never measured.
    """
    pooled_state = state.scoped("pooled")
    if not choice.wide:
        # Series that share dates can lend each other a variable. Those that count hours since admission cannot.
        lacking = panel.never_measured()[panel.series_of_row]
        (lends,) = state.get_or_fit(
            "lending", lambda: (any(panel.cycles) and lacking.any() and panel.overlaps_in_time(),)
        )
        lent = _fill_pooled(mixer, panel, lacking, choice, pooled_state) if lends else []
        return [*lent, fill_block(mixer, panel, choice, state)]
    if len(choice.stations) == 1:
        # A model of one series fills each series of a later file in turn.
        series = np.arange(len(panel.names))
        return [_fill_series(mixer, panel, series == one, choice, state) for one in series]

    blocks, left = [], np.isnan(panel.values)
    if panel.timed and np.isin(panel.names, choice.stations).sum() >= len(choice.stations) / 2:
        wide = fill_block(mixer, panel, choice, state)
        blocks.append(wide)
        left &= ~wide.layout.to_panel(wide.layout.in_panel, False)
    if left.any() or mixer.every_column:
        blocks += _fill_pooled(mixer, panel, left, choice, pooled_state)
    return blocks


def _fill_series(
    mixer: Mixer, panel: Panel, chosen: np.ndarray, choice: LayoutChoice, state: FittedState
) -> FilledMatrix:
    return fill_block(mixer, panel.select(chosen), choice, state)._replace(rows=chosen[panel.series_of_row])


def _fill_pooled(
    mixer: Mixer, panel: Panel, cells: CellMask, choice: LayoutChoice, state: FittedState
) -> list[FilledMatrix]:
    """The series that hold `cells`, stacked, with a proxy column beside each variable that some series lack."""
    fitting = not state.has(_WITH_PROXY)
    (with_proxy,) = state.get_or_fit(_WITH_PROXY, lambda: (panel.never_measured().any(axis=0),))
    proxies = unmeasured.proxies(panel, panel.values[:, with_proxy])
    extended = replace(panel, values=np.column_stack([panel.values, proxies]))
    stacked = choice._replace(wide=False)
    if fitting:
        state.get_or_fit(_SPREAD, lambda: BetweenStationSpread.fit(extended))
        excerpt = extended.excerpt(_POOLED_ROWS)
        fill_block(replace(mixer, every_column=True), excerpt, stacked, state, np.zeros(excerpt.values.shape, bool))
    if not cells.any():
        return []
    return [_fill_series(mixer, extended, np.bincount(panel.series_of_row, cells.any(axis=1)) > 0, stacked, state)]
