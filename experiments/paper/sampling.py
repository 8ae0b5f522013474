"""What fewer sampling steps save and cost, for one trained `paper` model on the same cells."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from experiments.harness import records, runs, study, workers
from procti_jax import load_model
from procti_jax.config import overridden
from procti_jax.evaluation import scoring
from procti_jax.inference.trained import Model
from procti_jax.run import load_splits

_MASKS = {"eval.ratios": (0.3,), "eval.drops": ()}


class TimedRecipe(scoring.ScorableRecipe):
    """Notes how long each chunk of windows takes to predict."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.seconds: list[float] = []

    def predictions(self, *arguments: Any) -> Iterator[scoring.Predicted]:
        began = time.monotonic()
        for chunk in super().predictions(*arguments):
            self.seconds.append((time.monotonic() - began) / len(chunk.targets))
            yield chunk
            began = time.monotonic()


def measure(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    labels = runs.trained_labels(flags, config)
    (seed,) = config.seeds
    model, splits = load_model(runs.workdir_for(flags, config), seed), load_splits(config.data, seed)
    rows = []
    for steps in flags.sampling_steps:
        own = overridden(config, {"eval.sampling_steps": steps})
        timed = TimedRecipe(model.with_config(own))
        scores = pd.DataFrame(scoring.score(timed, own, splits, seed)).query("method in ('procti', 'linear')")
        # The first chunk includes compiling.
        rows.append(scores.assign(sampling_steps=steps, seconds=np.median(timed.seconds[1:] or timed.seconds)))
    return pd.concat(rows).assign(**labels)


def table(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for identity, run in rows.groupby(records.RUN, sort=False):
        ours = run.query("method == 'procti'").groupby("sampling_steps").mean(numeric_only=True)[::-1]
        for steps, row in ours.iterrows():
            lines.append(
                records.describe(*identity)
                | {"steps": steps, "MAE": row["mae"], "linear": records.mean_over_ratios(run)["linear"]}
                | {"CRPS": row["crps"], "coverage": f"{row['pi90_coverage']:.0%}"}
                | {"s per window": f"{row['seconds']:.1f}"}
                | {"times as fast": f"{ours['seconds'].iloc[0] / row['seconds']:.1f}"}
            )
    return pd.DataFrame(lines)


def main() -> None:
    parser = study.parser(__doc__, ("physionet",), seeds=1, recipes=("paper",))
    parser.add_argument("--sampling-steps", type=int, nargs="+", default=[50, 10])
    flags = parser.parse_args()
    batches = workers.each(flags, measure, [(config,) for config in study.configs_for(flags, _MASKS)])
    print(records.markdown(table(records.record(flags.results, "sampling", batches, [*records.RUN, "seed"]))))


if __name__ == "__main__":
    study.launch(main)
