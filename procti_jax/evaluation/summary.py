"""Scores over seeds: their mean and deviation, and the table that a run prints."""

import pandas as pd

METRICS = ["mae", "rmse", "crps", "crps_csdi", "pi90_coverage", "pi90_width"]


def summarise(metrics: pd.DataFrame) -> pd.DataFrame:
    """The mean and deviation of each metric over the seeds that were scored alike."""
    grouped = metrics.groupby(["dataset", "protocol", "split", "scoring", "mask", "level", "method"], sort=False)
    summary = grouped[METRICS].mean().join(grouped[METRICS].std().add_suffix("_std"))
    summary = summary.assign(seeds=grouped["seed"].nunique()).reset_index()
    return summary[[*summary.columns.drop(["split", "scoring"]), "split", "scoring"]]


def as_text(summary: pd.DataFrame) -> str:
    """The summary as a table for the terminal."""
    if summary["scoring"].nunique() > 1:
        return "\n\n".join(f"With {how}\n{as_text(own)}" for how, own in summary.groupby("scoring", sort=False))

    def cell(mean: float, deviation: float) -> str:
        return "" if pd.isna(mean) else f"{mean:.3f}" + ("" if pd.isna(deviation) else f" ±{deviation:.3f}")

    table = summary[["mask", "level", "method"]].assign(level=summary["level"].map("{:g}".format))
    for metric in METRICS:
        table[metric] = list(map(cell, summary[metric], summary[f"{metric}_std"]))
    markov = summary[summary["mask"] == "markov"].groupby("method", sort=False)["mae"].mean()
    means = ", ".join(f"{method} {mae:.3f}" for method, mae in markov.items())
    title = f"On the {' and '.join(summary['split'].unique())} split:\n"
    return title + table.to_string(index=False) + (f"\n\nMean MAE over the Markov masks: {means}" if means else "")
