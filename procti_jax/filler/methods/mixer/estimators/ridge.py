"""Robust ridge regression that chooses its own penalty by cross-validation, and measures its in-sample bias."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

Inputs = Float[np.ndarray, "input case"]
PerCase = Float[np.ndarray, " case"]
# Each case holds the inputs, a constant and the target.
Cases = Float[np.ndarray, "case part"]
# The sums of products of the cases' parts.
Gram = Float[np.ndarray, "regression part part"]
# A weight for each part. The target's is -1, so that a case times its solution is its error.
Solutions = Float[np.ndarray, "regression part"]
_INPUTS = slice(-2)
_CONSTANT = -2
_TARGET = -1
_PREDICTORS = slice(-1)

PENALTIES = (3e-4, 5e-3, 0.05, 0.4, 5.0)
_FOLDS = 3
_STRETCHES = 6
# With fewer cases, the fit is the mean, and its bias is assumed.
_FEWEST_CASES = 6
_ASSUMED_BIAS = 0.5
LARGEST_BIAS = 3
# Each input is penalised by its own sum of squares, and by this share of the inputs' mean one.
_SHARED_PENALTY = 0.1
_CASES_FOR_ROUGH_FIT = 1500
# Huber's weights begin to fall at this share of the mean absolute error.
_HUBER_THRESHOLD = 0.7
# A squared error below this share of the target's sum of squares is rounding.
_ROUNDING_SHARE = 1e-5
_JITTER = 1e-6
_TINY = 1e-9


class RidgeEstimate(NamedTuple):
    """A base estimate at every row."""

    values: PerCase
    # The log of its error on rows that were left out of the fit, over its error on those that were fitted.
    in_sample_bias: float = 0.0


class Ridge(NamedTuple):
    weights: Float[np.ndarray, " input"]
    intercept: np.float32
    in_sample_bias: np.float32

    def predict(self, inputs: Inputs) -> RidgeEstimate:
        return RidgeEstimate(self.weights @ inputs + self.intercept, float(self.in_sample_bias))


def as_cases(inputs: Inputs, target: PerCase) -> Cases:
    """The inputs, a constant and the target, laid out so that picking cases is quick."""
    cases = np.empty((len(target), len(inputs) + 2), np.float32)
    cases[:, _INPUTS] = inputs.T
    cases[:, _CONSTANT] = 1
    cases[:, _TARGET] = target
    return cases


def fit(cases: Cases, sample_weights: PerCase, penalties: tuple[float, ...] = PENALTIES) -> Ridge:
    """Fit on `cases`, which are in time order and are overwritten.

    Errors go together in time, so the cross-validation leaves out whole stretches.
    """
    count = len(cases)
    inputs = cases.shape[1] - 2
    if count < _FEWEST_CASES:
        mean = cases[:, _TARGET].sum() / max(count, 1)
        return Ridge(np.zeros(inputs, np.float32), np.float32(mean), np.float32(_ASSUMED_BIAS))
    means = (sample_weights / sample_weights.sum()) @ cases
    cases -= means
    cases[:, _CONSTANT] = 1
    cases *= np.sqrt(_huber_weights(cases, sample_weights, penalties[0]))[:, None]

    folds = np.zeros((_FOLDS, inputs + 2, inputs + 2))
    for index in range(_STRETCHES):
        stretch = cases[index * count // _STRETCHES : (index + 1) * count // _STRETCHES]
        folds[index % _FOLDS] += stretch.T @ stretch
    gram = folds.sum(axis=0, keepdims=True)
    penalty, left_out_error = _cross_validate(gram, folds, penalties)
    solutions = _NormalEquations(gram).solve(penalty)

    floor = _ROUNDING_SHARE * gram[0, _TARGET, _TARGET] + _TINY
    bias = np.log(max(left_out_error, floor) / max(_squared_error(solutions, gram), floor)) / 2
    weights = solutions[0, _INPUTS]
    intercept = means[_TARGET] + solutions[0, _CONSTANT] - weights @ means[_INPUTS]
    return Ridge(weights.astype(np.float32), np.float32(intercept), np.float32(min(max(bias, 0), LARGEST_BIAS)))


def _huber_weights(cases: Cases, sample_weights: PerCase, penalty: float) -> PerCase:
    """One round of these moves the fit most of the way to least absolute error."""
    few = slice(None, None, 1 + len(cases) // _CASES_FOR_ROUGH_FIT)
    sample = cases[few] * np.sqrt(sample_weights[few])[:, None]
    inputs = cases.shape[1] - 2
    (rough,) = _NormalEquations((sample.T @ sample).astype(float)[None]).solve(penalty + inputs / len(sample))
    # Not `@`: for five columns, OpenBLAS's AVX-512 code has a half-filled buffer, whose leftovers can raise a false
    # warning of an invalid value.
    errors = np.abs(np.einsum("cp,p->c", cases, rough.astype(np.float32)))
    return sample_weights / np.maximum(errors / (_HUBER_THRESHOLD * errors.mean() + _TINY), 1)


def _cross_validate(gram: Gram, folds: Gram, penalties: tuple[float, ...]) -> tuple[float, float]:
    """The last of the rising penalties before the error on the folds that are left out grows, and that error."""
    chosen = penalties[-1]
    least_error = np.inf
    without_each_fold = _NormalEquations(gram - folds)
    for penalty in penalties:
        error = _squared_error(without_each_fold.solve(penalty), folds)
        if error > least_error:
            break
        chosen = penalty
        least_error = error
    return chosen, least_error


class _NormalEquations:
    """Those of several regressions, to be solved for one penalty after another."""

    def __init__(self, grams: Gram) -> None:
        self._systems = grams[:, _PREDICTORS, _PREDICTORS].copy()
        self._targets = grams[:, _TARGET, _PREDICTORS]
        # The constant is not penalised.
        self._diagonals = np.einsum("rpp->rp", self._systems)[:, :-1]
        sizes = self._diagonals
        self._unpenalised = sizes + _JITTER
        self._penalised_sizes = sizes + _SHARED_PENALTY * sizes.sum(axis=1, keepdims=True) / sizes.shape[1]

    def solve(self, penalty: float) -> Solutions:
        self._diagonals[:] = self._unpenalised + penalty * self._penalised_sizes
        solutions = np.zeros((len(self._systems), self._systems.shape[1] + 1))
        solutions[:, _TARGET] = -1
        for solution, system, target in zip(solutions, self._systems, self._targets, strict=True):
            _, weights, failed = lapack.dposv(system.T, target)
            # Rounding can leave the products of nearly equal inputs just short of positive definite.
            if not failed:
                solution[_PREDICTORS] = weights
        return solutions


def _squared_error(solutions: Solutions, grams: Gram) -> float:
    return float((solutions[:, None] @ grams @ solutions[..., None]).sum())
