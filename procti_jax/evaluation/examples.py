"""A picture of a few filled benchmark windows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from procti_jax.evaluation import style
from procti_jax.evaluation.scoring import Predicted
from procti_jax.inference import simple_fills


def example_cells(predictions: Sequence[Predicted], features: Sequence[str], count: int = 4) -> pd.DataFrame:
    """Every step of the `count` features that vary and have most hidden cells."""
    hidden = sum(a.targets.sum(axis=(0, 1)) * (a.truth.values.std(axis=1).sum(0) > 1e-4) for a in predictions)
    chosen = np.sort(np.argsort(-np.asarray(hidden), kind="stable")[:count])
    parts, first = [], 0
    for predicted in predictions:
        truth, (lower, upper) = predicted.truth.values, predicted.interval()
        columns = {
            "visible": np.where(predicted.shown.visible, truth, np.nan),
            "hidden": np.where(predicted.targets, truth, np.nan),
            "centre": predicted.prediction.centre,
            "linear": simple_fills.linear(predicted.shown),
            "lower": np.where(predicted.shown.visible, truth, lower),
            "upper": np.where(predicted.shown.visible, truth, upper),
        }
        places = [range(first, first + len(truth)), range(truth.shape[1]), np.array(features)[chosen]]
        index = pd.MultiIndex.from_product(places, names=["window", "step", "feature"])
        parts.append(pd.DataFrame({name: cells[..., chosen].ravel() for name, cells in columns.items()}, index))
        first += len(truth)
    return pd.concat(parts).reset_index()


def example_fills(cells: pd.DataFrame, title: str) -> Figure:
    """One column per window, and one row per feature of it. A window named by text gets that as its title."""
    windows = cells.groupby("window", sort=False)
    rows = windows["feature"].nunique().max()
    figure = Figure(figsize=(1 + 4.2 * len(windows), 1 + 1.7 * rows), layout="constrained")
    grid = figure.subplots(rows, len(windows), sharex="col", squeeze=False)
    for column, (name, window) in zip(grid.T, windows, strict=True):
        column[0].set_title(name if isinstance(name, str) else "", fontsize=10)
        for axes, (feature, one) in zip(column, window.groupby("feature", sort=False), strict=False):
            steps = one["step"]
            axes.fill_between(steps, one["lower"], one["upper"], color=style.FILLED, alpha=0.2, label="90% interval")
            axes.plot(steps, one["linear"], color=style.SIMPLE, lw=1, ls="--", label="linear interpolation")
            axes.plot(steps, one["centre"], color=style.FILLED, lw=1.2, label="fill")
            axes.plot(steps, one["visible"], ".-", color=style.OBSERVED, ms=2.5, lw=1.4, label="visible")
            axes.plot(steps, one["hidden"], ".", color=style.TRUTH, ms=4, label="hidden truth")
            axes.set_ylabel(style.plain(feature), fontsize=9)
            style.tidy(axes)
    figure.suptitle(f"{title} (z-units by step)")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure
