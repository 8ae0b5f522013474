"""The two ways to lay a panel out as a matrix: wide, with its series side by side, or stacked, one after another."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from procti_jax.data.limits import MAX_CELLS
from procti_jax.filler.core.fitted_state import TAIL, Arrays, FittedState
from procti_jax.filler.core.matrix import Grid, Matrix
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.core.power_scaling import PowerScaler

# This many rows at the end of the fitted table are kept, as context for a file that follows within as many.
_TAIL_ROWS = 192
# In a later file, a fitted series' level and scale count for this many values.
_PRIOR_VALUES = 10
# A series needs this many values for its level and scale to count when the series are compared.
_FEWEST_VALUES_TO_COMPARE = 6
# Series keep their own scale if the deviation of their log scales is above the first figure, and their own level if
# the deviation of their levels is above the second, in units of the usual scale.
_DIFFERENT_SCALES = 0.6
_DIFFERENT_LEVELS = 2
# Series stand side by side only if they fill this share of the matrix, and if that is not much over the size limit.
_LEAST_OCCUPANCY = 1 / 6
_MOST_WIDE_CELLS = 1.5 * MAX_CELLS
# With fewer values in each column, series may do better stacked, where they pool their few rows.
_VALUES_FOR_WIDE = 200
_MOST_SERIES_PER_STEP = 10

PerSeries = Float[np.ndarray, "feature series"]
PerCell = Float[np.ndarray, " cell"]
# Their columns and their rows.
MatrixCells = tuple[np.ndarray, ...]


class Layout(Protocol):
    """A panel as a matrix, and the way from the cells of each to those of the other."""

    @property
    def matrix(self) -> Matrix:
        """The panel's values, in standard units."""

    @property
    def features(self) -> Int[np.ndarray, " column"]:
        """The feature that each column holds."""

    @property
    def stations(self) -> Int[np.ndarray, " column"]:
        """The station that each column holds; 0 throughout if all series share the columns."""

    @property
    def in_panel(self) -> Bool[np.ndarray, "column row"]:
        """True for the matrix's cells that are cells of the panel."""

    def to_matrix(self, cells: np.ndarray, empty: object = np.nan) -> np.ndarray:
        """From the panel's rows and features to the matrix's columns and rows, with no change of units."""

    def to_panel(self, grid: np.ndarray, empty: object = np.nan) -> np.ndarray:
        """The inverse of `to_matrix`."""

    def scale(self, cells: Cells) -> Grid:
        """Like `to_matrix`, and into standard units."""

    def unscale(self, grid: Grid) -> Cells:
        """The inverse of `scale`."""

    def scale_at(self, values: PerCell, cells: MatrixCells) -> PerCell:
        """Into standard units, for values that stand at these cells of the matrix."""

    def unscale_at(self, standard: PerCell, cells: MatrixCells) -> PerCell:
        """The inverse of `scale_at`."""


class LayoutChoice(NamedTuple):
    """The fitted table's series by name, and whether they stand side by side."""

    stations: tuple[str, ...]
    wide: bool

    def fit(self, panel: Panel, state: FittedState) -> Layout:
        """Lay the panel out. Whatever `state` lacks is fitted on it."""
        return (WideLayout if self.wide else StackedLayout).fit(panel, self.stations, state)


def plausible_layouts(panel: Panel) -> list[LayoutChoice]:
    """Series that run at the same time stand side by side, and others are stacked. For short series, both may do."""
    wide = LayoutChoice(panel.names, wide=True)
    stacked = LayoutChoice(panel.names, wide=False)
    series = len(panel.names)
    rows, features = panel.values.shape
    if series == 1:
        return [wide]
    wide_rows = panel.span * series
    too_empty = rows < _LEAST_OCCUPANCY * wide_rows
    if not panel.timed or too_empty or wide_rows * features > _MOST_WIDE_CELLS or not panel.overlaps_in_time():
        return [stacked]
    if (~np.isnan(panel.values)).sum() >= _VALUES_FOR_WIDE * series * features:
        return [wide]
    # Hours since admission are the same numbers for all patients, and not the same hours.
    counts_own_time = series > panel.span and not any(panel.cycles)
    return [stacked] if counts_own_time or series > _MOST_SERIES_PER_STEP * panel.span else [wide, stacked]


