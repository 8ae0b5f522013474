"""TIDER, MTSCI, Diffusion-TS and PaD-TS at the ProCTI authors' settings for Stock, beside the paper's figures.

`--steps` and `--draws` are upper limits on the authors' own. Needs `pip install ".[peers]"`.
"""

import numpy as np
import pandas as pd

from experiments.harness import quoted, records, study, workers
from experiments.paper import exchange

NAMES = ("TIDER", "MTSCI", "Diffusion-TS", "PaD-TS")


def measure(flags: study.Flags, dataset: str, seed: int, name: str) -> pd.DataFrame:
    from experiments.peers import authors

    config = study.config_for(flags, dataset, seed, {"eval.drops": ()})
    masked, steps = exchange.export(config), min(flags.steps or np.inf, authors.STEPS[name])
    fill, asked = authors.trained(name, masked, seed, steps, flags.draws or 0), exchange.inputs(masked)
    rows = exchange.score(masked, {scenario: fill(shown) for scenario, shown in asked.items()}, name)
    clipped = exchange.score(masked, dict.fromkeys(asked, np.nan_to_num(masked["test"]).clip(-1, 1)), "clipped truth")
    rows = pd.concat([rows, clipped.query("method != 'linear'")])[["method", "mask", "level", "mae", "cells"]]
    return rows.assign(dataset=config.data.name, seed=seed, baseline=name, steps=steps)


def table(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for (dataset, name), run in rows.groupby(["dataset", "baseline"], sort=False):
        errors = records.mean_over_ratios(run)
        line = {"data": records.title(dataset), "baseline": name, "steps": run["steps"].max(), "MAE": errors[name]}
        line["quoted"] = quoted.beside(quoted.MARKOV, name, dataset, "measured")
        lines.append(line | dict(errors[["clipped truth", "linear"]]))
    return pd.DataFrame(lines)


def main() -> None:
    parser = study.parser(__doc__, ("stock",), seeds=1, recipes=("fast",))
    parser.add_argument("--baselines", nargs="+", choices=NAMES, default=list(NAMES))
    flags = parser.parse_args()
    study.require(["torch"] if flags.datasets else [])
    seeds = range(1, flags.seeds + 1)
    jobs = [(dataset, seed, name) for dataset in flags.datasets for seed in seeds for name in flags.baselines]
    batches = workers.each(flags, measure, jobs)
    rows = records.record(flags.results, "baselines", batches, ["dataset", "seed", "baseline"], ["torch"])
    print(records.markdown(table(rows)))


if __name__ == "__main__":
    study.launch(main)
