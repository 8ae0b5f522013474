"""What `fast` alone gains or loses on a user's table by how it is trained there.

Each part but the first differs from "gentle masks" in one way. `--effort thorough` uses the benchmark masks.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from experiments.harness import exams, records, study, workers
from experiments.harness.exams import Exam
from experiments.peers import analyst
from procti_jax.context.memory import Memory
from procti_jax.data import masks
from procti_jax.data.series import Series
from procti_jax.filling import thorough
from procti_jax.filling.stitching import stitch
from procti_jax.recipes.fast import FastRecipe

PARTS = ("gentle masks", "rows held out", "benchmark masks", "three times the steps", "no guides", "linear")
# One block of rows in seven.
_BLOCK, _CYCLE = 48, 7


@dataclass(frozen=True)
class GentleRecipe(FastRecipe):
    def mask(self, key: PRNGKeyArray, shape: masks.Shape) -> masks.Mask:
        return masks.varied(key, shape, heaviest=0.3)


def _fill(exam: Exam, part: str, steps: int) -> np.ndarray:
    shown = exam.shown
    series = Series(shown.values, shown.lengths) if part == "no guides" else thorough.guided(shown, Memory({}))
    held = (np.arange(len(shown.values)) // _BLOCK % _CYCLE == 0) & (part == "rows held out")
    recipe = FastRecipe if part == "benchmark masks" else GentleRecipe
    steps *= 3 if part == "three times the steps" else 1
    model = thorough.train_windows(series.without(held[:, None]), exam.names, 0, steps, recipe)
    return model.scaler.unscale(np.asarray(stitch(model, model.scaler.scale(series), 0, 0)[0].centre))


def measure(flags: study.Flags, name: str, part: str) -> pd.DataFrame:
    exam = Exam.of(flags, name)
    if part == "linear":
        filled = exam.wide.lift(analyst.linear(exam.wide.lay(exam.shown.values)))
    else:
        filled = _fill(exam, part, flags.steps or thorough.budget(*exam.truth.values.shape))
    return pd.DataFrame([{"table": name, "part": part, **exam.errors(filled)}])


def main() -> None:
    parser = exams.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--steps", type=int, default=0)
    flags = parser.parse_args()
    jobs = [(name, part) for name in exams.chosen(flags) for part in flags.parts]
    rows = records.record(flags.results, "table_training", workers.each(flags, measure, jobs), ["table", "part"])
    print(records.markdown(rows.pivot_table("mae_all", "table", "part", sort=False).reset_index()))


if __name__ == "__main__":
    study.launch(main)
