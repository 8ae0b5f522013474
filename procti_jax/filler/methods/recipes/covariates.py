"""Inputs from beyond any window, which so tell nothing of its hidden cells: other weeks and other series."""

import numpy as np

from procti_jax.data.series import Series
from procti_jax.filler.core.fitted_state import Arrays, FittedState
from procti_jax.filler.core.layouts import Layout
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.methods.mixer import unmeasured
from procti_jax.filler.methods.mixer.estimators import seasonal
from procti_jax.filler.methods.recipes.training import LONGEST_WINDOW

# A cycle gives a covariate if it is longer than a window, and if the longest series repeats it this often.
_REPEATS_NEEDED = 2.5
_PROFILE_BANDWIDTH = 4


def with_covariates(panel: Panel, state: FittedState) -> Series:
    """The panel's series, with the calendar, a seasonal profile and the other series' mean beside them."""
    state = state.scoped("guides")
    matrix = Layout.stacked(panel, (), state).matrix

    def choose() -> Arrays:
        longest = panel.lengths.max() / _REPEATS_NEEDED
        lengths = [length for length in panel.cycles if LONGEST_WINDOW <= length <= longest]
        return (np.array([lengths[0] if lengths else 0, panel.timed and len(panel.names) > 1]),)

    cycle, has_other_series = state.get_or_fit("kinds", choose)[0]
    covariates = [panel.cycles.harmonics(panel.ticks).T]
    if cycle:
        season = seasonal.Season(matrix, cycle, [_PROFILE_BANDWIDTH], state)
        (profile,) = season.profiles(matrix.interpolate(matrix.values))
        covariates.append(profile.values.T)
    if has_other_series:
        covariates.append(np.nan_to_num(unmeasured.mean_of_others(panel, matrix.values.T)))
    return Series(panel.values, panel.lengths, covariates=np.concatenate(covariates, axis=1, dtype=np.float32))
