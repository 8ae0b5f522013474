"""What `fast` alone gains or loses on a user's table by how it is trained there.

Each part but the first differs from "gentle masks" in one way. `--effort thorough` uses the benchmark masks.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from experiments.harness import masked_tables, records, study, workers
from experiments.harness.masked_tables import MaskedTable
from experiments.peers import analyst
from procti_jax.data import masks
from procti_jax.data.series import Series
from procti_jax.filler.data.fitted_state import FittedState
from procti_jax.filler.filling.methods import covariates, window_training
from procti_jax.filler.filling.methods.interface import FitOptions
from procti_jax.filler.filling.methods.stitching import stitch
from procti_jax.models.fast.recipe import FastRecipe

PARTS = ("gentle masks", "rows held out", "benchmark masks", "three times the steps", "no guides", "linear")
# One block of rows in seven.
_BLOCK, _CYCLE = 48, 7


@dataclass(frozen=True)
class GentleRecipe(FastRecipe):
    def mask(self, key: PRNGKeyArray, shape: masks.Shape) -> masks.Mask:
        return masks.varied(key, shape, heaviest=0.3)


def _fill(masked: MaskedTable, part: str, steps: int) -> np.ndarray:
    shown = masked.shown
    series = (
        Series(shown.values, shown.lengths)
        if part == "no guides"
        else covariates.with_covariates(shown, FittedState.empty())
    )
    held = (np.arange(len(shown.values)) // _BLOCK % _CYCLE == 0) & (part == "rows held out")
    recipe = FastRecipe if part == "benchmark masks" else GentleRecipe
    steps *= 3 if part == "three times the steps" else 1
    config = window_training.blended_config(series, FitOptions(steps=steps))
    model = window_training.train(config, series.without(held[:, None]), recipe.from_config(config, len(masked.names)))
    return model.scaler.unscale(np.asarray(stitch(model, model.scaler.scale(series), 0, 0)[0].centre))


def measure(flags: study.Flags, name: str, part: str) -> pd.DataFrame:
    masked = MaskedTable.of(flags, name)
    if part == "linear":
        filled = masked.wide.to_panel(analyst.linear(masked.wide.to_matrix(masked.shown.values)))
    else:
        filled = _fill(masked, part, flags.steps or window_training.fast_steps(*masked.truth.values.shape))
    return pd.DataFrame([{"table": name, "part": part, **masked.errors(filled)}])


def main() -> None:
    parser = masked_tables.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--steps", type=int, default=0)
    flags = parser.parse_args()
    jobs = [(name, part) for name in masked_tables.chosen(flags) for part in flags.parts]
    rows = records.record(flags.results, "table_training", workers.each(flags, measure, jobs), ["table", "part"])
    print(records.markdown(rows.pivot_table("mae_all", "table", "part", sort=False).reset_index()))


if __name__ == "__main__":
    study.launch(main)
