"""Carrying each guess's known errors into the gaps, and testing on visible cells how well that works."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from procti_jax.context.memory import Arrays
from procti_jax.context.sheet import FAR, Rows, Sheet, share_ahead

# How many visible cells on each side of a gap are averaged.
REACHES = (1, 3, 12, 96)
# The distances that are tested, in visible cells. One more test has no anchor at all.
LAGS = np.array([1, 3, 9, 27, 81, 243])
_TESTED_CELLS = 1000
ERROR_FLOOR = 2e-3

PerGuess = Float[np.ndarray, "cell guess"]
Candidates = Float[np.ndarray, "cell candidate"]


class Sides(NamedTuple):
    """Each cell's anchors, as places in the list of the column's visible cells."""

    before: Int[np.ndarray, " cell"]
    after: Int[np.ndarray, " cell"]
    # The places where the cell's series starts and stops.
    start: Int[np.ndarray, " cell"]
    stop: Int[np.ndarray, " cell"]
    # The weight of the later side.
    share: Float[np.ndarray, " cell"]


class Running:
    """Means of a signal that is known at the visible cells, on the two sides of any gap."""

    def __init__(self, signal: PerGuess) -> None:
        self._sums = np.zeros((len(signal) + 1, signal.shape[1]))
        np.cumsum(signal, axis=0, out=self._sums[1:])

    def _mean(self, start: Rows, stop: Rows) -> PerGuess:
        totals = (self._sums.take(stop, 0) - self._sums.take(start, 0)).astype(np.float32)
        return totals / np.maximum(stop - start, 1).astype(np.float32)[:, None]

    def both(self, sides: Sides, reach: int) -> tuple[PerGuess, PerGuess]:
        """0 on a side that has no anchor."""
        earlier = self._mean(np.maximum(sides.before + 1 - reach, sides.start), sides.before + 1)
        return earlier, self._mean(sides.after, np.minimum(sides.after + reach, sides.stop))

    def across(self, sides: Sides, reach: int) -> PerGuess:
        """The two sides' means, each by its share."""
        start, stop = np.maximum(sides.before + 1 - reach, sides.start), np.minimum(sides.after + reach, sides.stop)
        earlier = (1 - sides.share) / np.maximum(sides.before + 1 - start, 1)
        later = sides.share / np.maximum(stop - sides.after, 1)
        ends = self._sums.take(np.stack([start, sides.before + 1, sides.after, stop], axis=1), 0)
        return (np.stack([-earlier, earlier, -later, later], axis=1)[:, None] @ ends)[:, 0].astype(np.float32)


