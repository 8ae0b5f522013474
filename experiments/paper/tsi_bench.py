"""TSI-Bench's fourteen cells, beside linear interpolation and the best published model."""

import pandas as pd
from ml_collections import ConfigDict

from experiments.harness import quoted, records, runs, study, workers
from procti_jax import ProctiError

SETS = tuple(dict.fromkeys(name for name, _ in quoted.TSI_BENCH))
MASKS = tuple(dict.fromkeys(mask for _, mask in quoted.TSI_BENCH))
_IDENTITY = ["recipe", "size", "split", "dataset", "cell"]


def measure(flags: study.Flags, config: ConfigDict, name: str, mask: str) -> pd.DataFrame:
    rows = runs.score(flags, config).query("method in ('procti', 'linear')")
    return rows.assign(dataset=name, cell=mask, split=flags.split)


def table(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for (recipe, size, split, name, mask), run in rows.groupby(_IDENTITY, sort=False):
        means = run.groupby("method")[["mae", "pi90_coverage"]].mean()
        model, best, linear = quoted.TSI_BENCH[name, mask]
        ours = means.loc["procti", "mae"]
        lines.append(
            {"run": f"{recipe}, {size}, {split}", "data": name, "mask": mask, "MAE": ours}
            | {"best, quoted": f"{best:.3f} ({model})", "ratio": ours / best}
            | {"HELIX, quoted": quoted.HELIX.get((name, mask))}
            | {"linear": means.loc["linear", "mae"], "linear, quoted": linear}
            | {"coverage": f"{means.loc['procti', 'pi90_coverage']:.0%}"}
        )
    return pd.DataFrame(lines)


def main() -> None:
    parser = study.parser(__doc__, SETS, seeds=1, recipes=("mixer", "fast", "paper", "tuned", "large"))
    parser.add_argument("--masks", nargs="+", choices=MASKS, default=MASKS)
    parser.add_argument("--split", choices=("test", "validation"), default="test")
    flags = parser.parse_args()
    if unknown := set(flags.datasets) - set(SETS):
        raise ProctiError(f"TSI-Bench has no set {unknown.pop()!r} here. Choose from: {', '.join(SETS)}.")
    jobs = [
        (study.config_for(flags, "tsi_bench", seed, {"eval.split": flags.split}, f",{name},{mask}"), name, mask)
        for name, mask in quoted.TSI_BENCH
        if name in flags.datasets and mask in flags.masks
        for seed in range(1, flags.seeds + 1)
    ]
    rows = records.record(flags.results, "tsi_bench", workers.each(flags, measure, jobs), [*_IDENTITY, "seed"])
    print(records.markdown(table(rows)))


if __name__ == "__main__":
    study.launch(main)
