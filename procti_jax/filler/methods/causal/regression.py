"""One column's change since its last reading, regressed on its past and on the columns that move with it.

There is a regression for each range of a gap's age. Each is kept as the moments of its inputs and its target, so that
it can be solved again for whichever inputs a cell has.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize

from procti_jax.filler.core.matrix import Column, Rows
from procti_jax.filler.core.power_scaling import Grid
from procti_jax.filler.methods.causal.signals import Signals, decayed_sums

Design = Float[np.ndarray, "input cell"]
# The oldest age, in rows, of each range.
_AGES = np.array([1, 2, 4, 10, 28, 90, 360])
_COVARIATES = 6
_FEWEST_EXAMPLES, _MOST_EXAMPLES = 16, 6000
_FOLDS = 4
# As multiples of the variance that the last reading leaves, over the number of examples.
_PENALTIES = np.array([2, 16, 128, 1024, 16_384])
# Absolute errors are minimised by weighing each example down by its error, if that is over this share of the mean one.
_SMALL_ERROR = 0.3
_ROUNDS = 2
_TAILS = (0.05, 0.95)
# With few examples the tails are taken to be this many mean errors long, and that counts for this many gaps.
USUAL_TAIL, _PRIOR_GAPS = 2.3, 10
# No error is expected to be under this share of the mean one, and no spread to grow by more than this factor.
_NEVER_CERTAIN, _MOST_GROWTH = 0.03, 4
# Each reading is checked against what was foreseen this many rows before it.
_AGE_OF_CHECKS, _HALF_LIFE_OF_CHECKS, _LARGEST_SCORE = 4, 100, 6
# Before any check, spreads are widened by this factor, which counts for so many checks.
_DRIFT, _PRIOR_CHECKS = 1.15, 30
# A line fitted on calm rows says little about a storm. So a covariate counts for at most this many times its size in
# the fit, and an estimate lies at most this many times the target's size beyond the level and the last reading.
_FURTHEST_INPUT, _FURTHEST_ESTIMATE = 8, 4
_SOLVED_AT_ONCE = 512
_JITTER = 1e-9


class _Examples(NamedTuple):
    """Inputs for some cells. The first is the column's last reading, and all are counted from the columns' levels."""

    inputs: Design
    level: Float[np.ndarray, " cell"]
    # Whether there is a last reading; whether each covariate had a reading then; and whether each has one now.
    pattern: Bool[np.ndarray, "condition cell"]
    # For each input, the place in `pattern` of what it needs; -1 if it is always there.
    needs: Int[np.ndarray, " input"]
    volatility: Float[np.ndarray, "2 cell"]

    @classmethod
    def of(cls, signals: Signals, values: Grid, columns: Rows, rows: Rows, last: Rows) -> "_Examples":
        """`columns` are the one to fill and then its covariates, and `last` is the row of each cell's last reading."""
        first, visible, count = signals.matrix.first, signals.matrix.visible, len(columns)
        has_last, own, others = last >= first[rows], columns[:1], columns[1:]
        age, last = rows - last, np.where(has_last, last, rows)
        level = signals.level[columns].take(last, axis=1) * has_last

        def at(grid: np.ndarray, which: Rows, when: Rows) -> np.ndarray:
            return grid[which].take(when, axis=1)

        fast, brisk, middle = signals.means
        then, now = np.arange(count), count + np.arange(count - 1)
        parts = [
            (at(values, columns, last) - level, then),
            (at(brisk, columns, last) - level, then),
            (at(fast, own, last) - level[:1], [0]),
            (at(middle, own, last) - level[:1], [0]),
            (at(values, others, rows) - level[1:], now),
            (at(brisk, others, rows) - level[1:], now),
        ]
        for number, profile in enumerate(signals.profiles, start=1):
            which = columns if number == len(signals.profiles) else own
            parts.append((profile.at(which, rows, age, first), np.full(len(which), -1)))
            parts.append((profile.at(which, last, 1, first), np.zeros(len(which), int)))
        inputs, needs = (np.concatenate(half) for half in zip(*parts, strict=True))
        pattern = np.concatenate([at(visible, columns, last) & has_last, at(visible, others, rows)])
        volatility = np.concatenate([at(grid, own, last) for grid in signals.volatility])
        return cls(inputs.astype(float), level[0], pattern, needs, volatility)

    def present(self, patterns: np.ndarray) -> Bool[np.ndarray, "input pattern"]:
        """Which inputs there are in each of these patterns."""
        return np.concatenate([patterns, np.ones_like(patterns[:1])])[self.needs]

    def estimate(self, weights: Design, usual: Float[np.ndarray, "term cell"]) -> Float[np.ndarray, " cell"]:
        """The weighted inputs, within limits. `usual` is the root mean square in the fit of each, and of the target."""
        limits = np.where((self.needs > 0)[:, None], _FURTHEST_INPUT * usual[:-1], np.inf)
        inputs = np.nan_to_num(self.inputs).clip(-limits, limits)
        last, reach = inputs[0] * self.pattern[0], _FURTHEST_ESTIMATE * usual[-1]
        return _weighted_sum(weights, inputs).clip(np.minimum(last, 0) - reach, np.maximum(last, 0) + reach)

    def sizes(self, estimate: np.ndarray) -> Float[np.ndarray, "size cell"]:
        """What the size of an error goes with."""
        change = np.abs(estimate - self.inputs[0] * self.pattern[0])
        return np.array([np.ones_like(change), *self.volatility, change])


