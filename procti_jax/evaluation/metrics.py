"""Errors pooled over cells, accumulated so that no chunk's draws need to be kept."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from procti_jax.data.windows import Windows

WindowValues = Float[np.ndarray, "window step feature"]
ScoredValues = Float[np.ndarray, " cell"]
Draws = Float[np.ndarray, "draw cell"]

_CSDI_LEVELS = np.arange(1, 20)[:, None] / 20


class Scored(NamedTuple):
    """A chunk of windows just as it is scored, in z-units."""

    truth: Windows
    shown: Windows
    targets: Bool[np.ndarray, "window step feature"]
    estimate: WindowValues
    lower: WindowValues
    upper: WindowValues
    draws: Float[np.ndarray, "draw window step feature"]


def crps(draws: Draws, truth: ScoredValues) -> ScoredValues:
    """The ordinary ensemble CRPS, E|X - y| - E|X - X'| / 2, over all pairs of draws."""
    count = len(draws)
    weights = (2 * np.arange(count) - count + 1) / count**2
    return np.abs(draws - truth).mean(axis=0) - weights @ np.sort(draws, axis=0)


def quantile_loss(draws: Draws, truth: ScoredValues) -> ScoredValues:
    """Twice the pinball loss, averaged over the levels 0.05, 0.10 ... 0.95: the numerator of CSDI's CRPS."""
    excess = truth - np.quantile(draws, _CSDI_LEVELS[:, 0], axis=0)
    return 2 * np.maximum(_CSDI_LEVELS * excess, (_CSDI_LEVELS - 1) * excess).mean(axis=0)


class ErrorSums:
    """The running sums behind one method's metrics."""

    def __init__(self) -> None:
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._draws = 0

    def add(
        self,
        truth: ScoredValues,
        estimate: ScoredValues,
        draws: Draws | None = None,
        interval: tuple[ScoredValues, ScoredValues] | None = None,
    ) -> None:
        """An estimate without draws counts as a single draw, whose CRPS is its absolute error."""
        if not len(truth):
            return
        truth = truth.astype(np.float64)
        error = np.abs(estimate - truth)
        terms = {"cells": np.ones(len(truth)), "size": np.abs(truth), "error": error, "square": error**2}
        terms["crps"] = error if draws is None else crps(draws.astype(np.float64), truth)
        terms["pinball"] = error if draws is None else quantile_loss(draws, truth)
        if interval is not None:
            terms["covered"] = (interval[0] <= truth) & (truth <= interval[1])
            terms["width"] = interval[1] - interval[0]
        for name, term in terms.items():
            self._sums[name] += float(term.sum())
        self._draws = 1 if draws is None else len(draws)

    def result(self) -> dict[str, float]:
        """The metrics over all cells so far."""

        def share(name: str, of: str = "cells") -> float:
            return self._sums[name] / self._sums[of] if name in self._sums and self._sums[of] else float("nan")

        return {
            "mae": share("error"),
            "rmse": share("square") ** 0.5,
            "crps": share("crps"),
            "crps_csdi": share("pinball", "size"),
            "pi90_coverage": share("covered"),
            "pi90_width": share("width"),
            "draws": self._draws,
            "cells": int(self._sums["cells"]),
        }
