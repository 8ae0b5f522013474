"""What a TPU's rounding would cost: a trained model's error with its products rounded to bfloat16, as a TPU's are.

Each file's products are also rounded alone. Training is not emulated.
"""

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.extend.core import primitives
from ml_collections import ConfigDict

from experiments.harness import records, runs, study, workers
from procti_jax.evaluation import scoring


@contextlib.contextmanager
def as_on_a_tpu(only: str = "", *, even_exact: bool = False) -> Iterator[set[str]]:
    """Yields the files whose products have been rounded."""
    rounded: set[str] = set()

    def rounding(bind: Any) -> Any:
        def product(*operands: Any, **settings: Any) -> Any:
            frames = traceback.extract_stack()
            # JAX binds again to compile a product, and would keep that rounding for every later caller.
            if sum(frame.name == product.__name__ and frame.filename == __file__ for frame in frames) > 1:
                return bind(*operands, **settings)
            callers = [Path(frame.filename) for frame in frames]
            file = [path.name for path in callers if "procti_jax" in path.parts and path.name != "layers.py"][-1:]
            if file and only in ("", *file) and (even_exact or settings["precision"] is None):
                rounded.update(file)
                operands = tuple(jax.lax.reduce_precision(x, 8, 7) if x.dtype == np.float32 else x for x in operands)
            return bind(*operands, **settings)

        return product

    products = primitives.dot_general_p, primitives.conv_general_dilated_p
    for primitive in products:
        primitive.bind = rounding(primitive.bind)
    try:
        # Under `jit`, jax.numpy would reuse one caller's rounded product for the next.
        with jax.disable_jit():
            yield rounded
    finally:
        for primitive in products:
            del primitive.bind


def measure(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    run = runs.Run.of(flags, config)

    def error() -> float:
        rows = pd.DataFrame(scoring.score(scoring.ScorableRecipe(run.model), config, run.splits, run.seed))
        return rows.query("method == 'procti'")["mae"].mean()

    errors = {"none": error()}
    with as_on_a_tpu() as files:
        errors["as on a TPU"] = error()
    if config.recipe == "fast":
        with as_on_a_tpu("regression.py", even_exact=True):
            errors["regression.py, its exact product too"] = error()
    for file in sorted(files) if flags.by_file else ():
        with as_on_a_tpu(file):
            errors[file] = error()
    rows = pd.DataFrame({"rounded": list(errors), "mae": list(errors.values())})
    return rows.assign(ratio=rows["mae"] / errors["none"], **study.labels(flags, config), seed=run.seed)


def main() -> None:
    parser = study.parser(__doc__, ("stock",), seeds=1)
    parser.add_argument("--by-file", action="store_true")
    flags = parser.parse_args()
    changes = {"eval.ratios": (0.1, 0.5), "eval.drops": (1,), "eval.max_windows": 16, "eval.draws": flags.draws or 1}
    jobs = [(config,) for config in study.configs_for(flags, changes)]
    rows = records.record(flags.results, "precision", workers.each(flags, measure, jobs), [*records.RUN, "seed"])
    print(records.markdown(rows[["recipe", "dataset", "rounded", "mae", "ratio"]], 4))


if __name__ == "__main__":
    study.launch(main)
