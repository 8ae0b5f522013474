"""The time of a fill with intervals and screening: on one core beside MissForest's, and on all cores.

The three take turns on each table, so that they meet the same machine. Reading and writing the file are left out.
"""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import threadpoolctl

from experiments.harness import masked_tables, records, study
from experiments.harness.masked_tables import MaskedTable
from experiments.peers import analyst
from procti_jax import ProctiError
from procti_jax.runtime.process import cores


@contextlib.contextmanager
def _one_core() -> Iterator[None]:
    if not hasattr(os, "sched_setaffinity"):
        raise ProctiError("This system cannot hold a process to one core. Run the study on Linux.")
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        with threadpoolctl.threadpool_limits(1):
            yield
    finally:
        os.sched_setaffinity(0, allowed)


def _timed(task: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = task()
    return time.perf_counter() - began, result


def measure(flags: study.Flags, name: str) -> pd.DataFrame:
    masked = MaskedTable.of(flags, name)
    shown = masked.shown
    side_by_side = masked.wide.to_matrix(shown.values)

    def fill() -> np.ndarray:
        distribution, _ = masked.fill("quick", {})
        return np.array([distribution.centre, *distribution.interval(0.9)])

    with _one_core():
        forest, _ = _timed(lambda: analyst.missforest(side_by_side, shown.cycles))
        linear, _ = _timed(lambda: analyst.linear(side_by_side))
        on_one, of_one = _timed(fill)
    on_all, of_all = _timed(fill)
    seconds = {"linear_s": linear, "missforest_s": forest, "one_core_s": on_one, "all_cores_s": on_all}
    same = np.array_equal(of_one, of_all, equal_nan=True)
    return pd.DataFrame([{"table": name, "cores": cores(), **seconds, "same_result": same}])


def table(rows: pd.DataFrame) -> pd.DataFrame:
    figures = rows.set_index("table").filter(regex="_s$")
    figures["over MissForest"] = figures["one_core_s"] / figures["missforest_s"]
    figures["all cores over one"] = figures["all_cores_s"] / figures["one_core_s"]
    figures.loc["geometric mean"] = np.exp(np.log(figures).mean())
    return figures.reset_index()


def main() -> None:
    flags = masked_tables.parser(__doc__).parse_args()
    batches = (measure(flags, name) for name in masked_tables.chosen(flags))
    rows = records.record(flags.results, "fill_time", batches, ["table"], ["scikit-learn"])
    print(records.markdown(table(rows), 2))


if __name__ == "__main__":
    study.launch(main)
