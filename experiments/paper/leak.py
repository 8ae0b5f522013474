"""How much of E's gain over A comes from a prototype query that sees the hidden values?

The authors' scripts give that module the complete window, in training and in scoring, and so reveal the window's
mean. This file is the only place where that can be switched on.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from experiments.harness import records, runs, study, workers
from experiments.paper import significance
from procti_jax.config import overridden
from procti_jax.data.scaling import Scaled, Scaler
from procti_jax.data.series import Series
from procti_jax.data.windows import Windows
from procti_jax.models.paper.network import ProCTI
from procti_jax.models.paper.recipe import PaperRecipe
from procti_jax.run import load_splits

LEAKY = "E, leaking"


class LeakyScaler(Scaler):
    """Puts a copy of the values in the clock, which masks leave alone and the paper's network never reads."""

    def scale(self, series: Series) -> Scaled:
        scaled = super().scale(series)
        return scaled._replace(clock=np.nan_to_num(scaled.values))


class LeakyNetwork(ProCTI):
    def tokens(self, windows: Windows) -> Float[Array, "window step feature 2"]:
        # The weights are made before the scaler is swapped, when the clock still has its own width.
        whole = jnp.resize(jnp.asarray(windows.clock), windows.values.shape)
        return super().tokens(windows._replace(values=whole))


def measure(flags: study.Flags, config: ConfigDict, leaking: bool) -> pd.DataFrame:
    if not leaking:
        return significance.measure(flags, config)
    splits = load_splits(config.data, config.seeds[0])
    leaky = overridden(config, {"model.network": "experiments.paper.leak:LeakyNetwork"})
    recipe = PaperRecipe.from_config(leaky, len(splits.features))
    return significance.variant_rows(runs.score_own(flags, config, recipe, splits, LeakyScaler), LEAKY)


def table(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for (*run, mask), group in rows.groupby([*records.RUN, "mask"], sort=False):
        by_seed = group.pivot_table("mae", "seed", "variant").dropna()
        for variant, other in (("A", None), ("E", "A"), (LEAKY, "A"), (LEAKY, "E"), ("linear", None)):
            errors = by_seed[variant]
            line = {"variant": variant, "seeds": len(errors), "MAE": errors.mean(), "deviation": errors.std()}
            if other:
                line |= {"against": other, "gain": (by_seed[other] - errors).mean()}
                line |= significance.paired_tests(errors, by_seed[other])
            lines.append(records.describe(*run) | {"mask": mask} | line)
    return pd.DataFrame(lines)


def main() -> None:
    flags = study.parser(__doc__, ("stock",), seeds=5, recipes=("paper",)).parse_args()
    plain, full = (study.configs_for(flags, {"model.variant": variant, "eval.drops": ()}) for variant in "AE")
    jobs = [job for a, e in zip(plain, full, strict=True) for job in ((a, False), (e, False), (e, True))]
    rows = records.record(flags.results, "leak", workers.each(flags, measure, jobs), [*records.RUN, "seed", "variant"])
    print(records.markdown(table(rows)))


if __name__ == "__main__":
    study.launch(main)
