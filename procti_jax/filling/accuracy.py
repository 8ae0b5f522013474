"""Errors on known cells that were hidden, column by column."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import special

from procti_jax.data.outages import KINDS
from procti_jax.data.scaling import Scaler
from procti_jax.filling.corrections import Corrections
from procti_jax.filling.rehearsal import Records

Cells = Float[np.ndarray, " cell"]


def by_column(
    names: tuple[str, ...],
    feature: Int[np.ndarray, " cell"],
    errors: dict[str, Cells],
    covered: Bool[np.ndarray, " cell"],
) -> pd.DataFrame:
    """Each method's mean absolute error, the intervals' coverage, and the number of cells behind them."""
    cells = pd.DataFrame(
        {method: np.abs(error) for method, error in errors.items()} | {"coverage": covered}, dtype=float
    )
    grouped = cells.groupby(feature)
    table = grouped.mean().assign(cells=grouped.size()).reindex(range(len(names)))
    return table.fillna({"cells": 0}).astype({"cells": int}).set_axis(pd.Index(names, name="column"))


def overall(accuracy: pd.DataFrame, deviation: Float[np.ndarray, " column"]) -> dict[str, float]:
    """Pooled over cells, with errors in each column's standard deviations."""
    weights = accuracy["cells"] / max(accuracy["cells"].sum(), 1)
    methods = accuracy.columns.intersection(["procti", "linear", "last", "mean", "regression"])
    pooled = {method: float((accuracy[method] / deviation * weights).sum()) for method in methods}
    ratio = pooled["procti"] / pooled["linear"] if pooled["linear"] else float("nan")
    coverage = float((accuracy["coverage"] * weights).sum())
    return {**pooled, "ratio": ratio, "coverage": coverage, "cells": int(accuracy["cells"].sum())}


class Accuracy(NamedTuple):
    """On cells that reached neither the model nor the corrections that they are scored with."""

    # `method` says which fill each column gets.
    columns: pd.DataFrame
    # As `overall` gives them, but with each kind of gap and each column counting as it does in the table's own gaps.
    pooled: dict[str, float]
    kinds: dict[str, dict[str, float]]

    @classmethod
    def of(
        cls,
        records: Records,
        names: tuple[str, ...],
        scaler: Scaler,
        own_gaps: Int[np.ndarray, "feature kind"],
        level: float = 0.9,
    ) -> "Accuracy":
        """Each half of the gaps is scored with the corrections that the other half teaches."""
        fill, covered = np.zeros(len(records.truth)), np.zeros(len(records.truth), bool)
        half = np.unique(records.event, return_inverse=True)[1] % 2 == 0
        for scored in (half, ~half):
            corrections, own = Corrections.fit(records.take(~scored), len(names)), records.take(scored)
            fill[scored], scores = corrections.blend(list(own.fills.T), own.feature, own.kind), corrections.scores(own)
            lower, upper = (corrections.quantile(special.ndtri((1 + side * level) / 2), own.kind) for side in (-1, 1))
            covered[scored] = (lower <= scores) & (scores <= upper)

        mean = scaler.mean[records.feature]
        last = np.where(np.isnan(records.last), mean, records.last)
        fills = {"procti": fill, "linear": records.fills[:, 1], "last": last, "mean": mean}
        errors = {method: values - records.truth for method, values in fills.items()}
        cells = pd.DataFrame(errors).abs().div(scaler.deviation[records.feature], axis=0).assign(coverage=covered)
        weights = _like_own_gaps(records, own_gaps)
        kinds = {
            KINDS[kind]: _pooled(cells[records.kind == kind], weights[records.kind == kind])
            | {"gap_share": float(own_gaps[:, kind].sum() / max(own_gaps.sum(), 1))}
            for kind in np.unique(records.kind)
        }
        return cls(by_column(names, records.feature, errors, covered), _pooled(cells, weights), kinds)


def _like_own_gaps(records: Records, own_gaps: Int[np.ndarray, "feature kind"]) -> Cells:
    weights = np.ones(len(records.truth))
    for group, wanted in ((records.feature, own_gaps.sum(axis=1)), (records.kind, own_gaps.sum(axis=0))):
        # The small share keeps a figure for every group, and for a table with no gaps at all.
        wanted = wanted + 1e-3 * np.bincount(group, minlength=len(wanted)) * max(
            wanted.sum() / max(len(group), 1), 1e-3
        )
        weights *= wanted[group] / np.bincount(group, weights, len(wanted))[group]
    return weights


def _pooled(cells: pd.DataFrame, weights: Cells) -> dict[str, float]:
    means = {str(name): float(cells[name].to_numpy(float) @ weights / (weights.sum() or 1)) for name in cells}
    ratio = means["procti"] / means["linear"] if means["linear"] else float("nan")
    return {**means, "ratio": ratio, "cells": len(cells)}
