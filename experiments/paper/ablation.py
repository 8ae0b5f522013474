"""What each part of a recipe is worth: the parts of `fast` or `tuned`, or the variants A to G of `paper`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from ml_collections import ConfigDict

from experiments.harness import quoted, records, runs, study, workers
from procti_jax import ProctiError

Parts = Mapping[str, Mapping[str, Any]]

_FAST: Parts = {
    "whole": {},
    "no prototypes": {"model.variant": "A"},
    "no frequency inputs": {"model.frequency": False},
    "no cross-feature estimate": {"model.cross_feature": False},
    "no clock": {"model.clock": False},
    "no calibration": {"eval.calibrate": False},
    "no stand-ins": {"model.stand_ins": 0},
    "bfloat16": {"model.dtype": "bfloat16"},
}
_TUNED: Parts = {
    "whole": {},
    "no prototypes": {"model.variant": "A"},
    "no frequency signals": {"model.cutoff": 0.5, "model.dominant_bins": 0},
    # With all that helps that guide.
    "the paper's guide": {"model.guide": "steps", "model.baseline": True, "model.loss": "huber", "model.blocks": 2}
    | {"eval.mirrored": True},
}
PARTS: dict[str, Parts] = {
    "tuned": {
        part: {"eval.split": "validation", "eval.calibrate": False, "eval.drops": (1,), **changes}
        for part, changes in _TUNED.items()
    },
    # On validation data: this ablation informs design, and design must not learn from the test split.
    "fast": {
        part: {"eval.split": "validation", "eval.max_windows": 256, "eval.drops": (1,), **changes}
        for part, changes in _FAST.items()
    },
    "paper": {variant: {"model.variant": variant, "eval.drops": ()} for variant in "ABCDEFG"},
}


def measure(flags: study.Flags, config: ConfigDict, part: str) -> pd.DataFrame:
    rows = runs.score(flags, config).query("method in ('procti', 'linear')")
    columns = [*records.RUN, "seed", "method", "mask", "level", "mae", "rmse", "crps", "pi90_coverage", "draws"]
    return rows[columns].assign(part=part)


def table(rows: pd.DataFrame, figures: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for identity, runs_of_set in rows.groupby(records.RUN, sort=False):
        for part, run in runs_of_set.groupby("part", sort=False):
            markov, ours = records.mean_over_ratios(run), run[run["method"] == "procti"]
            paper = quoted.beside(figures, part, *identity[2:]) if identity[0] == "paper" else None
            lines.append(
                records.describe(*identity)
                | {"part": part, "seeds": run["seed"].nunique(), "MAE": markov["procti"], "linear": markov["linear"]}
                | {"quoted": paper, "drop 1": records.one_dropped(run).get("procti")}
                | {"CRPS": records.mean_over_ratios(ours, "crps")["procti"]}
                | {"coverage": f"{ours['pi90_coverage'].mean():.1%}"}
            )
    return pd.DataFrame(lines)


def compare(name: str, about: str | None, parts: Mapping[str, Parts], figures: pd.DataFrame) -> None:
    """A study that changes one setting at a time. `figures` holds the paper's MAE for those it quotes."""
    parser = study.parser(about, recipes=sorted(parts))
    parser.add_argument("--parts", nargs="+", help="default: all of the recipe's")
    flags = parser.parse_args()
    known = parts[flags.recipe]
    if unknown := set(flags.parts or ()) - set(known):
        raise ProctiError(f"{flags.recipe} has no part {min(unknown)!r}. Choose from: {', '.join(known)}.")
    jobs = [(config, part) for part in flags.parts or known for config in study.configs_for(flags, known[part])]
    rows = records.record(flags.results, name, workers.each(flags, measure, jobs), [*records.RUN, "seed", "part"])
    print(records.markdown(table(rows, figures), 4))


def main() -> None:
    compare("ablation", __doc__, PARTS, quoted.ABLATION)


if __name__ == "__main__":
    study.launch(main)
