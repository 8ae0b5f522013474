"""The core of both calibrations of intervals: errors over their spreads, and the quantiles of those.

Quantiles are kept at knots, which are normal scores, and so lie densely in the tails.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import special

CellScores = Float[np.ndarray, "*cells"]
AtKnots = Float[np.ndarray, " knot"]


def spread_towards(direction: CellScores, below: Float[Any, "*cells"], above: Float[Any, "*cells"]) -> CellScores:
    """The spread on the side that an error, or a score, points to."""
    return np.where(direction > 0, above, below)


def laplace(knots: AtKnots, tail: float) -> AtKnots:
    """The quantiles of Laplace's distribution, in units of a spread that leaves this `tail` beyond it."""
    return np.sign(knots) * np.log(2 * special.ndtr(-np.abs(knots))) / np.log(2 * tail)


def shrunk(scores: CellScores, knots: AtKnots, wider: AtKnots, weight: AtKnots | float) -> AtKnots:
    """The quantiles of the scores, with this `weight` against those of a `wider` group."""
    # Weibull's positions are the conformal ones: order statistic p (n + 1).
    own = np.quantile(scores, special.ndtr(knots), method="weibull") if len(scores) else wider
    return wider + weight * (own - wider)


def look_up(
    quantiles: Float[np.ndarray, "*groups knot"],
    knots: AtKnots,
    group: Int[np.ndarray, "*cells"],
    at: CellScores | float,
) -> CellScores:
    """The quantile of each cell's group that stands where `at` does among standard normal scores."""
    position = np.interp(at, knots, np.arange(len(knots)))
    knot = np.minimum(np.asarray(position, np.int32), len(knots) - 2)
    lower, upper = (quantiles.take(group * np.int32(len(knots)) + knot + step) for step in (0, 1))
    return lower + np.asarray(position - knot, quantiles.dtype) * (upper - lower)
