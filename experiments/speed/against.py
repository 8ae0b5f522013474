"""Time this checkout and another. They take turns, so both meet the same machine.

`train` and `fill` are the paper's train step and sampler, and `estimate` is that of `tuned` with no draws. `start` is
the launcher, from its command to the end of its first step on Stock, with no compiled program in the cache.
"""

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
from experiments.speed.benchmark import PAPER_STEPS
from procti_jax import ProctiError
from procti_jax.runtime.process import cores

# Run in each checkout, so it may use only what that checkout's benchmark has.
_STEPPER = """
import sys, time, jax
from experiments import benchmark
benchmark.reuse_freed_memory()
dataset, task, windows, features, size = sys.argv[1:]
case = benchmark.Case("paper", task, int(windows), draws=4, features=int(features), dataset=dataset)
case = case._replace(recipe="tuned", task="fill", draws=0) if task == "estimate" else case
step, figures = (getattr(benchmark, "prepare", None) or benchmark._ours)(case, size, "float32")
jax.block_until_ready(step())
print(figures["program_mb"], flush=True)
for _ in sys.stdin:
    began = time.perf_counter()
    jax.block_until_ready(step())
    print(time.perf_counter() - began, flush=True)
"""
_STARTER = """
import os, runpy
from procti_jax.training.monitor import Monitor
Monitor.stepped = lambda _: os._exit(0)
runpy.run_module("procti_jax.main", run_name="__main__")
"""
_WINDOWS_ESTIMATED = 32


def _started(checkout: Path) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-c", _STARTER, "--config=configs/stock.py", f"--workdir={scratch}/run"]
        began, cold = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{scratch}/programs"}
        if subprocess.run(command, cwd=checkout, env=cold, check=False).returncode:
            raise ProctiError("A checkout could not take a step. Its own error is above.")
        return time.perf_counter() - began


def _answer(stepper: subprocess.Popen[str]) -> float:
    if not (line := stepper.stdout.readline()):
        raise ProctiError("A checkout could not take a step. Its own error is above.")
    return float(line)


def _timed(stepper: subprocess.Popen[str]) -> float:
    print(file=stepper.stdin, flush=True)
    return _answer(stepper)


def measure(flags: study.Flags, dataset: str, task: str) -> pd.DataFrame:
    case = {"other": flags.other.name, "cores": cores(), "dataset": dataset, "task": task}
    if task == "start":
        theirs, ours = np.median([(_started(flags.other), _started(study.ROOT)) for _ in range(flags.turns)], axis=0)
        return pd.DataFrame([case | {"other_s": theirs, "this_s": ours, "ratio": ours / theirs}])
    paper = PAPER_STEPS[dataset]
    windows = flags.windows or {"train": paper.windows, "fill": cores(), "estimate": _WINDOWS_ESTIMATED}[task]
    command = [sys.executable, "-c", _STEPPER, dataset, task, str(windows), str(paper.features), flags.size]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen(command, cwd=flags.other, **pipes) as other,
        subprocess.Popen(command, cwd=study.ROOT, **pipes) as this,
    ):
        memory = {"other_mb": _answer(other), "this_mb": _answer(this)}
        theirs, ours = np.median([(_timed(other), _timed(this)) for _ in range(flags.turns)], axis=0)
    return pd.DataFrame(
        [case | {"windows": windows, "other_s": theirs, "this_s": ours, "ratio": ours / theirs} | memory]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout, as from `git worktree add FOLDER COMMIT`")
    parser.add_argument("--datasets", nargs="+", choices=PAPER_STEPS, default=list(PAPER_STEPS))
    parser.add_argument("--tasks", nargs="+", choices=("train", "fill", "estimate", "start"), default=["train", "fill"])
    parser.add_argument(
        "--windows", type=int, default=0, help="0 trains on the paper's batch, and fills one for each core"
    )
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--size", choices=study.SIZES, default="full")
    parser.add_argument("--results", type=Path, default=study.RESULTS)
    flags = parser.parse_args()
    if not any((flags.other / "experiments").rglob("benchmark.py")):
        raise ProctiError(f"{flags.other} is not a checkout of this project. Make one with `git worktree add`.")
    batches = (
        measure(flags, name, task)
        for task in flags.tasks
        for name in (["stock"] if task == "start" else flags.datasets)
    )
    rows = records.record(flags.results, "against", batches, ["other", "cores", "dataset", "task"])
    print(records.markdown(rows.drop(columns=["command", "versions"]), 2))


if __name__ == "__main__":
    study.launch(main)
