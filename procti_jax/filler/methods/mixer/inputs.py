"""The inputs that all of a matrix's columns share: seasonal profiles, covariates and the multivariate fills."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import Arrays, FittedState
from procti_jax.filler.core.matrix import Grid, Matrix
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
_SHORT_MEAN_ROWS = 8
_LONG_MEAN_ROWS = 48


class MatrixInputs(NamedTuple):
    """All that depends on the visible cells alone, and so serves every pass."""

    matrix: Matrix
    cycles: Cycles
    harmonics: Float[np.ndarray, "harmonic row"]
    interpolated: Grid
    seasons: Seasons
    profiles: Profiles
    covariates: Covariates
    # Whether this is part of a large table, whose estimators learn from fewer rows to save time.
    is_large: bool

    @classmethod
    def fit(cls, matrix: Matrix, calendar: Cycles, state: FittedState, *, is_large: bool = False) -> "MatrixInputs":
        """Compute the inputs. Whatever `state` lacks is fitted on this matrix."""
        interpolated = matrix.interpolate(matrix.values)
        (lengths,) = state.get_or_fit(
            "cycles", lambda: (np.array(seasonal.usable_cycles(calendar, matrix, interpolated), float),)
        )
        cycles = Cycles(*lengths)
        seasons = Seasons(matrix, cycles, state)
        profiles = seasons.profiles(interpolated)
        chosen = Covariates(*state.get_or_fit("relatives", lambda: covariates.choose(matrix, profiles.long.values)))
        return cls(matrix, cycles, cycles.harmonics(matrix.ticks), interpolated, seasons, profiles, chosen, is_large)

    def first_fill(self, state: FittedState) -> Grid:
        """Where the first pass starts: seasonal interpolation near a visible cell, and the row model far from one."""
        matrix = self.matrix
        season = (self.profiles.far.values + self.profiles.long.values) / 2

        def roughness(signal: Grid) -> np.ndarray:
            return np.nansum(np.abs(signal - matrix.lagged(signal, _SEASONALITY_LAG)), axis=1, keepdims=True)

        (is_seasonal,) = state.get_or_fit(
            "seasonal", lambda: (roughness(matrix.values - season) < roughness(matrix.values),)
        )
        fill = np.where(is_seasonal, season + matrix.interpolate(matrix.values - season), self.interpolated)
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


class PassInputs(NamedTuple):
    """All that one pass derives from the fill of the pass before it."""

    fixed: MatrixInputs
    is_first: bool
    profiles: Profiles
    previous: Grid
    # The fills of the autoregression and of the row model.
    by_autoregression: Grid
    by_row: Grid
    # How much each of those two has to go on at each cell.
    precision_left: Grid
    row_variance_left: Grid
    # What the regressions read: a fill, its plain z-scores, its neighbours in time and its recent means.
    fill: Grid
    z_scores: Grid
    lagged: dict[int, Grid]
    short_mean: Grid
    long_mean: Grid
    components: Float[np.ndarray, "component column"]
    component_scores: Float[np.ndarray, "component row"]

    @classmethod
    def fit(cls, fixed: MatrixInputs, previous: Grid, state: FittedState, *, is_first: bool) -> "PassInputs":
        """Compute the inputs from the fill `previous`. Whatever `state` lacks is fitted on it."""
        matrix = fixed.matrix
        profiles = fixed.profiles if is_first else fixed.seasons.profiles(previous)
        seasons = _levels_and_changes(matrix, profiles)
        clock = np.concatenate([fixed.harmonics, np.ones((1, len(matrix.ticks)), np.float32)])
        autoregression = Autoregression(
            *state.get_or_fit(AUTOREGRESSION, lambda: Autoregression.fit(matrix, previous, seasons, clock))
        )
        smoothed = autoregression.smooth(matrix, previous, seasons, clock)
        del seasons
        row_model = RowModel(*state.get_or_fit("row", lambda: RowModel.fit(matrix, previous)))
        by_row, row_variance_left = row_model.predict(matrix)

        smoothing = _SMOOTHING_IN_FIRST_PASS if is_first else _SMOOTHING_IN_LATER_PASSES
        fill = previous + smoothing * np.clip(smoothed - previous, -_LARGEST_SMOOTHING, _LARGEST_SMOOTHING)
        (components,) = state.get_or_fit("components", lambda: (covariates.principal_components(fill),))
        return cls(
            fixed=fixed,
            is_first=is_first,
            profiles=profiles,
            previous=previous,
            by_autoregression=smoothed,
            by_row=by_row,
            precision_left=multivariate.precision_left(autoregression.noise_precision, ~matrix.visible),
            row_variance_left=row_variance_left,
            fill=fill,
            z_scores=matrix.scaler.to_z_scores(fill),
            lagged={steps: matrix.lagged(fill, steps) for steps in _LAGS},
            short_mean=matrix.moving_mean(fill, _SHORT_MEAN_ROWS - 1, 0),
            long_mean=matrix.moving_mean(fill, _LONG_MEAN_ROWS - 1, 0),
            components=components,
            component_scores=components @ fill,
        )


def _levels_and_changes(matrix: Matrix, profiles: Profiles) -> Float[np.ndarray, "column season row"]:
    levels = [profiles.near.values, profiles.far.values, profiles.long.values]
    return np.stack([*levels, *(level - matrix.lagged(level, 1) for level in levels)], axis=1)