class _Placement(NamedTuple):
    """Where a panel's rows lie in an array of [station, feature, time], and which of its columns are kept."""

    panel_shape: tuple[int, ...]
    full_shape: tuple[int, int, int]
    rows: Int[np.ndarray, " placed"]
    station: Int[np.ndarray, " placed"]
    time: Int[np.ndarray, " placed"]
    columns: Int[np.ndarray, " column"]

    def to_matrix(self, cells: np.ndarray, empty: object = np.nan) -> np.ndarray:
        full = np.full(self.full_shape, empty, cells.dtype)
        full[self.station, :, self.time] = cells[self.rows]
        return full.reshape(-1, self.full_shape[-1])[self.columns]

    def to_panel(self, grid: np.ndarray, empty: object = np.nan) -> np.ndarray:
        full = np.full(self.full_shape, empty, grid.dtype)
        full.reshape(-1, self.full_shape[-1])[self.columns] = grid
        cells = np.full(self.panel_shape, empty, grid.dtype)
        cells[self.rows] = full[self.station, :, self.time]
        return cells


@dataclass(frozen=True)
class WideLayout:
    """A column for each station and each feature that it measures. See `Layout` for the methods."""

    matrix: Matrix
    features: Int[np.ndarray, " column"]
    stations: Int[np.ndarray, " column"]
    in_panel: Bool[np.ndarray, "column row"]
    _placement: _Placement

    @classmethod
    def fit(cls, panel: Panel, stations: tuple[str, ...], state: FittedState) -> "WideLayout":
        """Series that are not among `stations` are left out. Whatever `state` lacks is fitted on the panel."""
        numbers = {name: number for number, name in enumerate(stations)}
        # A model of one series serves a series of any name.
        lone = len(stations) == len(panel.names) == 1
        station = np.array([0] if lone else [numbers.get(name, -1) for name in panel.names])[panel.series_of_row]
        rows = np.flatnonzero(station >= 0)
        ticks = panel.ticks[rows]
        first = ticks.min()
        end = ticks.max() + 1
        tail = None
        is_fitting = not state.has("columns")
        if state.has(TAIL) and panel.timed and set(panel.names) & set(stations):
            fitted_tail, tail_end = state.get(TAIL)
            if 0 <= first - tail_end < _TAIL_ROWS:
                tail = fitted_tail
                first = tail_end - tail.shape[1]

        features = panel.values.shape[1]
        full_shape = len(stations), features, end - first
        every_column = np.arange(len(stations) * features)
        unfiltered = _Placement(panel.values.shape, full_shape, rows, station[rows], ticks - first, every_column)
        (columns,) = state.get_or_fit("columns", lambda: _measured_columns(unfiltered.to_matrix(panel.values)))
        placement = unfiltered._replace(columns=columns)

        values = placement.to_matrix(panel.values)
        if is_fitting:
            state.get_or_fit(TAIL, lambda: (values[:, -_TAIL_ROWS:].copy(), np.array(end)))
        if tail is not None:
            values[:, : tail.shape[1]] = tail
        scaler = PowerScaler(*state.get_or_fit("units", lambda: PowerScaler.fit(values)))
        is_held = np.isin(columns % features, panel.held)
        matrix = Matrix(scaler.scale(values), np.arange(first, end), np.array([end - first]), scaler, is_held)
        in_panel = placement.to_matrix(np.ones(panel.values.shape, bool), False)
        return cls(matrix, columns % features, columns // features, in_panel, placement)

    def to_matrix(self, cells: np.ndarray, empty: object = np.nan) -> np.ndarray:
        return self._placement.to_matrix(cells, empty)

    def to_panel(self, grid: np.ndarray, empty: object = np.nan) -> np.ndarray:
        return self._placement.to_panel(grid, empty)

    def scale(self, cells: Cells) -> Grid:
        return self.matrix.scaler.scale(self.to_matrix(cells))

    def unscale(self, grid: Grid) -> Cells:
        return self.to_panel(self.matrix.scaler.unscale(grid))

    def scale_at(self, values: PerCell, cells: MatrixCells) -> PerCell:
        return self.matrix.scaler.take(cells[0]).scale(values[:, None])[:, 0]

    def unscale_at(self, standard: PerCell, cells: MatrixCells) -> PerCell:
        return self.matrix.scaler.take(cells[0]).unscale(standard[:, None])[:, 0]


def _measured_columns(values: Grid) -> Arrays:
    """In an order that the values decide, so that a panel gives the same matrix whether it came long or wide."""
    columns = np.flatnonzero(~np.isnan(values).all(axis=1))
    known = np.nan_to_num(values[columns])
    return (columns[np.lexsort((known @ np.arange(known.shape[1]), known.sum(axis=1)))],)


class _Moments(NamedTuple):
    counts: PerSeries
    means: PerSeries
    deviations: PerSeries

    @classmethod
    def of(cls, values: Grid, panel: Panel) -> "_Moments":
        counts = np.add.reduceat(~np.isnan(values), panel.first_rows, axis=1, dtype=int)
        means = np.add.reduceat(np.nan_to_num(values), panel.first_rows, axis=1, dtype=float) / np.maximum(counts, 1)
        departures = np.nan_to_num(values - means[:, panel.series_of_row])
        squares = np.add.reduceat(departures**2, panel.first_rows, axis=1)
        return cls(counts, means, np.sqrt(squares / np.maximum(counts - 1, 1)))


def _compare_series(moments: _Moments) -> Arrays:
    """Which features need a level for each series, which need a scale too, and their usual scale."""
    counts, means, deviations = moments
    own_level = np.zeros((len(counts), 1), bool)
    own_scale = np.zeros((len(counts), 1), bool)
    usual_scale = np.ones((len(counts), 1))
    for feature, compared in enumerate((counts >= _FEWEST_VALUES_TO_COMPARE) & (deviations > 0)):
        if compared.sum() >= 2:
            usual_scale[feature] = np.median(deviations[feature, compared])
            own_scale[feature] = np.log(deviations[feature, compared]).std() > _DIFFERENT_SCALES
            levels_differ = means[feature, compared].std() > _DIFFERENT_LEVELS * usual_scale[feature, 0]
            own_level[feature] = own_scale[feature, 0] or levels_differ
    return own_level, own_scale, usual_scale


def _places_in_fitted_panel(panel: Panel, stations: tuple[str, ...], state: FittedState) -> Int[np.ndarray, " series"]:
    """For each series, its place among those whose moments were fitted, which may be only some stations; or -1."""
    numbers = {name: number for number, name in enumerate(stations)}
    station = [numbers.get(name, -1) for name in panel.names]
    (fitted_stations,) = state.get_or_fit("stations", lambda: (station,))
    places = {number: place for place, number in enumerate(fitted_stations) if number >= 0}
    return np.array([places.get(number, -1) if panel.timed else -1 for number in station])


@dataclass(frozen=True)
class StackedLayout:
    """A column for each feature, shared by all series. See `Layout` for the methods.

    Where the series differ greatly in level or scale, each is standardised by its own.
    """

    _panel: Panel
    _scaler: PowerScaler
    _level: PerSeries
    _scale: PerSeries
    _has_own_levels: bool

    @classmethod
    def fit(cls, panel: Panel, stations: tuple[str, ...], state: FittedState) -> "StackedLayout":
        """A series among `stations` is drawn to its fitted level. Whatever `state` lacks is fitted on the panel."""
        scaler = PowerScaler(*state.get_or_fit("units", lambda: PowerScaler.fit(panel.values.T)))
        now = _Moments.of(scaler.scale(panel.values.T), panel)
        own_level, own_scale, usual_scale, *fitted = state.get_or_fit("levels", lambda: (*_compare_series(now), *now))
        place = _places_in_fitted_panel(panel, stations, state)
        prior = _Moments(*(part[:, place] for part in fitted))

        prior_count = np.minimum(prior.counts, _PRIOR_VALUES) * (place >= 0)
        level = (now.counts * now.means + prior_count * prior.means) / np.maximum(now.counts + prior_count, 1)
        freedom = np.maximum(now.counts - 1, 0)
        prior_freedom = np.maximum(prior_count - 1, 0)
        squares = freedom * now.deviations**2 + prior_freedom * prior.deviations**2 + usual_scale**2
        scale = np.where(own_scale, np.sqrt(squares / (freedom + prior_freedom + 1)), usual_scale)
        # A series with no value could lie anywhere among the others.
        scale = np.where(now.counts + prior_count == 0, 1, scale)
        level = np.where(own_level, level, 0).astype(np.float32)
        scale = np.where(own_level, scale, 1).astype(np.float32)
        return cls(panel, scaler, level, scale, bool(own_level.any()))

    @classmethod
    def alike(cls, panel: Panel, state: FittedState) -> "StackedLayout":
        """With all series in the same units, so that no row's standard units depend on another row."""
        scaler = PowerScaler(*state.get_or_fit("units", lambda: PowerScaler.fit(panel.values.T)))
        level = np.zeros((panel.values.shape[1], len(panel.names)), np.float32)
        return cls(panel, scaler, level, level + 1, _has_own_levels=False)

    @cached_property
    def matrix(self) -> Matrix:
        scaler = PowerScaler.identity(len(self.features)) if self._has_own_levels else self._scaler
        is_held = np.isin(self.features, self._panel.held)
        return Matrix(self.scale(self._panel.values), self._panel.ticks, self._panel.lengths, scaler, is_held)

    @property
    def features(self) -> Int[np.ndarray, " column"]:
        return np.arange(self._panel.values.shape[1])

    @property
    def stations(self) -> Int[np.ndarray, " column"]:
        return np.zeros_like(self.features)

    @cached_property
    def in_panel(self) -> Bool[np.ndarray, "column row"]:
        return np.ones(self._panel.values.shape[::-1], bool)

    def to_matrix(self, cells: np.ndarray, empty: object = np.nan) -> np.ndarray:
        return np.ascontiguousarray(cells.T)

    def to_panel(self, grid: np.ndarray, empty: object = np.nan) -> np.ndarray:
        return grid.T

    def scale(self, cells: Cells) -> Grid:
        series = self._panel.series_of_row
        pooled = self._scaler.scale(self.to_matrix(cells))
        return np.ascontiguousarray((pooled - self._level[:, series]) / self._scale[:, series])

    def unscale(self, grid: Grid) -> Cells:
        series = self._panel.series_of_row
        return self._scaler.unscale(grid * self._scale[:, series] + self._level[:, series]).T

    def scale_at(self, values: PerCell, cells: MatrixCells) -> PerCell:
        columns, rows = cells
        own = columns, self._panel.series_of_row[rows]
        return (self._scaler.take(columns).scale(values[:, None])[:, 0] - self._level[own]) / self._scale[own]

    def unscale_at(self, standard: PerCell, cells: MatrixCells) -> PerCell:
        columns, rows = cells
        own = columns, self._panel.series_of_row[rows]
        return self._scaler.take(columns).unscale((standard * self._scale[own] + self._level[own])[:, None])[:, 0]
