"""Wall time and peak memory of `procti impute` on real files, each in a fresh process."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.harness import records, study
from procti_jax.datasets import beijing, weather
from procti_jax.datasets.sources import locate

CASES = {
    "200 x 12": ("weather", 200),
    "20,000 x 12": ("weather", 20_000),
    "twelve stations": ("beijing", 1),
    "ten million cells": ("beijing", 3),
}


def make_table(source: str, size: int) -> pd.DataFrame:
    """The first rows of Weather with a tenth of the cells blanked, or copies of every Beijing station."""
    if source == "weather":
        table = pd.read_csv(locate(weather.SOURCE)[0], index_col=0, nrows=size).iloc[:, :12]
        return table.mask(np.random.default_rng(0).random(table.shape) < 0.1).reset_index()
    stations = pd.concat(map(pd.read_csv, locate(beijing.SOURCE)))
    return pd.concat(stations.assign(station=stations["station"] + str(copy)) for copy in range(size))


def measure(table: pd.DataFrame, steps: int, *, cold: bool) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(f"{folder}/in.csv", index=False)
        command = [sys.executable, "-m", "procti_jax.cli", "impute", f"{folder}/in.csv", "-o", f"{folder}/out.csv"]
        began, environment = time.monotonic(), os.environ | ({"PROCTI_CACHE_DIR": folder} if cold else {})
        _, status, usage = os.wait4(subprocess.Popen([*command, f"--steps={steps}"], env=environment).pid, 0)
    if status:
        sys.exit("procti impute failed.")
    # Linux counts in kilobytes, macOS in bytes.
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    figures = {"seconds": round(time.monotonic() - began), "peak_gb": round(peak / 1e9, 2)}
    return {"rows": len(table), "steps": steps, "cache": "empty" if cold else "kept", **figures}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--steps", type=int, default=0)
    parser.add_argument("--warm", action="store_true", help="keep the cache of compiled programs")
    parser.add_argument("--results", type=Path, default=study.RESULTS)
    flags = parser.parse_args()
    batches = (
        pd.DataFrame([{"case": case, **measure(make_table(*CASES[case]), flags.steps, cold=not flags.warm)}])
        for case in flags.cases
    )
    rows = records.record(flags.results, "tables", batches, ["case", "cache"])
    print(records.markdown(rows.drop(columns=["command", "versions"]), 2))


if __name__ == "__main__":
    study.launch(main)
