"""Each of our methods through the `Imputer`, on the same gaps in the first rows of a table.

Errors are mean absolute errors in column deviations. Seconds include training and compiling.
"""

import time

import numpy as np
import pandas as pd

from experiments.harness import records, study
from experiments.tables.hazards import errors, folder_parser, frame_of
from procti_jax import Imputer
from procti_jax.filler.core import outages
from procti_jax.methods import METHODS


def measure(flags: study.Flags, name: str, method: str) -> pd.DataFrame:
    truth = frame_of(flags, name)[: flags.rows]
    kinds = outages.typical(np.random.default_rng(1), np.zeros(truth.shape[1], int), len(truth), outages.SHARES).T
    gappy, began = truth.mask(kinds >= 0), time.monotonic()
    result = Imputer(method=method, estimate="median").impute(gappy)
    filled, (lower, upper) = result.filled, result.interval()
    line = {"table": name, "size": "{:,} × {}".format(*truth.shape), "method": method}
    line |= {"seconds": time.monotonic() - began} | errors(truth, gappy, mae=filled)
    in_short_gaps = errors(truth.where(gappy.notna() | (kinds == outages.SHORT)), gappy, mae=filled)
    covered = ((lower <= truth) & (truth <= upper)).to_numpy()[gappy.isna() & truth.notna()].mean()
    return pd.DataFrame(
        [line | {"short_over_linear": in_short_gaps["mae"] / in_short_gaps["linear"], "coverage": covered}]
    )


def main() -> None:
    parser = folder_parser(__doc__)
    parser.add_argument("--tables", nargs="+", required=True, metavar="TABLE[:COLUMNS]")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["mixer", "fast", "tuned"])
    parser.add_argument("--rows", type=int, default=4000)
    flags = parser.parse_args()
    batches = (measure(flags, name, method) for name in flags.tables for method in flags.methods)
    rows = records.record(flags.results, "methods", batches, ["table", "method"])
    print(records.markdown(rows.drop(columns=["command", "versions"])))


if __name__ == "__main__":
    study.launch(main)
