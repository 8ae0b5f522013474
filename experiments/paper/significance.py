"""Do prototypes help? Paired, one-sided t and Wilcoxon tests of variant E against A, over seeds."""

import numpy as np
import pandas as pd
from ml_collections import ConfigDict
from scipy import stats

from experiments.harness import records, runs, study, workers

COLUMNS = [*records.RUN, "seed", "variant", "mask", "level", "mae", "rmse", "draws"]


def variant_rows(metrics: pd.DataFrame, variant: str) -> pd.DataFrame:
    """The model's rows under the name of its variant, and linear interpolation's beside them."""
    rows = metrics[metrics["method"].isin(["procti", "linear"])]
    return rows.assign(variant=rows["method"].replace("procti", variant))[COLUMNS]


def measure(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    return variant_rows(runs.score(flags, config), config.model.variant)


def paired_tests(ours: pd.Series, theirs: pd.Series) -> dict[str, float]:
    """The p-values for `ours` being the smaller. With five seeds, Wilcoxon's cannot fall below 1/32."""
    if len(ours) < 2:
        return {"t": np.nan, "p, t": np.nan, "p, Wilcoxon": np.nan}
    student = stats.ttest_rel(ours, theirs, alternative="less")
    ranks = stats.wilcoxon(ours, theirs, alternative="less")
    return {"t": student.statistic, "p, t": student.pvalue, "p, Wilcoxon": ranks.pvalue}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for (*run, level), cell in rows.groupby([*records.RUN, "level"], sort=False):
        for metric in ("mae", "rmse"):
            by_seed = cell.pivot_table(metric, "seed", "variant").dropna()
            place = records.describe(*run) | {"ratio": f"{level:g}", "metric": metric.upper(), "seeds": len(by_seed)}
            lines.append(place | by_seed.mean().to_dict() | paired_tests(by_seed["E"], by_seed["A"]))
    return pd.DataFrame(lines)


def main() -> None:
    flags = study.parser(__doc__, ("stock",), seeds=5, recipes=("paper", "fast")).parse_args()
    variants = [study.configs_for(flags, {"model.variant": variant, "eval.drops": ()}) for variant in "AE"]
    jobs = [(config,) for pair in zip(*variants, strict=True) for config in pair]
    batches = workers.each(flags, measure, jobs)
    rows = records.record(flags.results, "significance", batches, [*records.RUN, "seed", "variant"])
    print(records.markdown(table(rows)))


if __name__ == "__main__":
    study.launch(main)
