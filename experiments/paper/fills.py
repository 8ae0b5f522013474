"""Example fills: the middle test window of each set, with 30% of its cells hidden."""

import pandas as pd
from ml_collections import ConfigDict

from experiments.harness import records, runs, study, workers
from procti_jax.evaluation import examples, scoring, style


def measure(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    model, _, masked, seed = runs.Run.of(flags, config)
    middle, (scenario,) = [len(masked.spans) // 2], masked.scenarios
    one = masked._replace(spans=masked.spans[middle])
    answers = list(scoring.predictions(model, config, one, scenario._replace(keep=scenario.keep[middle]), seed))
    return examples.example_cells(answers, model.features, 2).round(3).assign(**study.labels(flags, config))


def main() -> None:
    flags = study.parser(__doc__, ("beijing", "gait", "physionet"), seeds=None).parse_args()
    jobs = [(config,) for config in study.configs_for(flags, {"eval.ratios": (0.3,), "eval.drops": ()})]
    rows = records.record(flags.results, "fills", workers.each(flags, measure, jobs), records.RUN)
    named = rows.assign(window=[records.caption(*run) for run in rows[records.RUN].to_numpy()])
    style.save(examples.example_fills(named, "30% hidden"), flags.results / "fills.png")


if __name__ == "__main__":
    study.launch(main)
