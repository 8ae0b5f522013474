"""What the features need to know of a column as a whole: its spectra, its usual errors and its distribution."""

import numpy as np
from jaxtyping import Float

from procti_jax.filler.core.fitted_state import Arrays, FittedState
from procti_jax.filler.core.matrix import Rows
from procti_jax.filler.methods.mixer.base_estimates import BaseEstimates
from procti_jax.filler.methods.mixer.candidates import Candidates, PerEstimate
from procti_jax.filler.methods.mixer.estimators import spectrum
from procti_jax.filler.methods.mixer.inputs import PassInputs

# The estimates whose residuals are kriged, and whose volatility gets a closer look.
KRIGED = ("mean", "changes", "slow changes", "ferns")
# The one that is usually best, whose errors stand for the column's.
_TYPICAL = "ferns"
_WITH_BIAS = ("levels", "changes", "slow changes", "exact sum", "backup", "neighbours", "splines", "ferns")

_BINS = 12
# Each bin also holds this many imagined errors of the usual size.
_BIN_PRIOR_CELLS = 4
_BIN_FLOOR = 0.02
_SCALE_FLOOR = 1e-3
# These bring a descriptor's usual value near zero.
_USUAL_VALUE_COUNT = 2.5
_USUAL_VISIBLE_SHARE = 1.5
_MOST_COLUMNS_TOLD_APART = 32
_TINY = 1e-6


class ColumnStatistics:
    """Statistics of one column in one pass. `spacing` is the usual distance between its visible cells."""

    def __init__(
        self,
        inputs: PassInputs,
        column: int,
        estimates: BaseEstimates,
        candidates: Candidates,
        spacing: np.float32,
        state: FittedState,
    ) -> None:
        matrix, seen, residuals = inputs.fixed.matrix, candidates.visible_rows, candidates.residuals
        known, (typical, mean) = matrix.values[column, seen], estimates.places([_TYPICAL, "mean"])
        # The size of each residual's change from the visible cell before.
        changes = np.abs(np.diff(residuals, axis=0, prepend=residuals[1:2] if len(residuals) > 1 else residuals))
        # The residuals of the KRIGED estimates, with the previous pass's fill in the gaps.
        filled: Float[np.ndarray, "kriged row"] = inputs.previous[column] - estimates.values[estimates.places(KRIGED)]
        # What the size of an error may depend on: the estimated level, and the time of day.
        self._binned_by = estimates.values[typical], matrix.ticks % (inputs.fixed.cycles.short or 1)

        def fit_scales() -> Arrays:
            usual_volatility = estimates.covariate_volatility.mean() + _SCALE_FLOOR
            return changes.mean(axis=0) + _SCALE_FLOOR, usual_volatility, np.array([known.min(), known.max()])

        def fit_bins() -> Arrays:
            sizes = changes[:, typical], np.abs(residuals[:, typical])
            edges, size_by_bin = zip(*(_sizes_by_bin(signal[seen], sizes) for signal in self._binned_by), strict=True)
            return np.array(edges, np.float32), np.array(size_by_bin, np.float32)

        def describe() -> Arrays:
            in_the_networks_order = {
                "value count": np.log(len(known)) / 3 - _USUAL_VALUE_COUNT,
                "visible share": 2 * len(known) / len(matrix.ticks) - _USUAL_VISIBLE_SHARE,
                "spacing": np.log(spacing),
                "shares at the extremes": [2 * (known == end).mean() for end in (known.min(), known.max())],
                "skewness": np.tanh(((known - known.mean()) ** 3).mean() / 3),
                "share of repeats": 2 * (changes[:, mean] == 0).mean(),
                "lightness of tails": 3 * np.median(changes[:, typical]) / (changes[:, typical].mean() + _TINY) - 2,
                "column count": np.log(min(len(matrix.values), _MOST_COLUMNS_TOLD_APART)) / 2 - 1,
                "several series": len(matrix.lengths) > 1,
                "has cycle": np.array(inputs.fixed.cycles) > 0,
                "power transform": 1 - matrix.scaler.power[column, 0],
                "first pass": inputs.is_first,
                "in-sample bias": 2 * np.sqrt(estimates.in_sample_bias[estimates.places(_WITH_BIAS)]),
                **spectrum.describe(self.log_spectra),
            }
            return (np.hstack(list(in_the_networks_order.values()), dtype=np.float32),)

        (self.residual_means,) = state.get_or_fit("centres", lambda: (filled.mean(axis=1, keepdims=True),))
        self.centred_residuals = filled - self.residual_means
        (self.log_spectra,) = state.get_or_fit("spectra", lambda: (spectrum.estimate(self.centred_residuals),))
        usual_changes, self.usual_covariate_volatility, self.value_range = state.get_or_fit("scales", fit_scales)
        self.relative_changes: PerEstimate = changes / usual_changes
        self._bin_edges, self._size_by_bin = state.get_or_fit("bins", fit_bins)
        (self.descriptors,) = state.get_or_fit("character", describe)

    def error_sizes(self, rows: Rows) -> Float[np.ndarray, "cell 4"]:
        """In these rows' bins: the log size of the residuals' changes, and of the residuals, over their usual size."""
        tables = zip(self._size_by_bin, self._bin_edges, self._binned_by, strict=True)
        return np.concatenate([sizes[:, np.searchsorted(edges, signal[rows])] for sizes, edges, signal in tables]).T


def _sizes_by_bin(signal: np.ndarray, sizes: tuple[np.ndarray, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The edges of equally full bins of the signal, and the log of each size in each bin over its mean."""
    edges = np.sort(signal)[np.arange(1, _BINS) * len(signal) // _BINS]
    bins = np.searchsorted(edges, signal)
    counts = np.bincount(bins, minlength=_BINS) + _BIN_PRIOR_CELLS
    totals = [np.bincount(bins, size / (size.mean() + _TINY), _BINS) + _BIN_PRIOR_CELLS for size in sizes]
    return edges, [np.log(total / counts + _BIN_FLOOR) for total in totals]
