"""Robust ridge regression that chooses its own penalty by cross-validation, and measures its in-sample bias."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

Inputs = Float[np.ndarray, "input case"]
PerCase = Float[np.ndarray, " case"]
# Each case holds the inputs, a constant and the target.
Cases = Float[np.ndarray, "case part"]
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


class Estimate(NamedTuple):
    """A base estimate at every row."""

    values: PerCase
    # The log of its error on rows that were left out of the fit, over its error on those that were fitted.
    in_sample_bias: float = 0.0


class Ridge(NamedTuple):
    """A fitted regression."""

    weights: Float[np.ndarray, " input"]
    intercept: np.float32
    in_sample_bias: np.float32

    def predict(self, inputs: Inputs) -> Estimate:
        """The regression's estimate for each case."""
        return Estimate(self.weights @ inputs + self.intercept, float(self.in_sample_bias))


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
    gram = folds.sum(axis=0)
    penalty, left_out_error = _cross_validate(gram, folds, penalties)
    solution = _solve(gram, penalty)

    floor = _ROUNDING_SHARE * gram[_TARGET, _TARGET] + _TINY
    bias = np.log(max(left_out_error, floor) / max(_squared_error(solution, gram), floor)) / 2
    weights = solution[:-1]
    intercept = means[_TARGET] + solution[-1] - weights @ means[_INPUTS]
    return Ridge(weights.astype(np.float32), np.float32(intercept), np.float32(min(max(bias, 0), LARGEST_BIAS)))


def _huber_weights(cases: Cases, sample_weights: PerCase, penalty: float) -> PerCase:
    """One round of these moves the fit most of the way to least absolute error."""
    few = slice(None, None, 1 + len(cases) // _CASES_FOR_ROUGH_FIT)
    sample = cases[few] * np.sqrt(sample_weights[few])[:, None]
    inputs = cases.shape[1] - 2
    rough = _solve((sample.T @ sample).astype(float), penalty + inputs / len(sample))
    errors = np.abs(cases @ np.append(rough, -1).astype(np.float32))
    return sample_weights / np.maximum(errors / (_HUBER_THRESHOLD * errors.mean() + _TINY), 1)


def _cross_validate(gram: np.ndarray, folds: np.ndarray, penalties: tuple[float, ...]) -> tuple[float, float]:
    """The last of the rising penalties before the error on the folds that are left out grows, and that error."""
    chosen = penalties[-1]
    least_error = np.inf
    for penalty in penalties:
        error = sum(_squared_error(_solve(gram - fold, penalty), fold) for fold in folds)
        if error > least_error:
            break
        chosen = penalty
        least_error = error
    return chosen, least_error


def _solve(gram: np.ndarray, penalty: float) -> np.ndarray:
    """The weights of the inputs and then of the constant, which is not penalised."""
    system = gram[_PREDICTORS, _PREDICTORS].copy()
    sizes = gram.diagonal()[_INPUTS]
    diagonal_of_inputs = system.ravel()[: -1 : len(system) + 1]
    diagonal_of_inputs += penalty * (sizes + _SHARED_PENALTY * sizes.sum() / len(sizes)) + _JITTER
    _, solution, failed = lapack.dposv(system.T, gram[_TARGET, _PREDICTORS], overwrite_a=True)
    # Rounding can leave the products of nearly equal inputs just short of positive definite.
    return np.zeros(len(system)) if failed else solution


def _squared_error(solution: np.ndarray, gram: np.ndarray) -> float:
    slope = gram[_PREDICTORS, _PREDICTORS] @ solution - 2 * gram[_TARGET, _PREDICTORS]
    return float(solution @ slope + gram[_TARGET, _TARGET])
