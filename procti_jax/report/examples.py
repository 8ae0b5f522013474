"""A picture of a few filled benchmark windows."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from procti_jax.evaluation import baselines
from procti_jax.evaluation.scoring import Answer
from procti_jax.report import style

_FEATURES_SHOWN = 4


def example_fills(answers: Sequence[Answer], features: Sequence[str], title: str) -> Figure:
    """One column per window, and one row for each of the features with most hidden cells."""
    panels = [(answer, index) for answer in answers for index in range(len(answer.targets))]
    hidden = sum(
        answer.targets.sum(axis=(0, 1)) * (answer.truth.values.std(axis=1).sum(0) > 1e-4) for answer in answers
    )
    shown = np.sort(np.argsort(-np.asarray(hidden), kind="stable")[:_FEATURES_SHOWN])
    figure = Figure(figsize=(1 + 4.2 * len(panels), 1 + 1.7 * len(shown)), layout="constrained")
    grid = figure.subplots(len(shown), len(panels), sharex=True, squeeze=False)
    for column, (answer, index) in zip(grid.T, panels, strict=True):
        signals = (
            answer.truth.values,
            answer.prediction.centre,
            baselines.linear(answer.shown),
            *answer.interval(),
        )
        for axes, feature in zip(column, shown, strict=True):
            truth, centre, linear, lower, upper = (np.asarray(signal)[index, :, feature] for signal in signals)
            visible, steps = np.asarray(answer.shown.visible)[index, :, feature], np.arange(len(truth))
            lower, upper = np.where(visible, truth, lower), np.where(visible, truth, upper)
            axes.fill_between(steps, lower, upper, color=style.FILLED, alpha=0.2, lw=0, label="90% interval")
            axes.plot(linear, color=style.SIMPLE, lw=1, ls="--", label="linear interpolation")
            axes.plot(centre, color=style.FILLED, lw=1.2, label="ProCTI")
            axes.plot(np.where(visible, truth, np.nan), ".-", color=style.OBSERVED, ms=2.5, lw=1.4, label="visible")
            withheld = np.where(answer.targets[index, :, feature], truth, np.nan)
            axes.plot(withheld, ".", color=style.TRUTH, ms=4, label="hidden truth")
            axes.set_ylabel(style.plain(features[feature]) if axes in grid[:, 0] else "", fontsize=9)
            style.tidy(axes)
    figure.suptitle(f"{title} (z-units by step)")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure
