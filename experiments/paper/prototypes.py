"""How many prototypes are in use, by both of the paper's counts, on the test windows with 10% hidden."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from ml_collections import ConfigDict

from experiments.harness import quoted, records, runs, study, workers
from procti_jax.evaluation import scoring


def measure(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    model, _, masked, seed = runs.Run.of(flags, config)
    answers = scoring.predictions(model, config, masked, masked.scenarios[0], seed)
    weights = np.concatenate([answer.prediction.prototype_weights for answer in answers])
    # Attention that is the same in every window retrieves nothing, however many prototypes it uses.
    columns = {"weight": weights.mean(axis=0), "deviation": np.abs(weights - weights.mean(axis=0)).mean(axis=0)}
    return pd.DataFrame(columns).reset_index(names="prototype").assign(**study.labels(flags, config))


def counts(weights: Float[np.ndarray, " prototype"]) -> tuple[int, int]:
    """Those with over half of an even share of attention, and the fewest that hold 90% of it."""
    held = np.cumsum(np.sort(weights)[::-1]) / weights.sum()
    return int((weights > 0.5 / len(weights)).sum()), int((held < 0.9).sum()) + 1


def table(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for run, bank in rows.groupby(records.RUN, sort=False):
        active, needed = counts(bank["weight"].to_numpy())
        lines.append(
            records.describe(*run)
            | {"over half a share": active, "hold 90%": needed, "quoted": quoted.PROTOTYPES_IN_USE.get(run[2])}
            | {"varies by window": f"{bank['deviation'].sum() / 2:.1%}"}
        )
    return pd.DataFrame(lines)


def main() -> None:
    flags = study.parser(__doc__, seeds=None).parse_args()
    configs = study.configs_for(flags, {"eval.ratios": (0.1,), "eval.drops": (), "eval.draws": 1})
    batches = workers.each(flags, measure, [(config,) for config in configs])
    print(records.markdown(table(records.record(flags.results, "prototypes", batches, records.RUN))))


if __name__ == "__main__":
    study.launch(main)
