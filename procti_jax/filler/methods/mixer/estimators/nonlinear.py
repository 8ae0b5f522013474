"""Estimators for what a linear regression misses: nearest neighbours, splines, boosted ferns and local regression."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from procti_jax.filler.core.fitted_state import BANK, Arrays, FittedState
from procti_jax.filler.core.matrix import Column, Rows
from procti_jax.filler.methods.mixer.estimators import ridge
from procti_jax.filler.methods.mixer.estimators.ridge import Inputs, PerCase, Ridge, RidgeEstimate
from procti_jax.filler.methods.mixer.estimators.seasonal import sum_of_neighbours

_NEIGHBOUR_FOLDS = 9
_STRETCHES_IN_A_FOLD = 4
_LONGEST_STRETCH = 48
_QUERIES_AT_ONCE = 128
# Of the sorted neighbours, the two lowest and the two highest are dropped, and last of all the row's own fold.
_MIDDLE_NEIGHBOURS = slice(2, -3)

_SPLINE_PENALTIES = (2e-5, 1e-3, 0.05, 2)
_ROWS_PER_KNOT = 100
_FEWEST_KNOTS = 2
_MOST_KNOTS = 10

_FERNS = 32
_FEWEST_FERNS = 4
_FERN_DEPTH = 5
_FERN_LEARNING_RATE = 0.6
# Each leaf is shrunk as if it also held this many rows with no error.
_LEAF_PRIOR_ROWS = 15
# Rows are weighted by the inverse of their error, which is taken to be at least this share of the mean one.
_ERROR_FLOOR_SHARE = 0.3
# The rows are cut into this many stretches, and the middle one of every five is kept for validation.
_BOOSTING_STRETCHES = 15
_VALIDATION_PERIOD = 5

_LOCAL_BLOCKS = 24
_SHORTEST_BLOCK = 4
_LONGEST_BLOCK = 48
# In blocks.
_LOCAL_BANDWIDTH = 6
# Residuals are clipped at this many times their mean size.
_LARGEST_RESIDUAL = 3
# The ridge on a local coefficient: a share of its input's sum of squares, and a constant.
_LOCAL_PENALTY_SHARE = 0.01
_LOCAL_PENALTY = 4

_TINY = 1e-6
_TINY_WEIGHT = 1e-9


class TrainingRows(NamedTuple):
    """The rows that an estimator is fitted on, and their sample weights."""

    rows: Rows
    weights: PerCase


def nearest_neighbours(
    inputs: Inputs,
    metric: Inputs,
    ticks: Int[np.ndarray, " row"],
    fitted: Rows,
    target: Column,
    bank_size: int,
    state: FittedState,
) -> RidgeEstimate:
    """The trimmed mean of the stored rows that are most like each row. `metric` weights each input at each row.

    The stored rows are split into folds of up to `bank_size`, each from its own stretches of time. A row takes its
    nearest from every fold but its own, so it never retrieves itself or the hours around it.
    """

    def store() -> Arrays:
        stretch = int(np.clip(len(fitted) // (_STRETCHES_IN_A_FOLD * _NEIGHBOUR_FOLDS), 1, _LONGEST_STRETCH))
        fold_of_row = ticks[fitted] // stretch % _NEIGHBOUR_FOLDS
        folds = [fitted[fold_of_row == fold] for fold in range(_NEIGHBOUR_FOLDS)]
        size = min(max(map(len, folds)), bank_size)
        chosen = np.array([(rows if len(rows) else fitted)[np.arange(size) * len(rows) // size] for rows in folds])
        return inputs.T[chosen].astype(np.float16), target[chosen], np.array(stretch)

    stored_inputs, stored_targets, stretch = state.get_or_fit(BANK, store)
    stored = stored_inputs.reshape(-1, len(inputs)).T.astype(np.float32)
    # The weighted squared distance, as one product and without the term that depends on the query alone. The squares
    # whose weight is the same in every row are added up beforehand.
    varies = (metric != metric[:, :1]).any(axis=1)
    squares = stored * stored
    keys = np.concatenate([squares[varies], metric[~varies, :1].T @ squares[~varies], -2 * stored])
    queries = np.concatenate([metric[varies], np.ones_like(metric[:1]), metric * inputs]).T.copy()
    batches = np.array_split(queries, 1 + len(queries) // _QUERIES_AT_ONCE)
    nearest = np.concatenate([(batch @ keys).reshape(-1, *stored_targets.shape).argmin(axis=2) for batch in batches])
    found = stored_targets[np.arange(_NEIGHBOUR_FOLDS), nearest]
    found[np.arange(len(found)), ticks // stretch % _NEIGHBOUR_FOLDS] = np.inf
    return RidgeEstimate(np.sort(found, axis=1)[:, _MIDDLE_NEIGHBOURS].mean(axis=1))


def splines(
    curved: Inputs, linear: Inputs, training: TrainingRows, target: Column, state: FittedState
) -> RidgeEstimate:
    """A regression that is piecewise linear in each of the `curved` inputs, as a turbine's power is in the wind."""
    rows = training.rows

    def place_knots() -> Arrays:
        count = int(np.clip(len(rows) // _ROWS_PER_KNOT, _FEWEST_KNOTS, _MOST_KNOTS))
        quantiles = np.sin(np.linspace(0, 1, count, endpoint=False) * np.pi / 2)
        return (np.sort(curved.take(rows, 1), axis=1)[:, (quantiles * len(rows)).astype(int)],)

    (knots,) = state.get_or_fit("knots", place_knots)
    hinges = np.maximum(curved[:, None] - knots[..., None], 0).reshape(-1, curved.shape[1])
    inputs = np.concatenate([hinges, linear])

    def regress() -> Ridge:
        return ridge.fit(ridge.as_cases(inputs[:, rows], target[rows]), training.weights, _SPLINE_PENALTIES)

    return Ridge(*state.get_or_fit("ridge", regress)).predict(inputs)


def boosted_ferns(
    inputs: Inputs, odds: Float[np.ndarray, " input"], training: TrainingRows, target: Column, state: FittedState
) -> RidgeEstimate:
    """Boosted random ferns. Each sorts the rows by five random splits, and corrects the typical error of each leaf.

    `odds` says how often each input is split on.
    """

    def draw_splits() -> Arrays:
        generator = np.random.default_rng(0)
        split_inputs = generator.choice(len(inputs), (_FERN_DEPTH, _FERNS), p=odds / odds.sum())
        return split_inputs, inputs[split_inputs, generator.choice(training.rows, split_inputs.shape)]

    leaves = np.zeros((_FERNS, inputs.shape[1]), np.uint8)
    for split_inputs, thresholds in zip(*state.get_or_fit("questions", draw_splits), strict=True):
        leaves += leaves + (inputs[split_inputs] > thresholds[:, None])
    leaf_values, bias = state.get_or_fit(
        "leaves", lambda: _boost(leaves.take(training.rows, 1), target[training.rows], training.weights)
    )
    return RidgeEstimate(reduce(np.add, map(np.take, leaf_values, leaves)), float(bias))


def _boost(leaves: Int[np.ndarray, "fern case"], errors: PerCase, sample_weights: PerCase) -> Arrays:
    """The leaves' values, and the in-sample bias. Validation rows say when to stop, and how large that bias is."""
    leaf_values = np.zeros((_FERNS, 2**_FERN_DEPTH), np.float32)
    stretch = np.arange(len(errors)) * _BOOSTING_STRETCHES // len(errors)
    validating = stretch % _VALIDATION_PERIOD == _VALIDATION_PERIOD // 2
    sample_weights = sample_weights * ~validating
    by_split = np.array([validating, ~validating], np.float32)
    sizes = np.abs(errors)
    floor = _ERROR_FLOOR_SHARE * sizes.mean() + _TINY
    history = [by_split @ sizes]
    for values, leaf in zip(leaf_values, leaves.astype(np.intp), strict=True):
        weights = sample_weights / np.maximum(sizes, floor)
        totals = np.bincount(leaf, weights, len(values)) + _LEAF_PRIOR_ROWS * weights.mean() + _TINY_WEIGHT
        values[:] = _FERN_LEARNING_RATE * np.bincount(leaf, weights * errors, len(values)) / totals
        errors = errors - values.take(leaf)
        sizes = np.abs(errors)
        history.append(by_split @ sizes)
    validation_loss, training_loss = np.log((np.array(history) + _TINY) / (history[0] + _TINY)).T
    kept = max(int(validation_loss.argmin()), _FEWEST_FERNS)
    leaf_values[kept:] = 0
    return leaf_values, np.float32(np.clip(validation_loss[kept] - training_loss[kept], 0, ridge.LARGEST_BIAS))


def local_regression(inputs: Inputs, residuals: Column, sample_weights: Column) -> Column:
    """An estimate of `residuals` (NaN where unknown), refitted for each block of rows on the blocks around it."""
    rows = len(residuals)
    size = int(np.clip(rows // _LOCAL_BLOCKS, _SHORTEST_BLOCK, _LONGEST_BLOCK))
    known = ~np.isnan(residuals)
    cases = np.zeros((len(inputs) + 2, -(-rows // size) * size), np.float32)
    *_, constant, target = cases
    cases[: len(inputs), :rows] = inputs
    constant[:] = 1
    target[:rows] = np.nan_to_num(residuals)
    limit = _LARGEST_RESIDUAL * np.abs(target).sum() / max(known.sum(), 1)
    target[:] = target.clip(-limit, limit)

    blocks = cases.reshape(len(cases), -1, size).swapaxes(0, 1)
    weights = np.pad(sample_weights * known, (0, cases.shape[1] - rows)).reshape(-1, 1, size)
    grams = sum_of_neighbours((blocks * weights) @ blocks.swapaxes(1, 2), _LOCAL_BANDWIDTH)
    sums_of_squares = np.diagonal(grams, axis1=1, axis2=2)[:, :-1, None]
    penalty = (_LOCAL_PENALTY_SHARE * sums_of_squares + _LOCAL_PENALTY) * np.eye(len(cases) - 1)
    coefficients = np.linalg.solve(grams[:, :-1, :-1] + penalty, grams[:, :-1, -1:]).astype(np.float32)
    return (coefficients.swapaxes(1, 2) @ blocks[:, :-1]).ravel()[:rows]
