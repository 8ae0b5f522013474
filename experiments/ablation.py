"""What each part of a recipe is worth: the parts of `fast`, or the variants A to G of `paper`."""

import pandas as pd

from experiments import study

PARTS = {
    "fast": {
        "whole": {},
        "no calibration": {"eval.calibrate": False},
        "no prototypes": {"model.variant": "A"},
        "no frequency inputs": {"model.frequency": False},
        "no cross-feature estimate": {"model.cross_feature": False},
        "no clock": {"model.clock": False},
        "bfloat16": {"model.dtype": "bfloat16"},
    },
    "paper": {variant: {"model.variant": variant} for variant in "ABCDEFG"},
}
IDENTITY = ["recipe", "size", "dataset", "protocol", "part"]


def table(rows: study.Frame) -> study.Frame:
    def line(run: study.Frame) -> pd.Series:
        ours = run[run["method"] == "procti"]
        markov = run[run["mask"] == "markov"].groupby("method")["mae"].mean()
        drop = ours.loc[(ours["mask"] == "drop") & (ours["level"] == 1), "mae"].mean()
        figures = {"MAE": markov["procti"], "linear": markov["linear"], "drop 1": drop}
        return pd.Series(figures | {"CRPS": ours["crps"].mean(), "coverage": ours["pi90_coverage"].mean()})

    return (
        rows.groupby(IDENTITY, sort=False)[["method", "mask", "level", "mae", "crps", "pi90_coverage"]]
        .apply(line)
        .reset_index()
    )


def main() -> None:
    parser = study.parser(__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=[*PARTS["fast"], *PARTS["paper"]], help="default: all of the recipe's"
    )
    flags = parser.parse_args()
    for dataset in flags.datasets:
        for part, changes in PARTS[flags.recipe].items():
            if part in (flags.parts or [part]):
                # On validation data: an ablation informs design, and design must not learn from the test split.
                rows = study.run(flags, study.config_for(flags, dataset, changes | {"eval.split": "validation"}))
                study.record(
                    flags.results,
                    "ablation",
                    rows[rows["method"].isin(["procti", "linear"])].assign(part=part),
                    IDENTITY,
                )
    print(study.markdown(table(pd.read_csv(flags.results / "ablation.csv")), 4))


if __name__ == "__main__":
    study.launch(main)
