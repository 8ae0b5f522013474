"""Markov masks and feature drops, beside linear interpolation and the paper's quoted figures."""

from collections.abc import Iterator

import pandas as pd
from ml_collections import ConfigDict

from experiments.harness import quoted, records, runs, study, workers


def measure(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    return runs.score(flags, config).query("method in ('procti', 'linear', 'regression')")


def by_run_and_mask(rows: pd.DataFrame) -> Iterator[tuple[tuple[str, ...], str, pd.DataFrame]]:
    """Each run once for every kind of mask that has ratios, or once if it has none."""
    for identity, run in rows.groupby(records.RUN, sort=False):
        for mask in [mask for mask in ("markov", "exact_count") if mask in set(run["mask"])] or [""]:
            yield identity, mask, run


def errors(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for (recipe, size, dataset, protocol), mask, run in by_run_and_mask(rows):
        ratios = records.mean_over_ratios(run, mask=mask).reindex(["procti", "linear"])
        drop = records.one_dropped(run)
        lines.append(
            records.describe(recipe, size, dataset, protocol)
            | {"mask": mask, "seeds": run["seed"].nunique(), "MAE": ratios["procti"], "linear": ratios["linear"]}
            | {"ratio": ratios["procti"] / ratios["linear"]}
            | {"ProCTI, quoted": quoted.beside(quoted.MARKOV, "ProCTI", dataset, protocol)}
            | {"drop 1": drop["procti"], "drop 1, linear": drop["linear"], "drop 1, regression": drop["regression"]}
            | {"drop 1, quoted": quoted.beside(quoted.ONE_DROPPED, "ProCTI", dataset, protocol)}
            | {"training, s": f"{run.loc[run['seed'] == 1, 'train_seconds'].max():.0f}".replace("nan", "")}
        )
    return pd.DataFrame(lines)


def uncertainty(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for identity, mask, run in by_run_and_mask(rows):
        ours = run[run["method"] == "procti"]
        by_mask = ours.groupby(["mask", "level"])[["mae", "crps", "pi90_coverage"]].mean()
        crps = records.mean_over_ratios(run, "crps", mask)
        lines.append(
            records.describe(*identity)
            | {"mask": mask, "CRPS": crps.get("procti"), "linear": crps.get("linear")}
            | {"CRPS as CSDI's": records.mean_over_ratios(ours, "crps_csdi", mask).get("procti")}
            | {"width": records.mean_over_ratios(ours, "pi90_width", mask).get("procti")}
            | {"coverage": "{:.1%} to {:.1%}".format(*by_mask["pi90_coverage"].agg(["min", "max"]))}
            | {"CRPS / MAE": "{:.3f} to {:.3f}".format(*(by_mask["crps"] / by_mask["mae"]).agg(["min", "max"]))}
        )
    return pd.DataFrame(lines)


def by_mask(rows: pd.DataFrame) -> pd.DataFrame:
    """The paper's long tables: MAE / RMSE for each mask."""
    lines = []
    for (*identity, method), run in rows.query("method != 'regression'").groupby([*records.RUN, "method"], sort=False):
        means = run.groupby(["mask", "level"], sort=False)[["mae", "rmse"]].mean()
        cells = {f"{mask} {level:g}": f"{mae:.3f} / {rmse:.3f}" for (mask, level), mae, rmse in means.itertuples()}
        lines.append(records.describe(*identity) | {"method": method} | cells)
    return pd.DataFrame(lines)


def main() -> None:
    parser = study.parser(__doc__, recipes=("fast", "paper", "tuned", "large", "mixer"))
    parser.add_argument("--sampling-steps", type=int, default=0, help="for paper: fewer than its 50")
    flags = parser.parse_args()
    changes = {"eval.sampling_steps": flags.sampling_steps} if flags.sampling_steps else {}
    batches = workers.each(flags, measure, [(config,) for config in study.configs_for(flags, changes)])
    rows = records.record(flags.results, "accuracy", batches, [*records.RUN, "seed"])
    print(*(records.markdown(table(rows)) for table in (errors, uncertainty, by_mask)), sep="\n\n")


if __name__ == "__main__":
    study.launch(main)
