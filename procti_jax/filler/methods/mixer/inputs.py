"""The inputs that all of a matrix's columns share: seasonal profiles, covariates and the multivariate fills."""

from functools import partial

import numpy as np
from jaxtyping import Float

from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import Arrays, FittedState
from procti_jax.filler.core.matrix import Matrix
from procti_jax.filler.core.power_scaling import Grid
from procti_jax.filler.methods.mixer.estimators import covariates, multivariate, seasonal
from procti_jax.filler.methods.mixer.estimators.covariates import Covariates
from procti_jax.filler.methods.mixer.estimators.multivariate import Autoregression, RowModel
from procti_jax.filler.methods.mixer.estimators.seasonal import Profiles, Seasons

# The name of each pass's autoregression in the fitted state.
AUTOREGRESSION = "joint"

# A column is seasonal if taking its profile out makes its changes over this many rows smaller.
_SEASONALITY_LAG = 4
# The first fill is pure interpolation within this many rows of a visible cell, and then fades over this many more.
_INTERPOLATED_ROWS = 3
_FADING_ROWS = 12
# The row model gets full weight where it leaves a quarter of the variance, and none at three quarters.
_ROW_WEIGHT_AT_NO_VARIANCE = 1.5
_ROW_WEIGHT_SLOPE = 2
# The row model is refitted once for each thirtieth of the cells that is this remote from any visible cell.
_REMOTE = 0.9
_REFITS_PER_SHARE = 30
_MOST_REFITS = 6
# How far a pass moves its starting fill towards the autoregression's, and the largest difference that counts.
_SMOOTHING_IN_FIRST_PASS = 0.6
_SMOOTHING_IN_LATER_PASSES = 0.2
_LARGEST_SMOOTHING = 3
_LAGS = (1, -1, 2, -2)
_ROWS_IN_MEANS = (8, 48)


class MatrixInputs:
    """All that depends on the visible cells alone, and so serves every pass. Whatever `state` lacks is fitted."""

    def __init__(self, matrix: Matrix, calendar: Cycles, state: FittedState, *, is_large: bool = False) -> None:
        """The estimators of a part of a large table learn from fewer rows, to save time."""
        self.matrix, self.is_large, self.interpolated = matrix, is_large, matrix.interpolate(matrix.values)
        usable = partial(seasonal.usable_cycles, calendar, matrix, self.interpolated)
        self.cycles = Cycles(*state.get_or_fit("cycles", lambda: (np.array(usable(), float),))[0])
        self.harmonics: Float[np.ndarray, "harmonic row"] = self.cycles.harmonics(matrix.ticks)
        self.seasons = Seasons(matrix, self.cycles, state)
        self.profiles = self.seasons.profiles(self.interpolated)
        choose = partial(covariates.choose, matrix, self.profiles.long.values)
        self.covariates = Covariates(*state.get_or_fit("relatives", choose))

    def first_fill(self, state: FittedState) -> Grid:
        """Where the first pass starts: seasonal interpolation near a visible cell, and the row model far from one."""
        matrix = self.matrix
        season = (self.profiles.far.values + self.profiles.long.values) / 2

        def roughness(signal: Grid) -> np.ndarray:
            return np.nansum(np.abs(signal - matrix.lagged(signal, _SEASONALITY_LAG)), axis=1, keepdims=True)

        adjusted = matrix.values - season
        (is_seasonal,) = state.get_or_fit("seasonal", lambda: (roughness(adjusted) < roughness(matrix.values),))
        fill = np.where(is_seasonal, season + matrix.interpolate(adjusted), self.interpolated)
        remoteness = 1 - np.exp(-np.maximum(np.minimum(*matrix.distances) - _INTERPOLATED_ROWS, 0) / _FADING_ROWS)

        def blended_with(model: RowModel) -> Grid:
            by_row, variance_left = model.predict(matrix)
            weight = remoteness * np.clip(_ROW_WEIGHT_AT_NO_VARIANCE - _ROW_WEIGHT_SLOPE * variance_left, 0, 1)
            return np.where(matrix.visible, matrix.values, fill + weight * (by_row - fill))

        def fit_row_model() -> Arrays:
            # Straight lines across long gaps hide how closely the columns agree, so more of them take more refits.
            model = RowModel.fit(matrix, fill)
            for _ in range(min(int(_REFITS_PER_SHARE * (remoteness > _REMOTE).mean()), _MOST_REFITS)):
                model = RowModel.fit(matrix, blended_with(model))
            return model

        return blended_with(RowModel(*state.get_or_fit("row", fit_row_model)))


class PassInputs:
    """All that one pass derives from the `previous` one's fill. Whatever `state` lacks is fitted on that."""

    def __init__(self, fixed: MatrixInputs, previous: Grid, state: FittedState, *, is_first: bool) -> None:
        self.fixed, self.previous, self.is_first, matrix = fixed, previous, is_first, fixed.matrix
        self.profiles = fixed.profiles if is_first else fixed.seasons.profiles(previous)
        clock = np.concatenate([fixed.harmonics, np.ones((1, len(matrix.ticks)), np.float32)])
        known = matrix, previous, _levels_and_changes(matrix, self.profiles), clock
        autoregression = Autoregression(*state.get_or_fit(AUTOREGRESSION, partial(Autoregression.fit, *known)))
        # Two fills of all columns at once, and how much each has to go on at each cell.
        self.by_autoregression: Grid = autoregression.smooth(*known)
        self.precision_left: Grid = multivariate.precision_left(autoregression.noise_precision, ~matrix.visible)
        del known
        row_model = RowModel(*state.get_or_fit("row", lambda: RowModel.fit(matrix, previous)))
        self.by_row, self.row_variance_left = row_model.predict(matrix)

        # What the regressions read: a fill, its plain z-scores, its neighbours in time and its recent means.
        smoothing = _SMOOTHING_IN_FIRST_PASS if is_first else _SMOOTHING_IN_LATER_PASSES
        fill = previous + smoothing * np.clip(
            self.by_autoregression - previous, -_LARGEST_SMOOTHING, _LARGEST_SMOOTHING
        )
        self.fill, self.z_scores = fill, matrix.scaler.to_z_scores(fill)
        self.lagged: dict[int, Grid] = {steps: matrix.lagged(fill, steps) for steps in _LAGS}
        self.short_mean, self.long_mean = (matrix.moving_mean(fill, rows - 1, 0) for rows in _ROWS_IN_MEANS)
        (self.components,) = state.get_or_fit("components", lambda: (covariates.principal_components(fill),))
        self.component_scores: Float[np.ndarray, "component row"] = self.components @ fill


def _levels_and_changes(matrix: Matrix, profiles: Profiles) -> Float[np.ndarray, "column season row"]:
    levels = [profiles.near.values, profiles.far.values, profiles.long.values]
    return np.stack([*levels, *(level - matrix.lagged(level, 1) for level in levels)], axis=1)
