"""The columns that moved together in the fitted table, by which a later one's steps and silent columns are followed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.core.point_masses import rests
from procti_jax.filler.core.power_scaling import Grid, PowerScaler
from procti_jax.filler.core.quantiles import median
from procti_jax.filler.tables.columns.domains import Domain

PerPair = Float[np.ndarray, "column partner"]
_STATE = "companions"
_PARTNERS, _SAMPLED_ROWS, _FEWEST_SHARED, _MOST_CELLS = 3, 3000, 30, 5_000_000
# The correlation that makes a partner, and that with which a silent column follows it.
_RELATED, _CLOSE = 0.8, 0.9
# A day is three blocks. In two in a row, a step departs this many times as far as any fitted block did.
_BLOCKS, _TIMES_FITTED, _MOST_STEPS, _FEWEST_DAYS = 3, 2, 8, 7
# In deviations: how far beyond its fitted range a partner must read to be followed.
_BEYOND = 0.25


class LevelStep(NamedTuple):
    """A column's level has changed by `size` at the tick `start`, which the rows before the tick `known` show."""

    series: str
    feature: int
    start: int
    known: int
    size: float


class Companions(NamedTuple):
    """A column is one feature of one station. The fields are stored in this order."""

    # Its partners, and the line and the scatter by which each foretells it. The slope is NaN where there is none.
    partners: Int[np.ndarray, "column partner"]
    slopes: PerPair
    scatter: PerPair
    correlations: PerPair
    # Each column's mean, deviation, lowest and highest value.
    figures: Float[np.ndarray, "4 column"]
    # How far it departed from each partner and, last, from its own day before. Infinite if it cannot step.
    limits: PerPair

    @classmethod
    def record(cls, panel: Panel, domains: Sequence[Domain], state: FittedState) -> None:
        """Keep them in the `state`, for a panel whose series run side by side."""
        if panel.span < _FEWEST_DAYS * _day(panel) or panel.span * len(panel.names) * len(domains) > _MOST_CELLS:
            return
        grid, _ = _side_by_side(panel, np.arange(len(panel.names)), len(panel.names))
        grid[np.tile([domain.kind != "continuous" for domain in domains], len(panel.names))] = np.nan
        frame = pd.DataFrame(grid.T)
        figures = np.array([frame.mean(), frame.std(), frame.min(), frame.max()])
        scores = ((grid - figures[0, :, None]) / (figures[1, :, None] + 1e-300))[:, :: 1 + panel.span // _SAMPLED_ROWS]
        seen, scores = (~np.isnan(scores)).astype(float), np.nan_to_num(scores)
        squares = scores**2 @ seen.T
        alike = scores @ scores.T / np.sqrt(squares * squares.T + 1e-300) * (seen @ seen.T >= _FEWEST_SHARED)
        np.fill_diagonal(alike, 0)
        partners = np.argsort(-np.abs(alike), axis=1, kind="stable")[:, :_PARTNERS]
        correlations = np.take_along_axis(alike, partners, 1)
        # The ratio of deviations, since a least-squares slope is too flat to be carried far.
        slopes = np.sign(correlations) * figures[1, :, None] / (figures[1, partners] + 1e-300)
        draft = cls(partners, np.where(np.abs(correlations) > _RELATED, slopes, np.nan), 0, 0, figures, 0)  # type: ignore[arg-type]
        misses = draft._misses(grid, _day(panel))
        scatter = np.sqrt(np.nansum(misses**2, axis=2) / np.maximum((~np.isnan(misses)).sum(axis=2), 1))
        limits = _TIMES_FITTED * np.fmax.reduce(np.abs(_by_block(misses, _day(panel))), axis=0)
        # A flood, or a plant that is off, is no new level.
        limits[list(map(rests, grid))] = limits[PowerScaler.fit(grid).power[:, 0] < 1, -1] = np.inf
        limits[~(limits > 0)] = np.inf
        state.get_or_fit(_STATE, lambda: cls(partners, draft.slopes, scatter[:, :-1], correlations, figures, limits))

    def _misses(self, grid: Grid, day: int) -> Float[np.ndarray, "column partner time"]:
        """What each partner's line, and last the column's own day before, leaves unexplained."""
        centred = grid - self.figures[0, :, None]
        before = np.pad(centred, ((0, 0), (day, 0)), constant_values=np.nan)[:, None, :-day]
        return centred[:, None] - np.concatenate([self.slopes[..., None] * centred[self.partners], before], axis=1)

    def _beyond(self, grid: Grid) -> Grid:
        _, deviation, lowest, highest = self.figures[..., None]
        return np.maximum(lowest - grid, grid - highest).clip(min=0) / (deviation + 1e-300)

    def next_step(self, grid: Grid, day: int, after: Int[np.ndarray, " column"]) -> tuple[int, int, int, float] | None:
        """The next step's column, start, time when it is known, and size. Each column's lie `after` its time."""
        misses, block = self._misses(grid, day), day // _BLOCKS
        # A line errs more, the further it is carried.
        growth = np.pad(1 + self._beyond(grid)[self.partners], ((0, 0), (0, 1), (0, 0)), constant_values=1)
        scores = _by_block(misses / growth, day) / self.limits
        by_partners, own = scores[..., :-1], np.nan_to_num(scores[..., -1])
        low, high = np.fmin.reduce(by_partners, axis=2), np.fmax.reduce(by_partners, axis=2)
        is_alone = ~((np.abs(own)[:, self.partners] > 1 / 2) & ~np.isnan(self.slopes)).any(axis=2)
        leaves = (low > 1).astype(int) - (high < -1)
        side = np.where(leaves, leaves, np.trunc(own.clip(-1, 1)) * is_alone)
        is_step = (side[1:] * side[:-1] > 0) & (np.arange(len(side) - 1)[:, None] * block >= after)
        if not is_step.any():
            return None
        first = int(is_step.any(axis=1).argmax())
        span, columns = slice(max(first - 1, 0) * block, (first + 2) * block), np.flatnonzero(is_step[first])
        # Of two columns that part, the one that jumped has stepped; or else the one that lies further from its mean.
        departure = np.abs(median(grid[columns, span].T) - self.figures[0, columns]) / self.figures[1, columns]
        jumped = np.abs(own[first : first + 2, columns]).max(axis=0)
        partners_left = (np.abs(by_partners[first, columns]) > 1).sum(axis=1)
        column = columns[np.lexsort((departure, jumped * (jumped > 1 / 2), partners_left))[-1]]
        miss = median(misses[column, :-1, span]) if leaves[first, column] else misses[column, -1, span]
        size = median(miss[-2 * block :])
        start = int(np.nancumsum(((miss - size / 2) * size)[::-1])[::-1].argmax())
        return column, span.start + start, span.stop, float(median(miss[start:]))

    def followed(self, grid: Grid, day: int) -> Float[np.ndarray, "2 column time"]:
        """For a column that is silent while a close partner reads beyond its range: an estimate and its deviation."""
        is_close = (np.abs(self.correlations) > _CLOSE)[..., None]
        centred, held = grid - self.figures[0, :, None], pd.DataFrame(grid.T).ffill(limit=day).to_numpy().T
        beyond, leading = self._beyond(held)[self.partners], (held - self.figures[0, :, None])[self.partners]
        # A partner's last reading serves only where none has one now.
        is_read = is_close & ~np.isnan(grid)[self.partners]
        serves = is_close & (is_read | ~is_read.any(axis=1, keepdims=True))
        lines = np.where(serves, self.slopes[..., None] * leading, np.nan)
        count = np.maximum((~np.isnan(lines)).sum(axis=1), 1)
        line = np.nansum(lines, axis=1) / count
        misses = pd.DataFrame(np.where(is_read.any(axis=1), centred - line, np.nan).T)
        offset = misses.rolling(day, min_periods=1).median().where(misses.notna()).ffill().fillna(0).to_numpy().T
        is_silent = pd.DataFrame(grid.T).ffill(limit=day // _BLOCKS).isna().to_numpy().T
        spreads = self.scatter[..., None] * (1 + beyond) + np.abs(lines - line[:, None])
        estimates = np.array([self.figures[0, :, None] + line + offset, np.nansum(spreads, axis=1) / count])
        return np.where(is_silent & (is_close & (beyond > _BEYOND)).any(axis=1), estimates, np.nan)


def follow(panel: Panel, stations: tuple[str, ...], state: FittedState) -> tuple[list[LevelStep], Cells]:
    """A later panel's steps; and [2, row, feature] of `Companions.followed`. Neither changes with later rows."""
    steps, estimates, day = [], np.full((2, *panel.values.shape), np.nan), _day(panel)
    for chosen, place in _groups(panel, stations) if state.has(_STATE) else ():
        own, fitted = panel.select(chosen), Companions(*state.get(_STATE))
        if own.span * len(fitted.partners) > _MOST_CELLS:
            continue
        (grid, first), features = _side_by_side(own, place, len(stations)), own.values.shape[1]
        found, levels = fitted.followed(grid, day), np.zeros((len(grid), 1))
        after = np.zeros(len(grid), int)
        for _ in range(_MOST_STEPS):
            if not (step := fitted.next_step(grid, day, after)):
                break
            column, start, known, size = step
            name = own.names[place.tolist().index(column // features)]
            steps.append(LevelStep(name, column % features, first + start, first + known, size))
            grid[column, start:] -= size
            after = np.maximum(after, known - 2 * (day // _BLOCKS))
            levels[column], after[column] = levels[column] + size, known
            found[..., known:] = fitted.followed(grid, day)[..., known:] + [levels, 0 * levels]
        by_station = found.reshape(2, len(stations), features, -1).transpose(0, 1, 3, 2)
        estimates[:, chosen[panel.series_of_row]] = by_station[:, place[own.series_of_row], own.ticks - first]
    return steps, estimates


def shift_of(steps: Sequence[LevelStep], panel: Panel) -> Cells:
    """How far the steps have moved each cell."""
    shift = np.zeros(panel.values.shape)
    for step in steps:
        rows = (np.array(panel.names) == step.series)[panel.series_of_row] & (panel.ticks >= step.start)
        shift[rows, step.feature] += step.size
    return shift


def _groups(panel: Panel, stations: tuple[str, ...]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The series that stand side by side, and their stations. A model of one series serves each series in turn."""
    if len(stations) == 1:
        yield from ((np.arange(len(panel.names)) == one, np.zeros(1, int)) for one in range(len(panel.names)))
    elif panel.timed and (known := np.isin(panel.names, stations)).any():
        yield known, panel.places_among(stations)[known]


def _day(panel: Panel) -> int:
    """In rows: whole cycles, and enough for three readings in a block."""
    cycle = round(panel.cycles.short) or 24
    return cycle * -(-3 * _BLOCKS // cycle)


def _side_by_side(panel: Panel, place: Int[np.ndarray, " series"], stations: int) -> tuple[Grid, int]:
    """The grid, and its first tick, which begins a block whatever rows the panel has."""
    first = panel.starts.min() - panel.starts.min() % (_day(panel) // _BLOCKS)
    grid = np.full((stations, panel.values.shape[1], panel.ticks.max() + 1 - first), np.nan)
    grid[place[panel.series_of_row], :, panel.ticks - first] = panel.values
    return grid.reshape(-1, grid.shape[-1]), int(first)


def _by_block(misses: np.ndarray, day: int) -> Float[np.ndarray, "block column partner"]:
    """Medians, where a block has three readings."""
    size = day // _BLOCKS
    blocks = misses[..., : misses.shape[-1] // size * size].reshape(*misses.shape[:2], -1, size).transpose(3, 2, 0, 1)
    return np.where((~np.isnan(blocks)).sum(axis=0) >= 3, median(blocks), np.nan)