class Anchors:
    def __init__(self, sheet: Sheet, column: int, guesses: Float[np.ndarray, "guess row"]) -> None:
        self._sheet, self._column, self._guesses = sheet, column, np.ascontiguousarray(guesses.T)
        self.seen = np.flatnonzero(sheet.visible[column])
        self.errors = sheet.values[column, self.seen, None] - self._guesses.take(self.seen, 0)
        self.running = Running(self.errors)
        self._counted = np.append(0, np.cumsum(sheet.visible[column]))

    def _series_of(self, rows: Rows) -> tuple[Rows, Rows]:
        return self._counted[self._sheet.first[rows]], self._counted[self._sheet.last[rows] + 1]

    def around(self, rows: Rows) -> Sides:
        back, ahead = (distance[self._column, rows] for distance in self._sheet.distances)
        after = self._counted[rows]
        return Sides(after - 1, after, *self._series_of(rows), share_ahead(back, ahead))

    def candidates(self, rows: Rows, sides: Sides) -> Candidates:
        """Every guess as it is, then with its errors at each reach."""
        plain = self._guesses.take(rows, 0)
        return np.concatenate([plain, *(plain + self.running.across(sides, reach) for reach in REACHES)], axis=1)

    def _pretend(self, places: Rows, lag: int) -> Sides:
        """The anchors that visible cells would have if those nearer than `lag` were hidden."""
        rows = self.seen[places]
        start, stop = self._series_of(rows)
        before = np.where(places > start, np.maximum(places - lag, start), start - 1)
        after = np.where(places < stop - 1, np.minimum(places + lag, stop - 1), stop)
        back = np.where(before >= start, rows - self.seen[before], FAR)
        ahead = np.where(after < stop, self.seen.take(after, mode="clip") - rows, FAR)
        return Sides(before, after, start, stop, share_ahead(back, ahead))

    def back_test(self, trust: np.ndarray, optimism: Float[np.ndarray, " guess"], *, roughly: bool) -> Arrays:
        """At each lag: the candidates' log errors, and the blend of them that did best. Then the cells' spacing."""
        count, most = len(self.seen), _TESTED_CELLS // 3 if roughly else _TESTED_CELLS
        # The golden ratio spreads the tests evenly without keeping step with any cycle.
        spread = np.sort(np.arange(most) * 0.6180339887 % 1 * count).astype(int)
        places = np.arange(count) if count <= most else spread
        rows, flattery = self.seen[places], np.tile(np.exp(optimism), 1 + len(REACHES))
        truth, weights = self._sheet.values[self._column, rows, None], trust[rows] / trust[rows].sum()
        lags = np.minimum(LAGS, max(count // 5, 1))
        tests = {lag: self.candidates(rows, self._pretend(places, lag)) - truth for lag in set(lags)}
        tests[0] = np.tile(-self.errors[places], 1 + len(REACHES))
        # A guess that flatters itself does so most far from the anchors. With few cells, nothing is sure.
        errors = {
            lag: np.log(weights @ np.abs(missed) * flattery ** (0.6 if lag == 1 else 1) + ERROR_FLOOR + count**-2.0)
            for lag, missed in tests.items()
        }
        blends = {lag: _blend(tests[lag], errors[lag], weights, min(len(rows), count / (lag or 50))) for lag in tests}
        steps = np.diff(self.seen)[np.diff(self._sheet.first[self.seen]) == 0]
        spacing = np.float32(np.median(steps) if len(steps) else 1)
        return *(np.array([found[lag] for lag in (*lags, 0)], np.float32) for found in (errors, blends)), spacing


def preference(log_errors: Candidates) -> Candidates:
    odds = np.exp(-10 * (log_errors - log_errors.min(axis=-1, keepdims=True)))
    return odds / odds.sum(axis=-1, keepdims=True)


def _blend(missed: Candidates, log_errors: np.ndarray, weights: np.ndarray, independent: float) -> np.ndarray:
    """Weights that sum to one: those by each candidate's own error, corrected for how their errors go together."""
    prior = preference(log_errors)
    error = missed @ prior
    root = np.sqrt(weights / np.maximum(np.abs(error), 0.5 * weights @ np.abs(error) + 1e-6))[:, None]
    moves = (missed - error[:, None]) * root
    gram = (moves.T @ moves).astype(float)
    penalty = (0.01 + 30 / independent) * (np.diag(gram) + 0.3 * (error**2) @ root[:, 0] ** 2) + 1e-9
    correction = np.linalg.solve(gram + np.diag(penalty), -moves.T @ (error * root[:, 0]))
    return prior * (1 - correction.sum()) + correction


def at_distance(by_lag: Float[np.ndarray, "lag candidate"], back: np.ndarray, ahead: np.ndarray) -> Candidates:
    """A back-test's figures for cells at these distances from their anchors, counted in typical spacings."""
    position = np.clip(np.log(2 * back * ahead / (back + ahead)) / np.log(3), 0, len(LAGS) - 1)
    position = np.where(np.isinf(position) | (np.minimum(back, ahead) > 3 * LAGS[-1]), len(LAGS), position)
    return np.maximum(1 - np.abs(position[:, None] - np.arange(len(by_lag))), 0).astype(np.float32) @ by_lag