def covariates(signals: Signals) -> Int[np.ndarray, "column covariate"]:
    """For each column, itself and then the others whose quick and slow movements are most like its own."""
    visible, likeness = signals.matrix.visible.astype(np.float32), np.zeros((len(signals.level),) * 2)
    for mean in (signals.means[1], signals.level):
        moves = np.nan_to_num(signals.matrix.values - mean)
        moves = np.sign(moves) * np.sqrt(np.abs(moves))
        squares = (moves * moves) @ visible.T
        # Counted over the rows in which both have a reading, and less if they are few.
        likeness += (moves @ moves.T) ** 2 / (squares * squares.T + _JITTER) * np.sqrt(visible @ visible.T)
    np.fill_diagonal(likeness, np.inf)
    return np.argsort(-likeness, axis=1, kind="stable")[:, : 1 + _COVARIATES]


class AgeRegressions(NamedTuple):
    """The fields are stored in this order. A bound is the case with every input, or with no covariate's reading."""

    # Cholesky factors of the moments of the inputs and, last, the target.
    factors: Float[np.ndarray, "age term term"]
    # The weights on `_Examples.sizes` that give the distances to the 5% and the 95% quantile.
    spreads: Float[np.ndarray, "age bound tail size"]
    variances: Float[np.ndarray, "age bound"]

    @classmethod
    def fit(cls, signals: Signals, interpolated: Grid, columns: Rows) -> "AgeRegressions":
        """As many ranges of age as have enough examples, which may be none."""
        matrix, generator, fitted = signals.matrix, np.random.default_rng(0), []
        read = np.flatnonzero(matrix.visible[columns[0]])
        read = read[:: 1 + len(read) // _MOST_EXAMPLES]
        for youngest, oldest in zip([0, *_AGES], _AGES, strict=False):
            starts = read - generator.integers(youngest, oldest, len(read)) - 1
            last = signals.previous[columns[0]].take(starts, mode="clip")
            usable = (starts >= 0) & (last >= matrix.first[read])
            if usable.sum() < _FEWEST_EXAMPLES + oldest:
                break
            examples = _Examples.of(signals, interpolated, columns, read[usable], last[usable])
            fitted.append(_fit(examples, matrix.values[columns[0], read[usable]] - examples.level, oldest))
        return cls(*(np.array([one[field] for one in fitted], np.float32) for field in range(len(cls._fields))))

    def predict(self, signals: Signals, columns: Rows, rows: Rows) -> Float[np.ndarray, "3 cell"]:
        """The medians of these gaps, and the distances from them to the 5% and the 95% quantile."""
        bands = self._bands(signals, columns, rows, signals.previous[columns[0], rows])
        bands[1:] *= self._widening(signals, columns)[rows]
        return bands

    def _widening(self, signals: Signals, columns: Rows) -> Column:
        """Data drift away from what was fitted. So the spreads follow how well recent readings were foreseen."""
        matrix, own = signals.matrix, columns[0]
        position = np.arange(len(matrix.ticks)) - matrix.first
        last = np.roll(signals.previous[own], _AGE_OF_CHECKS)
        rows = np.flatnonzero(matrix.visible[own] & (position >= _AGE_OF_CHECKS) & (last >= matrix.first))
        centre, below, above = self._bands(signals, columns, rows, last[rows])
        errors, checks = matrix.values[own, rows] - centre, np.zeros((2, len(position)))
        checks[0, rows], checks[1, rows] = np.minimum(np.maximum(errors / above, -errors / below), _LARGEST_SCORE), 1
        total, count = decayed_sums(checks, position, _HALF_LIFE_OF_CHECKS)
        return np.maximum((total * USUAL_TAIL + _PRIOR_CHECKS * _DRIFT) / (count + _PRIOR_CHECKS), 1)

    def _bands(self, signals: Signals, columns: Rows, rows: Rows, last: Rows) -> Float[np.ndarray, "3 cell"]:
        """Like `predict`, before any widening, if the column's last readings were at the rows `last`."""
        first = signals.matrix.first[rows]
        examples = _Examples.of(signals, signals.matrix.values, columns, rows, last)
        age = np.where(last >= first, rows - last, _AGES[len(self.factors) - 1])
        band = np.minimum(np.searchsorted(_AGES, age), len(self.factors) - 1)
        packed = (examples.pattern << np.arange(len(examples.pattern))[:, None]).sum(axis=0) * len(_AGES) + band
        _, chosen, case = np.unique(packed, return_index=True, return_inverse=True)
        moments = np.array([factor @ factor.T for factor in self.factors.astype(float)])
        solved = [
            _solve(moments[band[some]], examples.present(examples.pattern[:, some]).T)
            for some in np.array_split(chosen, 1 + len(chosen) // _SOLVED_AT_ONCE)
        ]
        weights, variance = (np.concatenate(half)[case] for half in zip(*solved, strict=True))
        estimate = examples.estimate(weights.T, np.sqrt(moments.diagonal(axis1=1, axis2=2))[band].T)

        least, most = self.variances[band].T
        lack = np.clip((variance - least) / (most - least + _JITTER**2), 0, 1)
        full, alone = _weighted_sum(self.spreads[band].T, examples.sizes(estimate)).swapaxes(0, 1)
        growth = np.maximum(variance / most, 1) * np.maximum(age / _AGES[band], 1) ** 0.5
        spreads = np.sqrt(((1 - lack) * full**2 + lack * alone**2) * np.minimum(growth, _MOST_GROWTH**2))
        return np.array([examples.level + estimate, *spreads])


def _weighted_sum(weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Over the first axis, one term after another."""
    return np.asarray(sum(weight * term for weight, term in zip(weights, terms, strict=True)))


def _solve(
    moments: Float[np.ndarray, "case term term"], present: Bool[np.ndarray, "case input"]
) -> tuple[Float[np.ndarray, "case input"], Float[np.ndarray, " case"]]:
    """The weights on the inputs that are present, and the variance that they leave."""
    gram = np.where(present[:, None] & present[..., None], moments[:, :-1, :-1], np.eye(present.shape[1]))
    weights = np.linalg.solve(gram, (moments[:, -1, :-1] * present)[..., None])[..., 0]
    explained = _weighted_sum(weights.T, moments[:, -1, :-1].T)
    return weights, np.maximum(moments[:, -1, -1] - explained, _JITTER**2)


def _fit(examples: _Examples, target: np.ndarray, oldest: int) -> tuple[np.ndarray, ...]:
    """One entry of each field of `AgeRegressions`."""
    terms, count = np.vstack([examples.inputs, target]), len(examples.inputs)
    folds = [slice(len(target) * fold // _FOLDS, len(target) * (fold + 1) // _FOLDS) for fold in range(_FOLDS)]
    # An example counts less, the more of its inputs had to be interpolated.
    completeness = 1 / (1 + (~examples.pattern).sum(axis=0)) ** 2
    # The penalty draws the weights towards this share of the last reading.
    persistence = np.clip(terms[0] @ target / (terms[0] @ terms[0] + _JITTER), 0, 1)
    prior = np.column_stack([np.eye(count), persistence * np.eye(count)[0]])
    prior, errors = prior.T @ prior, target - persistence * terms[0]
    unit = np.abs(errors).mean() ** 2 + _JITTER
    alone = np.arange(len(examples.pattern)) <= len(examples.pattern) // 2
    bounds = examples.present(np.column_stack([np.ones_like(alone), alone])).T

    def held_out(moments: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Each example's estimate, by the regression on the other folds."""
        weights = _solve(moments, np.tile(present, (_FOLDS, 1)))[0]
        return np.concatenate([own @ terms[:-1, fold] for own, fold in zip(weights, folds, strict=True)])

    for _ in range(_ROUNDS):
        counted = completeness / np.maximum(np.abs(errors), _SMALL_ERROR * np.abs(errors).mean() + _JITTER)
        weighted = terms * np.sqrt(counted / counted.mean())
        of_folds = np.array([weighted[:, fold] @ weighted[:, fold].T for fold in folds])
        others = of_folds.sum(axis=0) - of_folds
        trials = [target - held_out(others + unit * penalty * prior, bounds[0]) for penalty in _PENALTIES]
        best = int(np.argmin(np.abs(trials) @ completeness))
        errors, penalty = trials[best], unit * _PENALTIES[best] * prior
    moments = (of_folds.sum(axis=0) + penalty) / len(target)
    moments += _JITTER * np.diag(moments.diagonal() + _JITTER)
    estimates = target - errors, held_out(others + penalty, bounds[1])
    spreads = [_spreads(examples.sizes(one), target - one, completeness, oldest) for one in estimates]
    return np.linalg.cholesky(moments), np.array(spreads), _solve(np.array([moments] * 2), bounds)[1]


def _spreads(sizes: np.ndarray, errors: np.ndarray, counted: np.ndarray, age: int) -> Float[np.ndarray, "tail size"]:
    expected = np.full(len(errors), np.abs(errors).mean() + _JITTER)
    for _ in range(_ROUNDS):
        root = np.sqrt(counted / expected)
        weights = optimize.nnls((sizes * root).T, np.abs(errors) * root)[0]
        weights[0] += _NEVER_CERTAIN * expected.mean()
        expected = weights @ sizes + _JITTER
    tails = np.abs(np.quantile(errors / expected, _TAILS, weights=counted, method="inverted_cdf"))
    # A lean to one side is partly the luck of the fitted period.
    tails, gaps = (tails + tails.mean()) / 2, len(errors) / age
    return np.outer((gaps * tails + _PRIOR_GAPS * USUAL_TAIL) / (gaps + _PRIOR_GAPS), weights)
