"""Running the mixer over a panel: which sheets it is laid on, and what is believed of each."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from procti_jax.context.memory import Memory
from procti_jax.context.panel import Cells, EndToEnd, Layout, Panel, SideBySide
from procti_jax.inference.mixing import Beliefs, Mixing
from procti_jax.tables.limits import MAX_CELLS

# Series stand side by side only if they fill so much of the sheet that this makes.
_LEAST_OCCUPANCY = 1 / 6
# Shorter series may do better end to end, where they pool their few rows.
_LONG_ENOUGH = 200
_POOLED_ROWS = 30_000


class Arrangement(NamedTuple):
    stations: tuple[str, ...]
    side_by_side: bool

    def layout(self, panel: Panel, memory: Memory) -> Layout:
        return (SideBySide if self.side_by_side else EndToEnd)(panel, self.stations, memory)


class Part(NamedTuple):
    layout: Layout
    beliefs: Beliefs
    memory: Memory
    # The panel's rows that the layout was made from.
    rows: Bool[np.ndarray, " row"] | slice


def span(panel: Panel) -> int:
    return int((panel.starts + panel.lengths).max() - panel.starts.min())


def arrangements(panel: Panel) -> list[Arrangement]:
    """Those worth trying, the likelier first."""
    beside, pooled = Arrangement(panel.names, True), Arrangement(panel.names, False)
    if len(panel.names) == 1:
        return [beside]
    places, rows = span(panel) * len(panel.names), len(panel.values)
    if not panel.timed or rows < _LEAST_OCCUPANCY * places or places * panel.values.shape[1] > 1.5 * MAX_CELLS:
        return [pooled]
    if (np.bincount(panel.ticks - panel.starts.min()) ** 2).sum() < 1.3 * rows:
        return [pooled]
    if (~np.isnan(panel.values)).sum() >= _LONG_ENOUGH * len(panel.names) * panel.values.shape[1]:
        return [beside]
    # Hours since admission are the same numbers for all patients, and not the same hours.
    crowded = len(panel.names) > span(panel) and not any(panel.cycles)
    return [pooled] if crowded or len(panel.names) > 10 * span(panel) else [beside, pooled]


def fill(mixing: Mixing, panel: Panel, arrangement: Arrangement, memory: Memory) -> list[Part]:
    """A second part fills what has no column side by side: a new station, or a variable that one never measured."""
    several, parts, left = len(arrangement.stations) > 1, [], np.isnan(panel.values)
    if not arrangement.side_by_side:
        return [_part(mixing, arrangement.layout(panel, memory), memory)]
    if not several:
        return [_alone(mixing, panel, index, arrangement, memory) for index in range(len(panel.names))]
    if panel.timed and np.isin(panel.names, arrangement.stations).sum() >= len(arrangement.stations) / 2:
        layout = arrangement.layout(panel, memory)
        parts.append(_part(mixing, layout, memory))
        left &= ~layout.lift(layout.real, False)
    if left.any() or mixing.every_column:
        parts += _pooled(mixing, panel, left, arrangement, memory.within("pooled"))
    return parts


def _part(mixing: Mixing, layout: Layout, memory: Memory, rows: np.ndarray | slice = slice(None)) -> Part:
    return Part(layout, mixing(layout.sheet, layout.real & ~layout.sheet.visible, memory), memory, rows)


def _alone(mixing: Mixing, panel: Panel, index: int, arrangement: Arrangement, memory: Memory) -> Part:
    """A model of one series fills each series of a later file in turn."""
    chosen = np.arange(len(panel.names)) == index
    return _part(mixing, arrangement.layout(panel.select(chosen), memory), memory, chosen[panel.owners])


def elsewhere(panel: Panel, values: Cells) -> Cells:
    """At each row, the other series' mean at that time."""
    times, seen, known = panel.ticks - panel.starts.min(), ~np.isnan(values), np.nan_to_num(values)
    means = np.full(values.shape, np.nan)
    for mean, own, counted in zip(means.T, known.T, seen.T, strict=True):
        others = np.bincount(times, counted)[times] - counted
        np.divide(np.bincount(times, own)[times] - own, others, out=mean, where=(others > 0) & panel.timed)
    return means


def never_measured(panel: Panel) -> Bool[np.ndarray, "series feature"]:
    return np.logical_and.reduceat(np.isnan(panel.values), np.cumsum(panel.lengths) - panel.lengths)


def _pooled(mixing: Mixing, panel: Panel, left: np.ndarray, arrangement: Arrangement, memory: Memory) -> list[Part]:
    """The series end to end, with what the others read at the time beside any variable that some lack."""
    learning = memory.scope + "lacking" not in memory.arrays
    (lacking,) = memory.recall("lacking", lambda: (never_measured(panel).any(axis=0),))
    panel = replace(panel, values=np.column_stack([panel.values, elsewhere(panel, panel.values[:, lacking])]))
    pooled = arrangement._replace(side_by_side=False)
    if learning:
        sheet = pooled.layout(panel.excerpt(_POOLED_ROWS), memory).sheet
        replace(mixing, every_column=True)(sheet, np.zeros(sheet.values.shape, bool), memory)
    if not left.any():
        return []
    chosen = np.bincount(panel.owners, left.any(axis=1)) > 0
    return [_part(mixing, pooled.layout(panel.select(chosen), memory), memory, chosen[panel.owners])]
