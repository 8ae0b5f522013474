"""Holding a fill to the floors and ceilings of its columns, as a solar panel's power is held to zero at night."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import Layout, MatrixCells, PerCell
from procti_jax.filler.core.matrix import Matrix
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.core.point_masses import OVERSHOOT_SHARE, floor_and_ceiling
from procti_jax.filler.methods.mixer.passes import MatrixPrediction

_FLOOR = -1
_CEILING = 1
# A median within this share of its spread from a floor or ceiling is moved onto it.
_NEAR = 0.35
# In standard units. A median is put just beyond its limit, so that clipping makes it exact.
_BEYOND = 1e-4
_TOLERANCE = 1e-6
# A cell is certain to be at a limit if the same time of day was, on this many measured days before and after. The
# fewest days are used with which that rule fails this many times more rarely than the column leaves the limit.
_DAYS_CHECKED = (3, 6, 12, 24)
_TIMES_RARER = 30
_PRIOR_FAILURES = 0.3
# Dawn moves with the season, so days further away than this count only if the whole year agrees.
_FURTHEST_DAYS = 20

RowMask = Bool[np.ndarray, " row"]


class FloorsAndCeilings(NamedTuple):
    """The limits of a matrix's columns, and the cells that are certain to be at one."""

    # Each column's floor and ceiling, in its own units; infinite where it has none.
    limits: Float[np.ndarray, "2 column"]
    # -1 where a cell is certain to be on the floor, 1 on the ceiling, and 0 elsewhere.
    certain: Int[np.ndarray, "column row"]

    @classmethod
    def apply(
        cls, prediction: MatrixPrediction, layout: Layout, panel: Panel, state: FittedState
    ) -> "FloorsAndCeilings":
        """Find the limits, unless `state` has them, and move the medians that are near or past one onto it."""
        matrix = layout.matrix
        known = layout.to_matrix(panel.values)
        day = panel.cycles.short
        (fitted,) = state.get_or_fit("piles", lambda: (np.array([floor_and_ceiling(column) for column in known]).T,))
        limits = fitted.copy()
        certain = np.zeros(known.shape, np.int8)
        partly_visible = matrix.visible.any(axis=1) & ~matrix.visible.all(axis=1)
        inward_spreads = prediction.above, prediction.below
        for side, limit, inward in zip((_FLOOR, _CEILING), limits, inward_spreads, strict=True):
            # A later file may show that the point mass was no limit.
            overshoots = (side * known > side * limit[:, None]).sum(axis=1)
            limit[overshoots > OVERSHOOT_SHARE * (known == limit[:, None]).sum(axis=1)] = side * np.inf
            if not np.isfinite(limit).any():
                continue
            on_matrix = np.broadcast_to(np.where(np.isfinite(limit), limit, np.nan)[:, None], known.shape)
            standard = layout.scale(layout.to_panel(on_matrix))
            for column in np.flatnonzero(np.isfinite(limit) & partly_visible).tolist():
                centre = prediction.centre[column]
                level = standard[column]
                if day and day % 1 == 0:
                    # The end of the fitted table is on the matrix, and not among the panel's cells.
                    at_limit = side * matrix.values[column] >= np.fmin.reduce(side * level) - _TOLERANCE
                    at_limit = np.where(np.isnan(known[column]), at_limit, side * known[column] >= side * limit[column])
                    certain[column, _certain_by_time_of_day(matrix, column, at_limit, int(day))] = side
                near = (side * (level - centre) < _NEAR * inward[column]) | (certain[column] == side)
                np.copyto(centre, level + side * _BEYOND, where=near & ~matrix.visible[column] & ~np.isnan(level))
        return cls(limits, certain)

    def at(self, cells: MatrixCells) -> tuple[PerCell, PerCell]:
        """The lowest and the highest value of each of these cells of the matrix."""
        floor, ceiling = (np.take(limit, cells[0]) for limit in self.limits)
        certain = self.certain[cells]
        return np.where(certain == _CEILING, ceiling, floor), np.where(certain == _FLOOR, floor, ceiling)


def _certain_by_time_of_day(matrix: Matrix, column: int, at_limit: RowMask, day: int) -> RowMask:
    """The hidden rows that the time of day puts at the limit."""
    # Sorted by series and time of day, so that the same time of nearby days lies side by side.
    time_of_day = matrix.first * day + matrix.ticks % day
    order = np.argsort(time_of_day, kind="stable")
    time_of_day = time_of_day[order]
    visible = matrix.visible[column, order]
    date = matrix.ticks[order] // day
    off_limit = visible & ~at_limit[order]

    # These count the visible cells only.
    off_limit_before = np.append(0, np.cumsum(off_limit[visible]))
    first = np.searchsorted(time_of_day[visible], time_of_day, "left")
    end = np.searchsorted(time_of_day[visible], time_of_day, "right")
    place = np.cumsum(visible) - visible
    days_to_nearest = np.minimum(*(np.abs(date[visible].take(place + side, mode="clip") - date) for side in (-1, 0)))

    result = np.zeros(len(order), bool)
    for days in _DAYS_CHECKED:
        start = np.maximum(np.minimum(place - days, end - 2 * days - visible), first)
        stop = np.minimum(start + 2 * days + visible, end)
        start, stop = np.where(days_to_nearest > _FURTHEST_DAYS, [first, end], [start, stop])
        others_at_limit = off_limit_before[stop] - off_limit_before[start] == off_limit
        certain = others_at_limit & (stop - start - visible >= _DAYS_CHECKED[0])
        failures = (certain & off_limit).sum() + _PRIOR_FAILURES
        if _TIMES_RARER * failures * visible.sum() <= (certain & visible).sum() * off_limit.sum():
            result[order] = certain & ~visible
            break
    return result
