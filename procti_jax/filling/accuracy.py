"""Errors on known cells that were hidden, column by column."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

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
