"""Set several of the launcher's runs side by side, by the settings in which they differ.

python -m procti_jax.compare runs/first runs/second
"""

import argparse
import os
import sys
from collections.abc import Sequence

import numpy as np
import pandas as pd

from procti_jax import config as configuration
from procti_jax import stored_config
from procti_jax.errors import ProctiError
from procti_jax.evaluation import results
from procti_jax.evaluation.summary import METRICS
from procti_jax.runtime.folders import run_folder

_USUAL_METRICS = ("mae", "pi90_coverage")
_FORMATS = ("text", "csv", "latex")
# Seeds are averaged only where all of these agree.
_ALIKE = ["split", "mask", "level", "scoring"]


def _runs_in(workdir: str) -> list[str]:
    """A sweep's folder stands for its runs."""
    folder = run_folder(workdir)
    inner = [] if (folder / "config.json").exists() else sorted(folder.glob("*/config.json"), key=str)
    return [f"{workdir.rstrip('/')}/{path.parent.name}" for path in inner] or [workdir]


def _by_seed(workdir: str, metrics: Sequence[str], by_level: bool) -> pd.DataFrame:
    """The model's metrics, with the number of cells and the line's MAE on them, which tell which cells they were."""
    if (rows := results.read(run_folder(workdir))).empty:
        raise ProctiError(f"{workdir} has not been scored. Score it with --workdir={workdir} --mode=eval.")
    rows = rows.assign(level=rows["level"].map("{:g}".format))
    if not by_level:
        levels = rows.groupby(["split", "mask", "seed"])["level"]
        rows["level"] = levels.transform(lambda own: " ".join(sorted(set(own), key=float)))
    means = rows.groupby(["method", *_ALIKE, "seed"])[[*METRICS, "cells"]].mean()
    return means.loc["procti", [*metrics, "cells"]].assign(linear=means.loc["linear", "mae"]).reset_index()


def _paired(ours: pd.DataFrame, first: pd.DataFrame, metric: str) -> dict[str, float]:
    """Over the seeds in which both runs were scored on the same cells."""
    from scipy import stats

    pairs = ours.merge(first, on=["split", "mask", "level", "seed", "cells"], suffixes=("", "_first"))
    pairs = pairs[np.isclose(pairs["linear"], pairs["linear_first"], rtol=1e-4)]
    changes = pairs[metric] - pairs[f"{metric}_first"]
    p_value = stats.ttest_1samp(changes, 0).pvalue if changes.nunique() > 1 else np.nan
    return {f"{metric}_change": changes.mean(), f"{metric}_p": p_value}


def compare_runs(
    workdirs: Sequence[str | os.PathLike[str]], metrics: Sequence[str] = _USUAL_METRICS, by_level: bool = False
) -> pd.DataFrame:
    """One row for each run, split and kind of mask, and for each way in which its seeds were scored.

    Args:
        workdirs: Runs that have been scored, or the folders of sweeps.
        metrics: Columns of `metrics.csv`.
        by_level: Whether each level of a mask has its own row. Otherwise the figures are means over the levels.

    Returns:
        The settings that differ; each metric's mean and deviation over the seeds, its mean change from the first run
        and the p value of a paired, two-sided t test; and the MAE of linear interpolation.
    """
    if unknown := [metric for metric in metrics if metric not in METRICS]:
        raise ProctiError(f"There is no metric {unknown[0]!r}. Choose from: {', '.join(METRICS)}.")
    runs, metrics = [run for workdir in workdirs for run in _runs_in(str(workdir))], list(dict.fromkeys(metrics))
    settings = {run: configuration.flatten(configuration.stored(stored_config.path_of(run))) for run in runs}
    scores, lines = {run: _by_seed(run, metrics, by_level) for run in settings}, []
    for run, by_seed in scores.items():
        for labels, seeds in by_seed.groupby(_ALIKE):
            line = {"workdir": run, **dict(zip(_ALIKE, labels, strict=True)), "seeds": len(seeds)}
            for metric in metrics:
                line |= {metric: seeds[metric].mean(), f"{metric}_std": seeds[metric].std()}
                line |= _paired(seeds, scores[runs[0]], metric) if run != runs[0] else {}
            lines.append(line | {"linear": seeds["linear"].mean()})
    figures = [f"{metric}{part}" for metric in metrics for part in ("", "_std", "_change", "_p")]
    table = pd.DataFrame(lines).reindex(columns=["workdir", *_ALIKE, "seeds", *figures, "linear"])
    table["scoring"] = _differing_words(table["scoring"])
    # How a run was scored is in its rows. Its config only says how it would be.
    unlike = pd.DataFrame(list(settings.values()), list(settings)).filter(regex=r"^(?!seeds|eval\.)")
    table = unlike.loc[:, unlike.nunique() > 1].rename_axis("workdir").reset_index().merge(table)
    return table.sort_values(["split", "mask", *["level"] * by_level], kind="stable", ignore_index=True)


def _differing_words(texts: pd.Series) -> pd.Series:
    shared = set.intersection(*(set(text.split()) for text in texts))
    return texts.map(lambda text: " ".join(word for word in text.split() if word not in shared))


def as_text(table: pd.DataFrame, form: str = "text") -> str:
    """The comparison for the terminal, as CSV or as LaTeX. Only CSV keeps the columns that are empty."""
    if form == "csv":
        return table.to_csv(index=False).rstrip()
    table, digits = table.loc[:, (table.notna() & (table != "")).any()], "{:.4g}".format
    if form == "latex":
        return table.to_latex(index=False, na_rep="", float_format=digits, escape=True).rstrip()
    return table.to_string(index=False, na_rep="", float_format=digits)


def main() -> None:
    """Print the table of the runs that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workdirs", nargs="+", metavar="WORKDIR", help="the others are tested against the first")
    parser.add_argument("--metrics", nargs="+", default=_USUAL_METRICS, help=f"any of {', '.join(METRICS)}")
    parser.add_argument("--by-level", action="store_true", help="a row for each level of a mask")
    parser.add_argument("--format", choices=_FORMATS, default="text")
    flags = parser.parse_args()
    try:
        table = compare_runs(flags.workdirs, ",".join(flags.metrics).split(","), flags.by_level)
    except (ProctiError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    print(as_text(table, flags.format))


if __name__ == "__main__":
    main()
