"""Wall time and peak memory of `procti impute`, from start to exit with an empty cache; and of one new row."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.harness import records, study
from procti_jax import Imputer
from procti_jax.datasets import beijing, weather
from procti_jax.datasets.sources import locate


def _blanked(table: pd.DataFrame) -> pd.DataFrame:
    return table.mask(np.random.default_rng(0).random(table.shape) < 0.1).reset_index()


def top_of_weather(rows: int) -> pd.DataFrame:
    return _blanked(pd.read_csv(locate(weather.SOURCE)[0], index_col=0, nrows=rows).iloc[:, :12])


def copies_of_beijing(count: int) -> pd.DataFrame:
    stations = pd.concat(map(pd.read_csv, locate(beijing.SOURCE)))
    return pd.concat(stations.assign(station=stations["station"] + str(copy)) for copy in range(count))


def generated(rows: int, columns: int, ids: int = 1) -> pd.DataFrame:
    """Noisy mixtures of eight random walks. Several ids follow each other in time, as patients do."""
    generator = np.random.default_rng(0)
    values = generator.standard_normal((rows * ids, 8)).cumsum(axis=0) @ generator.standard_normal((8, columns))
    times = pd.date_range("2000", periods=rows * ids, freq="h", name="time")
    table = _blanked(pd.DataFrame(values + generator.standard_normal(values.shape), times).add_prefix("x").round(2))
    return table.assign(id=np.arange(rows * ids) // rows) if ids > 1 else table


CASES: dict[str, Callable[[], pd.DataFrame]] = {
    "200 x 12": partial(top_of_weather, 200),
    "20,000 x 12": partial(top_of_weather, 20_000),
    "2,000 x 20": partial(generated, 2000, 20),
    "2,000 x 200": partial(generated, 2000, 200),
    "20,000 x 4": partial(generated, 20_000, 4),
    "200,000 x 4": partial(generated, 200_000, 4),
    "400 ids of 48 x 4": partial(generated, 48, 4, 400),
    "4,000 ids of 48 x 4": partial(generated, 48, 4, 4000),
    "ten million cells": partial(copies_of_beijing, 2),
    # With its column of times, this is the largest table that is accepted.
    "fifty million cells": partial(generated, 500_000, 99),
}
_ONE_ROW = "one new row of 12"


def measure(table: pd.DataFrame, effort: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(f"{folder}/in.csv", index=False)
        command = [sys.executable, "-m", "procti_jax.cli", "impute", f"{folder}/in.csv", "-o", f"{folder}/out.csv"]
        command += [f"--effort={effort}", *["--id=id"] * ("id" in table)]
        # A child's peak starts from its parent's size, so a small process stands between.
        report = "import os, subprocess, sys; _, status, used = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0); "
        report += "print(used.ru_maxrss); sys.exit(bool(status))"
        began, environment = time.monotonic(), os.environ | {"PROCTI_CACHE_DIR": folder}
        done = subprocess.run([sys.executable, "-c", report, *command], env=environment, stdout=subprocess.PIPE)
        seconds = time.monotonic() - began
    if done.returncode:
        sys.exit("procti impute failed.")
    # Linux counts in kilobytes, macOS in bytes.
    peak = int(done.stdout.split()[-1]) * (1 if sys.platform == "darwin" else 1024)
    return {"rows": len(table), "seconds": round(seconds, 1), "peak_gb": round(peak / 1e9, 2)}


def one_row(table: pd.DataFrame, effort: str) -> dict[str, float]:
    """The median over the table's last 50 rows, each with two more cells blanked, given the rows before them."""
    table = table.set_index(pd.to_datetime(table.pop(table.columns[0])))
    imputer, times = Imputer(effort=effort).fit(table[:-50]), []
    table.iloc[-50:, :2] = np.nan
    for row in range(len(table) - 50, len(table)):
        began = time.perf_counter()
        imputer.transform(table[row : row + 1])
        times.append(time.perf_counter() - began)
    return {"rows": 1, "seconds": round(float(np.median(times)), 3)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=[*CASES, _ONE_ROW], default=[*CASES, _ONE_ROW])
    parser.add_argument("--effort", choices=("quick", "thorough"), default="quick")
    parser.add_argument("--results", type=Path, default=study.RESULTS)
    flags = parser.parse_args()

    def run(case: str) -> pd.DataFrame:
        found = (
            one_row(top_of_weather(5000), flags.effort) if case == _ONE_ROW else measure(CASES[case](), flags.effort)
        )
        return pd.DataFrame([{"case": case, "effort": flags.effort, **found}])

    rows = records.record(flags.results, "command_cost", map(run, flags.cases), ["case", "effort"])
    print(records.markdown(rows.drop(columns=["command", "versions"])))


if __name__ == "__main__":
    study.launch(main)
