"""The two ways to lay a panel out as a matrix: wide, with its series side by side, or stacked, one after another."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from procti_jax.data.limits import MAX_CELLS
from procti_jax.filler.core.fitted_state import TAIL, Arrays, FittedState
from procti_jax.filler.core.matrix import Matrix
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.core.power_scaling import Grid, PowerScaler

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


class LayoutChoice(NamedTuple):
    """The fitted table's series by name, and whether they stand side by side."""

    stations: tuple[str, ...]
    wide: bool

    def fit(self, panel: Panel, state: FittedState) -> "Layout":
        """Lay the panel out. Whatever `state` lacks is fitted on it."""
        return (Layout.wide if self.wide else Layout.stacked)(panel, self.stations, state)


def plausible_layouts(panel: Panel) -> list[LayoutChoice]:
    """Series that run at the same time stand side by side, and others are stacked. For short series, both may do."""
    wide, stacked = LayoutChoice(panel.names, wide=True), LayoutChoice(panel.names, wide=False)
    series, (rows, features) = len(panel.names), panel.values.shape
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
    columns: Int[np.ndarray, " column"] | slice = slice(None)

    def to_matrix(self, cells: np.ndarray, empty: object = np.nan) -> np.ndarray:
        full = np.full(self.full_shape, empty, cells.dtype)
        full[self.station, :, self.time] = cells[self.rows]
        return full.reshape(-1, self.full_shape[-1])[self.columns]

    def to_panel(self, grid: np.ndarray, empty: object) -> np.ndarray:
        full = np.full(self.full_shape, empty, grid.dtype)
        full.reshape(-1, self.full_shape[-1])[self.columns] = grid
        cells = np.full(self.panel_shape, empty, grid.dtype)
        cells[self.rows] = full[self.station, :, self.time]
        return cells


