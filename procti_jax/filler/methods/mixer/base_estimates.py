"""One column's base estimates at every row. None reads the cell itself, so its error is known at the visible cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from procti_jax.filler.core.fitted_state import BANK, FittedState
from procti_jax.filler.core.matrix import Column, Rows
from procti_jax.filler.methods.mixer.estimators import nonlinear, ridge
from procti_jax.filler.methods.mixer.estimators.nonlinear import TrainingRows
from procti_jax.filler.methods.mixer.estimators.ridge import Inputs, Ridge, RidgeEstimate
from procti_jax.filler.methods.mixer.inputs import PassInputs

# In the order in which the network reads them.
NAMES = (
    *("mean", "near profile", "far profile", "long profile"),
    *("levels", "changes", "slow changes", "exact sum", "backup"),
    *("neighbours", "splines", "ferns", "local"),
)
# The first pass skips the costly estimators, and this one takes their places.
_SUBSTITUTE = "levels"

# A regression is fitted on this many rows, or on more while the matrix then has no more than this many cells.
_ROWS_FITTED = 9000
_CELLS_FITTED = 110_000
_FIRST_PASS_THINNING = 3
_FEWEST_NEIGHBOURS = 60
# The most rows in each fold of the nearest neighbours' bank.
_BANK_SIZE = 128
# In a large table, these two take the place of _ROWS_FITTED and _BANK_SIZE.
_ROWS_FITTED_IF_LARGE = 6000
_BANK_SIZE_IF_LARGE = 32
# How many of the closest covariates give each kind of input.
_LEADING = 6
_WITH_MEANS_AND_PROFILES = 4
_WITH_SPLINES = 3
_WITH_INTERACTIONS = 4
_IN_LOCAL_REGRESSION = 5
_MAIN = 2
# The lags, in visible cells, of the regressions on changes. A lag is cut down in a column with few values.
_SLOW_LAG = 8
_BACKUP_LAG = 24
_VALUES_PER_LAG = 20
_EXACT_PENALTIES = (1e-6, 1e-3, 0.1)

# A covariate's filled cell was estimated partly from this column, and would seem to predict it. So a row's sample
# weight grows with how many of its covariates are visible, each counting this much less than the one before.
_VISIBILITY_DECAY = 0.6
LEAST_SAMPLE_WEIGHT = 0.05
_LEAST_NONLINEAR_WEIGHT = 0.03
_WEIGHT_OF_MINOR_COVARIATES = 0.2
# A covariate's importance is its size in the regressions, plus a prior that falls with its rank by correlation.
_PRIOR_IMPORTANCE = 0.2
_PRIOR_IMPORTANCE_DECAY = 0.7
_RANK_WEIGHTS = 0.8 ** np.arange(_LEADING, dtype=np.float32)
# Weights in the distance to a nearest neighbour. A covariate that is itself filled says little about which rows match.
_METRIC_OF_FILLED_COVARIATES = 0.1
_LEAST_METRIC_OF_REGRESSION = 0.1
_METRIC_OF_PROFILES = 0.2
_METRIC_OF_HARMONICS = 0.04
_WITH_DEPARTURES = 3
# The local regression is fitted on other blocks, which undoes some of the ferns' in-sample bias.
_BIAS_LEFT_BY_LOCAL_REGRESSION = 0.7
_TINY = 1e-6


class BaseEstimates(NamedTuple):
    """The estimates that were made for one column, and what the features need to know about them."""

    names: tuple[str, ...]
    values: Float[np.ndarray, "estimate row"]
    in_sample_bias: Float[np.ndarray, " estimate"]
    # At each row, the visible share of what the regression on levels reads, and then of that on changes.
    support: Float[np.ndarray, "2 row"]
    # How much the covariates change at each row, by their weight in the regression on changes.
    covariate_volatility: Column

    def places(self, names: Sequence[str] = NAMES) -> Int[np.ndarray, " name"]:
        """Where in `values` each of these estimates is, or its substitute if it was not made."""
        return np.array([self.names.index(name if name in self.names else _SUBSTITUTE) for name in names])


@dataclass
class _Design:
    inputs: Inputs
    target: Column

    @cached_property
    def cases(self) -> ridge.Cases:
        return ridge.as_cases(self.inputs, self.target)


class Estimators:
    """Makes one column's base estimates. The estimators that `state` lacks are fitted first."""

    def __init__(self, inputs: PassInputs, column: int, state: FittedState) -> None:
        self._inputs, self._column, self._state, self._matrix = inputs, column, state, inputs.fixed.matrix
        self._target, self._seen = self._matrix.values[column], np.flatnonzero(self._matrix.visible[column])
        self._fitted_rows = self._thinned(self._seen)
        self._closest = inputs.fixed.covariates.closest[column]
        self._closest_visible = self._matrix.visible[self._closest].astype(np.float32)
        visible_share = self._visible_share(_VISIBILITY_DECAY ** np.arange(len(self._closest)))
        self._sample_weights = LEAST_SAMPLE_WEIGHT + visible_share**2

    def estimate(self) -> BaseEstimates:
        inputs = self._inputs
        design = self._design(self._closest, with_components=True)
        on_levels = self._fit_levels("levels", design)
        on_changes = self._fit_changes("changes", design, lag=1)
        backups = inputs.fixed.covariates.backup[self._column]
        backup_design = self._design(backups[backups >= 0], with_components=False)
        made = {
            "mean": RidgeEstimate(np.zeros_like(self._target)),
            "near profile": RidgeEstimate(inputs.profiles.near.values[self._column]),
            "far profile": RidgeEstimate(inputs.profiles.far.values[self._column]),
            "long profile": RidgeEstimate(inputs.profiles.long.values[self._column]),
            "levels": on_levels.predict(design.inputs),
            "changes": on_changes.predict(design.inputs),
            "backup": self._fit_changes("apart", backup_design, _BACKUP_LAG).predict(backup_design.inputs),
        }
        count = len(self._closest)
        size_in_levels, size_in_changes = np.abs(on_levels.weights[:count]), np.abs(on_changes.weights[:count])

        # The first pass only gives the second better covariates to read, which the plain regressions do well enough.
        if not inputs.is_first:
            made["slow changes"] = self._fit_changes("slow changes", design, _SLOW_LAG).predict(design.inputs)
            made["exact sum"] = self._exact_sum()
            prior = _PRIOR_IMPORTANCE * _PRIOR_IMPORTANCE_DECAY ** np.arange(count)
            importance = size_in_levels + size_in_changes + prior
            ranked = self._closest[np.argsort(-importance, kind="stable")[:_LEADING]]
            made |= self._nonlinear(made["levels"], made["slow changes"].values, ranked)

        names = tuple(name for name in NAMES if name in made)
        covariate_changes = np.abs(inputs.lagged[-1][self._closest] - inputs.lagged[1][self._closest])
        return BaseEstimates(
            names=names,
            values=np.array([made[name].values for name in names], np.float32),
            in_sample_bias=np.array([made[name].in_sample_bias for name in names], np.float32),
            support=np.array([self._visible_share(size_in_levels), self._visible_share(size_in_changes)]),
            covariate_volatility=size_in_changes @ covariate_changes,
        )

    def _visible_share(self, importance: Float[np.ndarray, " covariate"]) -> Column:
        visible = importance.astype(np.float32) @ self._closest_visible
        return (visible + _TINY) / np.float32(importance.sum() + _TINY)

    def _thinned(self, rows: Rows) -> Rows:
        usual = _ROWS_FITTED_IF_LARGE if self._inputs.fixed.is_large else _ROWS_FITTED
        most = max(usual, _CELLS_FITTED // len(self._matrix.values))
        most //= _FIRST_PASS_THINNING if self._inputs.is_first else 1
        return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]

    def _profiles(self, *names: str) -> Inputs:
        return np.array([getattr(self._inputs.profiles, name).values[self._column] for name in names])

    def _design(self, covariates: Int[np.ndarray, " covariate"], *, with_components: bool) -> _Design:
        """The covariates come first, so that their weights can be read off a fitted regression."""
        inputs = self._inputs
        leading = covariates[:_WITH_MEANS_AND_PROFILES]
        of_covariates = [(inputs.fill, covariates)]
        of_covariates += [(fill, covariates[: _LEADING // abs(steps)]) for steps, fill in inputs.lagged.items()]
        smooth = inputs.short_mean, inputs.long_mean, inputs.profiles.near.values, inputs.profiles.long.values
        of_covariates += [(grid, leading) for grid in smooth]
        # Single rows are views, so each is copied only once.
        rows = [grid[column] for grid, columns in of_covariates for column in columns.tolist()]
        if with_components:
            own_contribution = inputs.components[:, self._column, None] * inputs.fill[self._column]
            rows += list(inputs.component_scores - own_contribution)
        rows += list(self._profiles("near", "far", "long", "year"))
        rows += list(self._matrix.lagged(self._profiles("far", "long"), 1))
        return _Design(np.array([*rows, *inputs.fixed.harmonics]), self._target)

    def _fit_levels(self, key: str, design: _Design, penalties: tuple[float, ...] = ridge.PENALTIES) -> Ridge:
        def fit() -> Ridge:
            return ridge.fit(design.cases[self._fitted_rows], self._sample_weights[self._fitted_rows], penalties)

        return Ridge(*self._state.get_or_fit(key, fit))

    def _fit_changes(self, key: str, design: _Design, lag: int) -> Ridge:
        """A regression of the column's changes on those of its inputs, with the median residual as its intercept."""

        def fit() -> Ridge:
            seen = self._seen
            # The lag counts visible cells, since a sparse column has few pairs at any one distance in rows.
            back = min(lag, 1 + len(seen) // _VALUES_PER_LAG)
            pairs = self._thinned(np.flatnonzero(seen[:-back] >= self._matrix.first[seen[back:]]))
            earlier, later = seen[pairs], seen[pairs + back]
            changes = design.cases.take(later, 0)
            changes -= design.cases.take(earlier, 0)
            model = ridge.fit(changes, self._sample_weights[later] * self._sample_weights[earlier])
            residuals = (self._target - model.weights @ design.inputs)[self._fitted_rows]
            middle = len(residuals) // 2
            return model._replace(intercept=np.partition(residuals, middle)[middle])

        return Ridge(*self._state.get_or_fit(key, fit))

    def _exact_sum(self) -> RidgeEstimate:
        """Nearly unshrunk and without the power transform, for a column that is a sum or a difference of others."""
        z_scores = self._inputs.z_scores
        inputs = np.concatenate([z_scores[self._closest], self._profiles("long")])
        model = self._fit_levels("identity", _Design(inputs, z_scores[self._column]), _EXACT_PENALTIES)
        estimate = model.predict(inputs)
        scaler = self._matrix.scaler.take(np.array([self._column]))
        return estimate._replace(values=scaler.from_z_scores(estimate.values[None])[0])

    def _nonlinear(
        self, levels: RidgeEstimate, slow: Column, ranked: Int[np.ndarray, " covariate"]
    ) -> dict[str, RidgeEstimate]:
        """Nearest neighbours, and three corrections to the regression on levels, each on top of the one before."""
        leading = self._inputs.fill[ranked]
        is_main = np.isin(self._closest, ranked[:_MAIN])
        visible_share = self._visible_share(is_main + _WEIGHT_OF_MINOR_COVARIATES * np.isin(self._closest, ranked))
        training = TrainingRows(self._fitted_rows, _LEAST_NONLINEAR_WEIGHT + visible_share[self._fitted_rows] ** 3)
        neighbours = self._neighbours(levels.values, ranked, visible_share)

        def corrected(base: RidgeEstimate, name: str, estimator: Callable[..., RidgeEstimate]) -> RidgeEstimate:
            values, bias = estimator(training, self._target - base.values, self._state.scoped(name))
            return RidgeEstimate(base.values + values, base.in_sample_bias + bias)

        curved = np.concatenate([levels.values[None], leading[:_WITH_SPLINES]])
        profiles = self._profiles("far", "long", "year")
        interacting = np.concatenate([self._inputs.fixed.harmonics, leading[:_WITH_INTERACTIONS], profiles])
        linear = np.concatenate([[slow, neighbours.values], np.tanh(levels.values / 2) * interacting])
        splines = corrected(levels, "splines", partial(nonlinear.splines, curved, linear))

        inputs, odds = self._fern_inputs(splines.values, slow, neighbours.values, ranked, visible_share)
        ferns = corrected(splines, "ferns", partial(nonlinear.boosted_ferns, inputs, odds))

        inputs = np.concatenate([[ferns.values, slow], leading[:_IN_LOCAL_REGRESSION], profiles[:2]])
        drift = nonlinear.local_regression(inputs, self._target - ferns.values, self._sample_weights)
        local = RidgeEstimate(ferns.values + drift, _BIAS_LEFT_BY_LOCAL_REGRESSION * ferns.in_sample_bias)
        return {"neighbours": neighbours, "splines": splines, "ferns": ferns, "local": local}

    def _neighbours(
        self, levels: Column, ranked: Int[np.ndarray, " covariate"], visible_share: Column
    ) -> RidgeEstimate:
        # A saved model may hold no rows. The table's own then serve, or the regression if they are few.
        is_later, state = self._state.has("splines/ridge"), self._state.scoped("prototypes")
        if is_later and not state.has(BANK) and len(self._fitted_rows) < _FEWEST_NEIGHBOURS:
            return RidgeEstimate(levels)
        profiles, harmonics = self._profiles("far", "long"), self._inputs.fixed.harmonics
        inputs = np.concatenate([levels[None], self._inputs.fill[ranked], profiles, harmonics])
        by_rank = _RANK_WEIGHTS[: len(ranked), None] ** 2
        metric = [
            _LEAST_METRIC_OF_REGRESSION + visible_share[None] ** 2,
            np.where(self._matrix.visible[ranked], by_rank, _METRIC_OF_FILLED_COVARIATES * by_rank),
            np.full(profiles.shape, _METRIC_OF_PROFILES, np.float32),
            np.full(harmonics.shape, _METRIC_OF_HARMONICS, np.float32),
        ]
        bank_size = _BANK_SIZE_IF_LARGE if self._inputs.fixed.is_large else _BANK_SIZE
        rows = self._matrix.ticks, self._fitted_rows, self._target
        return nonlinear.nearest_neighbours(inputs, np.concatenate(metric), *rows, bank_size, state)

    def _fern_inputs(
        self, estimate: Column, slow: Column, neighbours: Column, ranked: np.ndarray, visible_share: Column
    ) -> tuple[Inputs, Float[np.ndarray, " input"]]:
        """What the ferns may split on, and the odds of each."""
        inputs, by_rank = self._inputs, _RANK_WEIGHTS[: len(ranked)]
        departures = inputs.fill[ranked] - inputs.short_mean[ranked]
        far, long, year = self._profiles("far", "long", "year")
        with_odds = [
            (estimate, 3),
            (slow - estimate, 1),
            (neighbours - estimate, 2),
            *zip(inputs.fill[ranked], 2 * by_rank**2, strict=True),
            *zip(departures[:_WITH_DEPARTURES], by_rank, strict=False),
            *zip(inputs.long_mean[ranked[:_MAIN]], by_rank, strict=False),
            (visible_share, 0.7 if len(ranked) else 0),
            (far - estimate, 0.7),
            (long - estimate, 0.7),
            (year - estimate, 0.3),
            *((self._matrix.ticks % length, 1.5) for length in inputs.fixed.cycles if length),
        ]
        values, odds = zip(*with_odds, strict=True)
        return np.array(values, np.float32), np.array(odds, float)
