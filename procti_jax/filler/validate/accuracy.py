"""Errors on known cells that were hidden, column by column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import special

from procti_jax.data.scaling import Scaler
from procti_jax.filler.core.layouts import PerCell
from procti_jax.filler.core.outages import KINDS
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.validate.calibration import TableCalibration
from procti_jax.filler.validate.validation import LINEAR, HeldOutCells

# Times the mean weight. A handful of cells must not decide a figure.
_HEAVIEST = 30
_LEVEL = 0.9
_BOOTSTRAP_DRAWS = 400
_BOOTSTRAP_GROUPS = 1000
# Hidden gaps are never quite like the real ones, and a bootstrap of a few large gaps is too sure of itself. So the
# range's logarithm is widened by this factor and by this term, with which it held on nine in ten other tables.
_RANGE_FACTOR, _RANGE_TERM = 1.7, 0.08
_WIDEST = np.log(10)
_FEWEST_CELLS = 30
_FEWEST_GAPS = 12
_TINY = 1e-300


def shortest(errors: PerCell, feature: Int[np.ndarray, " cell"], domains: Sequence[Domain]) -> PerCell:
    """An angle's error is the shorter way round."""
    turn = np.array([domain.turn for domain in domains], float)[feature]
    return errors - turn * np.round(errors / np.where(turn, turn, np.inf))


def by_column(
    names: tuple[str, ...],
    feature: Int[np.ndarray, " cell"],
    errors: dict[str, PerCell],
    covered: Bool[np.ndarray, " cell"],
    weights: PerCell | None = None,
) -> pd.DataFrame:
    """Each method's mean absolute error, the intervals' coverage, and the number of cells behind them."""
    cells = pd.DataFrame(errors).abs().assign(coverage=covered).astype(float)
    counted = pd.Series(np.ones(len(feature)) if weights is None else weights)
    means = cells.mul(counted, axis=0).groupby(feature).sum().div(counted.groupby(feature).sum(), axis=0)
    table = means.assign(cells=counted.groupby(feature).size()).reindex(range(len(names)))
    return table.fillna({"cells": 0}).astype({"cells": int}).set_axis(pd.Index(names, name="column"))


def overall(accuracy: pd.DataFrame, deviation: Float[np.ndarray, " column"]) -> dict[str, float]:
    """Pooled over cells, with errors in each column's standard deviations."""
    cells = int(accuracy["cells"].sum())
    weights = accuracy["cells"] / max(cells, 1)
    methods = accuracy.columns.intersection(["procti", "linear", "last", "mean", "regression"])
    pooled = {method: float((accuracy[method] / deviation * weights).sum()) for method in methods}
    ratio = pooled["procti"] / pooled["linear"] if pooled["linear"] else float("nan")
    coverage = float((accuracy["coverage"] * weights).sum())
    return {**pooled, "ratio": ratio, "coverage": coverage, "cells": cells}


class OwnGaps(NamedTuple):
    """One entry for each cell that the table lacks."""

    feature: Int[np.ndarray, " cell"]
    kind: Int[np.ndarray, " cell"]
    length: Int[np.ndarray, " cell"]
    # Gaps that begin together share a number.
    event: Int[np.ndarray, " cell"]


class Accuracy(NamedTuple):
    """On cells that reached neither the model nor the calibration that they are scored with."""

    # `method` says which fill each column gets.
    columns: pd.DataFrame
    # As `overall` gives them, but with each kind of gap and each column counting as it does in the table's own gaps.
    pooled: dict[str, float]
    kinds: dict[str, dict[str, float]]

    @classmethod
    def of(
        cls,
        held_out: HeldOutCells,
        names: tuple[str, ...],
        domains: Sequence[Domain],
        scaler: Scaler,
        own_gaps: OwnGaps,
        allow_linear: bool,
    ) -> "Accuracy":
        """Each half of the gaps is scored with the calibration that the other half teaches."""
        fill, covered = np.zeros(len(held_out.truth)), np.zeros(len(held_out.truth), bool)
        half = np.unique(held_out.event, return_inverse=True)[1] % 2 == 0
        for scored in (half, ~half):
            calibration = TableCalibration.fit(held_out.take(~scored), len(names), allow_linear=allow_linear)
            own = held_out.take(scored)
            fill[scored], scores = calibration.blend(list(own.fills.T), own.feature, own.kind), calibration.scores(own)
            lower, upper = (calibration.quantile(special.ndtri((1 + side * _LEVEL) / 2), own.kind) for side in (-1, 1))
            covered[scored] = (lower <= scores) & (scores <= upper)

        mean = scaler.mean[held_out.feature]
        last = np.where(np.isnan(held_out.last), mean, held_out.last)
        fills = {"procti": fill, "linear": held_out.fills[:, LINEAR], "last": last, "mean": mean}
        errors = {method: shortest(fill - held_out.truth, held_out.feature, domains) for method, fill in fills.items()}
        cells = pd.DataFrame(errors).abs().div(scaler.deviation[held_out.feature], axis=0).assign(coverage=covered)
        weights = _like_own_gaps(held_out, own_gaps)
        kinds = by_kind(cells, held_out.kind, weights, np.bincount(own_gaps.kind, minlength=len(KINDS)))
        pooled = _pooled(cells, weights) | ratio_range(cells, weights, held_out.event, own_gaps.event)
        return cls(by_column(names, held_out.feature, errors, covered, weights), pooled, kinds)


