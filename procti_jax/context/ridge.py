"""Robust ridge regression that chooses its own penalty, and knows how far its fit flatters it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

Inputs = Float[np.ndarray, "input case"]
Cases = Float[np.ndarray, " case"]
# Values, and their optimism.
Guess = tuple[Cases, float]
PENALTIES = (3e-4, 5e-3, 0.05, 0.4, 5.0)
_FOLDS = 3
_STRETCHES = 6


class Ridge(NamedTuple):
    weights: Float[np.ndarray, " input"]
    intercept: np.float32
    # The log of the error on stretches that were left out, over the error on those that were fitted.
    optimism: np.float32

    def guess(self, inputs: Inputs) -> Guess:
        return self.weights @ inputs + self.intercept, float(self.optimism)


def _solve(gram: np.ndarray, penalty: float) -> np.ndarray:
    """The last two rows of the Gram matrix are the constant's and the target's."""
    system, sizes = gram[:-1, :-1].copy(), gram.diagonal()[:-2]
    system.ravel()[: -1 : len(system) + 1] += penalty * (sizes + 0.1 * sizes.sum() / len(sizes)) + 1e-6
    _, solution, failed = lapack.dposv(system.T, gram[-1, :-1], overwrite_a=True)
    # Rounding can leave the products of nearly equal inputs just short of positive definite.
    return np.zeros(len(system)) if failed else solution


def _squared_error(solution: np.ndarray, gram: np.ndarray) -> float:
    return float(solution @ (gram[:-1, :-1] @ solution - 2 * gram[-1, :-1]) + gram[-1, -1])


def as_cases(inputs: Inputs, target: Cases) -> Float[np.ndarray, "case part"]:
    """The inputs, a constant and the target, laid out so that picking cases is quick."""
    cases = np.empty((len(target), len(inputs) + 2), np.float32)
    cases[:, :-2], cases[:, -2], cases[:, -1] = inputs.T, 1, target
    return cases


def fit(cases: Float[np.ndarray, "case part"], trust: Cases, penalties: tuple[float, ...] = PENALTIES) -> Ridge:
    """Uses up `cases`, which are in time order. Errors go together in time, so whole stretches are left out."""
    count, inputs = len(cases), cases.shape[1] - 2
    if count < 6:
        return Ridge(np.zeros(inputs, np.float32), np.float32(cases[:, -1].sum() / max(count, 1)), np.float32(0.5))
    centre = (trust / trust.sum()) @ cases
    cases -= centre
    cases[:, -2] = 1

    few = slice(None, None, 1 + count // 1500)
    sample = cases[few] * np.sqrt(trust[few])[:, None]
    rough = _solve((sample.T @ sample).astype(float), penalties[0] + inputs / len(sample))
    # One round of Huber's weights moves the fit most of the way to least absolute error.
    errors = np.abs(cases @ np.append(rough, -1).astype(np.float32))
    cases *= np.sqrt(trust / np.maximum(errors / (0.7 * errors.mean() + 1e-9), 1))[:, None]

    folds = np.zeros((_FOLDS, inputs + 2, inputs + 2))
    for index in range(_STRETCHES):
        stretch = cases[index * count // _STRETCHES : (index + 1) * count // _STRETCHES]
        folds[index % _FOLDS] += stretch.T @ stretch
    whole, least, chosen = folds.sum(axis=0), np.inf, penalties[-1]
    for penalty in penalties:
        error = sum(_squared_error(_solve(whole - fold, penalty), fold) for fold in folds)
        if error > least:
            break
        least, chosen = error, penalty
    solution, floor = _solve(whole, chosen), 1e-5 * whole[-1, -1] + 1e-9
    optimism = 0.5 * np.log(max(least, floor) / max(_squared_error(solution, whole), floor))
    intercept = centre[-1] + solution[-1] - solution[:-1] @ centre[:-2]
    return Ridge(solution[:-1].astype(np.float32), np.float32(intercept), np.float32(min(max(optimism, 0), 3)))
