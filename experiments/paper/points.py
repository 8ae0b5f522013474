"""PhysioNet 2012 with single cells hidden, beside linear interpolation and CSDI's quoted figures."""

import pandas as pd
from ml_collections import ConfigDict

from experiments.harness import quoted, records, runs, study, workers


def measure(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    return runs.score(flags, config).query("method in ('procti', 'linear')")


def table(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for (*identity, level), run in rows.groupby([*records.RUN, "level"], sort=False):
        means = run.groupby("method")[["mae", "crps_csdi", "pi90_coverage", "train_seconds"]].mean()
        ours, (mae, crps) = means.loc["procti"], quoted.CSDI_ON_POINTS.get(level, (None, None))
        lines.append(
            records.describe(*identity)
            | {"folds": run["seed"].nunique(), "hidden": f"{level:.0%}", "MAE": ours["mae"]}
            | {"linear": means.loc["linear", "mae"], "CSDI, quoted": mae}
            | {"CRPS": ours["crps_csdi"], "CSDI's, quoted": crps, "coverage": ours["pi90_coverage"]}
            | {"training, s": int(ours["train_seconds"])}
        )
    return pd.DataFrame(lines)


def main() -> None:
    flags = study.parser(__doc__, ("physionet2012",), seeds=5).parse_args()
    batches = workers.each(flags, measure, [(config,) for config in study.configs_for(flags)])
    print(records.markdown(table(records.record(flags.results, "points", batches, [*records.RUN, "seed"]))))


if __name__ == "__main__":
    study.launch(main)
