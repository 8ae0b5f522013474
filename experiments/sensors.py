"""Gaps as real sensors have them, against per-column gradient boosting; both are fitted on the gappy series."""

import argparse
import contextlib
import io
import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

from experiments.harness import records, runs, study, workers
from procti_jax.cli import evaluate
from procti_jax.cli.arguments import parse
from procti_jax.cli.reading import open_table
from procti_jax.data.series import Series
from procti_jax.datasets import beijing, weather
from procti_jax.datasets.sources import locate
from procti_jax.filling.rehearsal import cells_to_hide


def file_of(dataset: str) -> Path:
    if dataset == "shunyi":
        return next((path for path in locate(beijing.SOURCE) if "Shunyi" in path.name), Path("PRSA_Data_Shunyi*.csv"))
    return locate(weather.SOURCE)[0] if dataset == "weather" else Path(dataset)


def tree_inputs(shown: Series, index: int, hidden: np.ndarray) -> np.ndarray:
    """The line between the gap's edges, the edges, the clock, and how the other columns stand to their own edges."""
    values = np.where(hidden[:, None] & (np.arange(shown.values.shape[1]) == index), np.nan, shown.values)
    rows, lines = np.arange(len(values)), pd.DataFrame(values).interpolate(limit_direction="both").to_numpy()
    anchors = pd.Series(np.where(np.isnan(values[:, index]), np.nan, rows))
    before, after = anchors.ffill().bfill().to_numpy(int), anchors.bfill().ffill().to_numpy(int)
    share = ((rows - before) / np.maximum(after - before, 1)).clip(0, 1)[:, None]
    departure = lines - (1 - share) * lines[before] - share * lines[after]
    times = pd.to_datetime(shown.seconds, unit="s")
    clock = [times.hour + times.minute / 60, times.day_of_week, times.day_of_year]
    edges = [lines[:, index], lines[before, index], lines[after, index], rows - before, after - rows]
    return np.column_stack([*edges, *clock, *(np.delete(part, index, axis=1) for part in (values, departure))])


def boosting(shown: Series, seed: int, rounds: int) -> np.ndarray:
    """Trees that predict what the line misses.

    They learn from known cells that are hidden again, so that their edges are as far away as real gaps' are.
    """
    rehearsals = [cells_to_hide(shown, 1000 * seed + repeat) for repeat in range(1, 4)]
    filled = shown.values.copy()
    for index, column in enumerate(shown.values.T):
        inputs = np.concatenate(
            [tree_inputs(shown, index, hidden[:, index])[hidden[:, index]] for hidden in rehearsals]
        )
        truth = np.concatenate([column[hidden[:, index]] for hidden in rehearsals])
        trees = HistGradientBoostingRegressor(loss="absolute_error", max_iter=rounds, random_state=seed)
        trees.fit(inputs, truth - inputs[:, 0])
        wanted = tree_inputs(shown, index, gaps := np.isnan(column))[gaps]
        filled[gaps, index] = wanted[:, 0] + trees.predict(wanted)
    return filled


def compare(arguments: argparse.Namespace) -> pd.DataFrame:
    """Run `procti evaluate`, and give the trees the same hidden cells."""
    began = time.monotonic()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        evaluate.run(arguments)
    seconds, result = round(time.monotonic() - began), json.loads(printed.getvalue())
    series = open_table(arguments).series(tuple(result["columns"]))
    hidden = cells_to_hide(series, arguments.seed)
    shown = series.without(hidden)
    errors = np.abs(boosting(shown, arguments.seed, min(arguments.steps or 100, 100)) - series.values) / np.nanstd(
        shown.values, axis=0
    )
    figures = {name: result["overall"][name] for name in ("procti", "linear", "coverage")}
    return pd.DataFrame(
        [{"seed": arguments.seed, **figures, "boosting": errors[hidden].mean(), "procti_seconds": seconds}]
    )


def measure(flags: study.Flags, dataset: str, seed: int) -> pd.DataFrame:
    steps, name = flags.steps or study.SIZES[flags.size]["fast"].get("train.steps", 0), Path(dataset).stem
    arguments = parse(["evaluate", str(file_of(dataset)), "--json", f"--seed={seed}", f"--steps={steps}"])
    rows = runs.remembered(flags.workdir / f"sensors-{name}-{steps}-{seed}.csv", lambda: compare(arguments))
    return rows.assign(dataset=name, steps=steps)


def table(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for (dataset, steps), run in rows.groupby(["dataset", "steps"], sort=False):
        means = run[["procti", "boosting", "linear", "coverage"]].mean()
        lines.append(
            {"data": records.title(dataset), "steps": steps or "default", "seeds": len(run)}
            | {"ProCTI": means["procti"], "boosting": means["boosting"], "linear": means["linear"]}
            | {"under boosting": f"{1 - means['procti'] / means['boosting']:.1%}"}
            | {"coverage": f"{means['coverage']:.1%}", "seconds": run["procti_seconds"].max()}
        )
    return pd.DataFrame(lines)


def main() -> None:
    flags = study.parser(__doc__, ("weather", "shunyi"), recipes=("fast",)).parse_args()
    jobs = [(dataset, seed) for dataset in flags.datasets for seed in range(1, flags.seeds + 1)]
    rows = records.record(flags.results, "sensors", workers.each(flags, measure, jobs), ["dataset", "steps", "seed"])
    print(records.markdown(table(rows), 4))


if __name__ == "__main__":
    study.launch(main)