def by_kind(
    cells: pd.DataFrame, kind: Int[np.ndarray, " cell"], weights: PerCell, gaps: Int[np.ndarray, " kind"]
) -> dict[str, dict[str, float]]:
    """The pooled figures for each kind of gap, with that kind's share of `gaps`."""
    shares = (gaps / max(gaps.sum(), 1)).tolist()
    return {KINDS[n]: _pooled(cells[kind == n], weights[kind == n]) | {"gap_share": shares[n]} for n in np.unique(kind)}


def ratio_range(
    cells: pd.DataFrame, weights: PerCell, gap: Int[np.ndarray, " cell"], own_gap: Int[np.ndarray, " own"]
) -> dict[str, float]:
    """A 90% range for the ratio to linear interpolation in the table's own gaps; and the number of hidden gaps.

    A Bayesian bootstrap of whole gaps says how the ratio varies. It varies again in the real gaps, by how few they are.
    """
    _, gap, sizes = np.unique(gap, return_inverse=True, return_counts=True)
    groups = gap % _BOOTSTRAP_GROUPS
    ours, linear = (np.bincount(groups, weights * cells[method].to_numpy()) for method in ("procti", "linear"))
    draws = np.random.default_rng(0).exponential(size=(_BOOTSTRAP_DRAWS, len(ours)))
    half = np.ptp(np.quantile(np.log((draws @ ours + _TINY) / (draws @ linear + _TINY)), [0.05, 0.95])) / 2
    fewer = _effective_count(np.bincount(gap, weights)) / _effective_count(np.unique(own_gap, return_counts=True)[1])
    reach = np.exp(min(np.hypot(_RANGE_FACTOR * half * np.sqrt(1 + fewer * bool(len(own_gap))), _RANGE_TERM), _WIDEST))
    ratio = ours.sum() / (linear.sum() + _TINY)
    return {"ratio_lower": float(ratio / reach), "ratio_upper": float(ratio * reach), "gaps": len(sizes)}


def _effective_count(sizes: np.ndarray) -> float:
    """Kish's: one large gap among many small ones counts for little more than one."""
    return max(sizes.sum() ** 2 / (sizes @ sizes + _TINY), 1)


def is_too_small(pooled: dict[str, float]) -> bool:
    """Whether too few cells, or too few separate gaps, could be hidden for the figures to mean anything."""
    return pooled["cells"] < _FEWEST_CELLS or pooled.get("gaps", _FEWEST_GAPS) < _FEWEST_GAPS


def _classes(cells: HeldOutCells | OwnGaps) -> list[Int[np.ndarray, " cell"]]:
    """By column and kind of gap; and by kind and length, in powers of four."""
    reach = np.ceil(np.log2(np.maximum(cells.length, 1)) / 2).astype(int)
    return [cells.feature * len(KINDS) + cells.kind, reach * len(KINDS) + cells.kind]


def _like_own_gaps(held_out: HeldOutCells, own_gaps: OwnGaps) -> PerCell:
    """Weights that give each class of hidden cells the share that it has among the table's own gaps."""
    weights = np.ones(len(held_out.truth))
    if not len(weights) or not len(own_gaps.kind):
        return weights
    for group, own in [*zip(_classes(held_out), _classes(own_gaps), strict=True)] * 2:
        hidden = np.bincount(group)
        # The small share keeps a figure for every class.
        wanted = np.bincount(own, minlength=len(hidden))[: len(hidden)] / len(own) + 1e-3 * hidden / len(group)
        weights *= wanted[group] / np.bincount(group, weights)[group]
        weights = np.minimum(weights / weights.mean(), _HEAVIEST)
    return weights


def _pooled(cells: pd.DataFrame, weights: PerCell) -> dict[str, float]:
    means = {str(name): float(cells[name].to_numpy(float) @ weights / (weights.sum() or 1)) for name in cells}
    ratio = means["procti"] / means["linear"] if means["linear"] else float("nan")
    return {**means, "ratio": ratio, "cells": len(cells)}
