"""Markov masks and feature drops, beside linear interpolation and the paper's quoted figures."""

import pandas as pd

from experiments import study

# Quoted from the paper's first table: ProCTI's mean MAE over the four ratios. Its Gait data is not HAPT.
QUOTED = {"beijing": 0.153, "stock": 2.223, "weather": 0.095, "physionet": 0.259}
IDENTITY = ["recipe", "size", "dataset", "protocol"]


def table(rows: study.Frame) -> study.Frame:
    lines = []
    for identity, run in rows.groupby(IDENTITY, sort=False):
        recipe, size, dataset, protocol = identity
        ours = run[run["method"] == "procti"]
        markov = run[run["mask"] == "markov"].groupby("method")["mae"].mean()
        drop = run[(run["mask"] == "drop") & (run["level"] == 1)].groupby("method")["mae"].mean()
        by_mask = ours.groupby(["mask", "level"])[["mae", "crps", "pi90_coverage"]].mean()
        comparable = protocol == "published" or dataset == "stock"
        lines.append(
            {"run": f"{recipe}, {size}", "data": f"{dataset}, {protocol}", "seeds": ours["seed"].nunique()}
            | {
                "MAE": markov["procti"],
                "linear": markov["linear"],
                "ratio": markov["procti"] / markov["linear"],
            }
            | {"paper (quoted)": QUOTED.get(dataset) if comparable else None}
            | {
                "drop 1": drop["procti"],
                "drop 1, linear": drop["linear"],
                "drop 1, regression": drop["regression"],
            }
            | {"coverage": "{:.1%} to {:.1%}".format(*by_mask["pi90_coverage"].agg(["min", "max"]))}
            | {"CRPS / MAE": "{:.3f} to {:.3f}".format(*(by_mask["crps"] / by_mask["mae"]).agg(["min", "max"]))}
            | {"training, s": int(ours["train_seconds"].max())}
        )
    return pd.DataFrame(lines)


def main() -> None:
    flags = study.parser(__doc__).parse_args()
    for dataset in flags.datasets:
        rows = study.run(flags, study.config_for(flags, dataset))
        study.record(flags.results, "accuracy", rows[rows["method"].isin(["procti", "linear", "regression"])], IDENTITY)
    print(study.markdown(table(pd.read_csv(flags.results / "accuracy.csv"))))


if __name__ == "__main__":
    study.launch(main)