@dataclass(frozen=True)
class Layout:
    """A panel as a matrix in standard units, and the way from the cells of each to those of the other."""

    matrix: Matrix
    # What each column holds. The station is 0 throughout if all series share the columns.
    features: Int[np.ndarray, " column"]
    stations: Int[np.ndarray, " column"]
    # True for the matrix's cells that are cells of the panel.
    in_panel: Bool[np.ndarray, "column row"]
    scaler: PowerScaler
    _placement: _Placement | None = None
    # Where stacked series differ greatly: each one's level and scale, and the series of each row.
    _own_units: tuple[PerSeries, PerSeries, Int[np.ndarray, " row"]] | None = None

    @classmethod
    def wide(cls, panel: Panel, stations: tuple[str, ...], state: FittedState) -> "Layout":
        """A column for each of the `stations` and each feature that it measures. Other series are left out."""
        # A model of one series serves a series of any name.
        lone = len(stations) == len(panel.names) == 1
        station = (np.zeros(1, int) if lone else panel.places_among(stations))[panel.series_of_row]
        rows, features = np.flatnonzero(station >= 0), panel.values.shape[1]
        ticks, tail, is_fitting = panel.ticks[rows], None, not state.has("columns")
        first, end = ticks.min(), ticks.max() + 1
        if state.has(TAIL) and panel.timed and set(panel.names) & set(stations):
            fitted_tail, tail_end = state.get(TAIL)
            if 0 <= first - tail_end < _TAIL_ROWS:
                tail, first = fitted_tail, tail_end - fitted_tail.shape[1]

        every = _Placement(
            panel.values.shape, (len(stations), features, end - first), rows, station[rows], ticks - first
        )
        (columns,) = state.get_or_fit("columns", lambda: _measured_columns(every.to_matrix(panel.values)))
        placement = every._replace(columns=columns)
        values = placement.to_matrix(panel.values)
        if is_fitting:
            state.get_or_fit(TAIL, lambda: (values[:, -_TAIL_ROWS:].copy(), np.array(end)))
        if tail is not None:
            values[:, : tail.shape[1]] = tail
        scaler, is_held = PowerScaler.kept_in(state, values), np.isin(columns % features, panel.held)
        matrix = Matrix(scaler.scale(values), np.arange(first, end), np.array([end - first]), scaler, is_held)
        in_panel = placement.to_matrix(np.ones(panel.values.shape, bool), False)
        return cls(matrix, columns % features, columns // features, in_panel, scaler, placement)

    @classmethod
    def alike(cls, panel: Panel, state: FittedState) -> "Layout":
        """A column for each feature, with all series in the same units, so that no row's depend on another row."""
        values, features = np.ascontiguousarray(panel.values.T), np.arange(panel.values.shape[1])
        scaler = PowerScaler.kept_in(state, values)
        matrix = Matrix(scaler.scale(values), panel.ticks, panel.lengths, scaler, np.isin(features, panel.held))
        return cls(matrix, features, 0 * features, np.ones(values.shape, bool), scaler)

    @classmethod
    def stacked(cls, panel: Panel, stations: tuple[str, ...], state: FittedState) -> "Layout":
        """Like `alike`, but series that differ greatly get their own units, near any fitted for their station."""
        layout = cls.alike(panel, state)
        if (units := _units_of_series(layout.matrix.values, panel, stations, state)) is None:
            return layout
        layout = replace(layout, _own_units=(*units, panel.series_of_row))
        plain = PowerScaler.identity(len(layout.features))
        return replace(layout, matrix=replace(layout.matrix, values=layout.scale(panel.values), scaler=plain))

    def to_matrix(self, cells: np.ndarray, empty: object = np.nan) -> np.ndarray:
        """From the panel's rows and features to the matrix's columns and rows, with no change of units."""
        return self._placement.to_matrix(cells, empty) if self._placement else np.ascontiguousarray(cells.T)

    def to_panel(self, grid: np.ndarray, empty: object = np.nan) -> np.ndarray:
        return self._placement.to_panel(grid, empty) if self._placement else grid.T

    def scale(self, cells: Cells) -> Grid:
        """Like `to_matrix`, and into standard units."""
        level, scale = self._units_at(np.s_[:, :])
        return np.ascontiguousarray((self.scaler.scale(self.to_matrix(cells)) - level) / scale)

    def unscale(self, grid: Grid) -> Cells:
        level, scale = self._units_at(np.s_[:, :])
        return self.to_panel(self.scaler.unscale(grid * scale + level))

    def scale_at(self, values: PerCell, cells: MatrixCells) -> PerCell:
        """Into standard units, for values that stand at these cells of the matrix."""
        level, scale = self._units_at(cells)
        return (self.scaler.take(cells[0]).scale(values[:, None])[:, 0] - level) / scale

    def unscale_at(self, standard: PerCell, cells: MatrixCells) -> PerCell:
        level, scale = self._units_at(cells)
        return self.scaler.take(cells[0]).unscale((standard * scale + level)[:, None])[:, 0]

    def _units_at(self, cells: tuple[Any, ...]) -> tuple[Any, Any]:
        if self._own_units is None:
            return 0, 1
        (level, scale, series), (columns, rows) = self._own_units, cells
        return level[columns, series[rows]], scale[columns, series[rows]]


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
    own_level, own_scale = np.zeros((2, len(counts), 1), bool)
    usual_scale = np.ones((len(counts), 1))
    for feature, compared in enumerate((counts >= _FEWEST_VALUES_TO_COMPARE) & (deviations > 0)):
        if compared.sum() >= 2:
            usual_scale[feature] = np.median(deviations[feature, compared])
            own_scale[feature] = np.log(deviations[feature, compared]).std() > _DIFFERENT_SCALES
            levels_differ = means[feature, compared].std() > _DIFFERENT_LEVELS * usual_scale[feature, 0]
            own_level[feature] = own_scale[feature, 0] or levels_differ
    return own_level, own_scale, usual_scale


def _units_of_series(
    values: Grid, panel: Panel, stations: tuple[str, ...], state: FittedState
) -> tuple[PerSeries, PerSeries] | None:
    """Each series' level and scale; None if all can share the same."""
    now, station = _Moments.of(values, panel), panel.places_among(stations)
    own_level, own_scale, usual_scale, *fitted = state.get_or_fit("levels", lambda: (*_compare_series(now), *now))
    # The moments may have been fitted on only some of the stations.
    places = {number: place for place, number in enumerate(*state.get_or_fit("stations", lambda: (station,)))}
    if not own_level.any():
        return None
    place = np.array([places.get(number, -1) if panel.timed and number >= 0 else -1 for number in station])
    prior = _Moments(*(part[:, place] for part in fitted))
    prior_count = np.minimum(prior.counts, _PRIOR_VALUES) * (place >= 0)
    level = (now.counts * now.means + prior_count * prior.means) / np.maximum(now.counts + prior_count, 1)
    freedom, prior_freedom = np.maximum(now.counts - 1, 0), np.maximum(prior_count - 1, 0)
    squares = freedom * now.deviations**2 + prior_freedom * prior.deviations**2 + usual_scale**2
    scale = np.where(own_scale, np.sqrt(squares / (freedom + prior_freedom + 1)), usual_scale)
    # A series with no value could lie anywhere among the others.
    scale = np.where(own_level & (now.counts + prior_count > 0), scale, 1)
    return np.where(own_level, level, 0).astype(np.float32), scale.astype(np.float32)
