"""Data with nothing to learn: unrelated random walks, whose best fill is linear interpolation."""

import numpy as np
import pandas as pd

from experiments.harness import records, runs, study, workers
from procti_jax.data.series import Records, join
from procti_jax.datasets.splitting import split_in_time
from procti_jax.models.registry import make_recipe

_ROWS, _FEATURES = 8000, tuple("abcd")


def measure(flags: study.Flags, seed: int) -> pd.DataFrame:
    config = study.config_for(flags, "weather", seed, {"data.name": "random walks", "eval.drops": ()})
    walks = np.random.default_rng(seed).standard_normal((_ROWS, len(_FEATURES))).cumsum(axis=0)
    splits = split_in_time(Records(join([walks]), _FEATURES, ("walks",)))
    metrics = runs.score_own(flags, config, make_recipe(config, len(_FEATURES)), splits)
    return metrics.query("method in ('procti', 'linear')")[[*records.RUN, "seed", "method", "mask", "level", "mae"]]


def table(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for identity, run in rows.groupby(records.RUN, sort=False):
        errors = records.mean_over_ratios(run)
        figures = {"MAE": errors["procti"], "linear": errors["linear"], "ratio": errors["procti"] / errors["linear"]}
        lines.append(records.describe(*identity) | {"seeds": run["seed"].nunique()} | figures)
    return pd.DataFrame(lines)


def main() -> None:
    flags = study.parser(__doc__, ("walks",)).parse_args()
    jobs = [(seed,) for seed in range(1, flags.seeds + 1) if flags.datasets]
    rows = records.record(flags.results, "random_walks", workers.each(flags, measure, jobs), [*records.RUN, "seed"])
    print(records.markdown(table(rows), 4))


if __name__ == "__main__":
    study.launch(main)
