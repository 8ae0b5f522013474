"""What the features need to know of a column as a whole: its spectra, its usual errors and its distribution."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import Arrays, FittedState
from procti_jax.filler.core.matrix import Column, Rows
from procti_jax.filler.methods.mixer.base_estimates import BaseEstimates
from procti_jax.filler.methods.mixer.candidates import Candidates, PerEstimate
from procti_jax.filler.methods.mixer.estimators import spectrum
from procti_jax.filler.methods.mixer.inputs import PassInputs

# The estimates whose residuals are kriged, and whose volatility gets a closer look.
KRIGED = ("mean", "changes", "slow changes", "ferns")
# The one that is usually best, whose errors stand for the column's.
_TYPICAL = "ferns"
_WITH_BIAS = ("levels", "changes", "slow changes", "exact sum", "backup", "neighbours", "splines", "ferns")
# The features that describe a column, and how many numbers each has, in the order in which the network reads them.
DESCRIPTORS = {
    "value count": 1,
    "visible share": 1,
    "spacing": 1,
    "share at minimum": 1,
    "share at maximum": 1,
    "skewness": 1,
    "share of repeats": 1,
    "lightness of tails": 1,
    "column count": 1,
    "several series": 1,
    "has cycle": len(Cycles._fields),
    "power transform": 1,
    "first pass": 1,
    "in-sample bias": len(_WITH_BIAS),
    "gain from kriging": len(KRIGED),
    "spectral slope": len(KRIGED),
    "spectral peaks": len(KRIGED),
}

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


class ColumnStatistics(NamedTuple):
    """Statistics of one column in one pass. The first three are of the matrix at hand, and the rest are fitted."""

    # The size of each residual's change from the visible cell before.
    residual_changes: PerEstimate
    # The residuals of the KRIGED estimates, with the previous pass's fill in the gaps.
    filled_residuals: Float[np.ndarray, "kriged row"]
    # What the size of an error may depend on: the estimated level, and the time of day.
    binned_by: tuple[Column, Column]
    residual_means: Float[np.ndarray, "kriged 1"]
    log_spectra: spectrum.LogSpectra
    usual_residual_changes: Float[np.ndarray, " estimate"]
    usual_covariate_volatility: np.float32
    value_range: Float[np.ndarray, " 2"]
    bin_edges: Float[np.ndarray, "2 edge"]
    # For each of `binned_by`, the log size of the residuals' changes, and of the residuals, over their usual size.
    size_by_bin: Float[np.ndarray, "2 2 bin"]
    descriptors: Float[np.ndarray, " descriptor"]

    @classmethod
    def fit(
        cls,
        inputs: PassInputs,
        column: int,
        estimates: BaseEstimates,
        candidates: Candidates,
        spacing: np.float32,
        state: FittedState,
    ) -> "ColumnStatistics":
        """Whatever `state` lacks is fitted on this matrix. `spacing` is the usual distance between visible cells."""
        matrix = inputs.fixed.matrix
        seen = candidates.visible_rows
        known = matrix.values[column, seen]
        residuals = candidates.residuals
        changes = np.abs(np.diff(residuals, axis=0, prepend=residuals[1:2] if len(residuals) > 1 else residuals))
        filled = inputs.previous[column] - estimates.values[estimates.places(KRIGED)]
        typical, mean = estimates.places([_TYPICAL, "mean"])
        binned_by = estimates.values[typical], matrix.ticks % (inputs.fixed.cycles.short or 1)

        def fit_scales() -> Arrays:
            usual_volatility = estimates.covariate_volatility.mean() + _SCALE_FLOOR
            return changes.mean(axis=0) + _SCALE_FLOOR, usual_volatility, np.array([known.min(), known.max()])

        def fit_bins() -> Arrays:
            sizes = changes[:, typical], np.abs(residuals[:, typical])
            edges, size_by_bin = zip(*(_sizes_by_bin(signal[seen], sizes) for signal in binned_by), strict=True)
            return np.array(edges, np.float32), np.array(size_by_bin, np.float32)

        def describe() -> Arrays:
            typical_changes = changes[:, typical]
            named = {
                **_describe_values(known, len(matrix.ticks)),
                "spacing": np.log(spacing),
                "share of repeats": 2 * (changes[:, mean] == 0).mean(),
                "lightness of tails": 3 * np.median(typical_changes) / (typical_changes.mean() + _TINY) - 2,
                "column count": np.log(min(len(matrix.values), _MOST_COLUMNS_TOLD_APART)) / 2 - 1,
                "several series": len(matrix.lengths) > 1,
                "has cycle": np.array(inputs.fixed.cycles) > 0,
                "power transform": 1 - matrix.scaler.power[column, 0],
                "first pass": inputs.is_first,
                "in-sample bias": 2 * np.sqrt(estimates.in_sample_bias[estimates.places(_WITH_BIAS)]),
                **spectrum.describe(log_spectra),
            }
            groups = [np.reshape(named[name], width) for name, width in DESCRIPTORS.items()]
            return (np.concatenate(groups, dtype=np.float32),)

        (means,) = state.get_or_fit("centres", lambda: (filled.mean(axis=1, keepdims=True),))
        (log_spectra,) = state.get_or_fit("spectra", lambda: (spectrum.estimate(filled - means),))
        usual_changes, usual_volatility, value_range = state.get_or_fit("scales", fit_scales)
        bin_edges, size_by_bin = state.get_or_fit("bins", fit_bins)
        (descriptors,) = state.get_or_fit("character", describe)
        return cls(
            residual_changes=changes,
            filled_residuals=filled,
            binned_by=binned_by,
            residual_means=means,
            log_spectra=log_spectra,
            usual_residual_changes=usual_changes,
            usual_covariate_volatility=usual_volatility,
            value_range=value_range,
            bin_edges=bin_edges,
            size_by_bin=size_by_bin,
            descriptors=descriptors,
        )

    def error_sizes(self, rows: Rows) -> Float[np.ndarray, "cell 4"]:
        """The entries of `size_by_bin` for the bins that these rows fall in."""
        tables = zip(self.size_by_bin, self.bin_edges, self.binned_by, strict=True)
        return np.concatenate([sizes[:, np.searchsorted(edges, signal[rows])] for sizes, edges, signal in tables]).T


def _sizes_by_bin(signal: np.ndarray, sizes: tuple[np.ndarray, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The edges of equally full bins of the signal, and the log of each size in each bin over its mean."""
    edges = np.sort(signal)[np.arange(1, _BINS) * len(signal) // _BINS]
    bins = np.searchsorted(edges, signal)
    counts = np.bincount(bins, minlength=_BINS) + _BIN_PRIOR_CELLS
    totals = [np.bincount(bins, size / (size.mean() + _TINY), _BINS) + _BIN_PRIOR_CELLS for size in sizes]
    return edges, [np.log(total / counts + _BIN_FLOOR) for total in totals]


def _describe_values(known: np.ndarray, rows: int) -> dict[str, float]:
    return {
        "value count": np.log(len(known)) / 3 - _USUAL_VALUE_COUNT,
        "visible share": 2 * len(known) / rows - _USUAL_VISIBLE_SHARE,
        "share at minimum": 2 * (known == known.min()).mean(),
        "share at maximum": 2 * (known == known.max()).mean(),
        "skewness": np.tanh(((known - known.mean()) ** 3).mean() / 3),
    }
