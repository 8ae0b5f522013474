"""The paper's model here and in PyTorch: check both against the reference numbers, then time both on this device.

Each side has a process of its own, and they take turns, so that both meet the same machine. Training takes the paper's
batches. Sampling is 20 draws in 50 steps; PyTorch makes its draws in turn, so one is timed and counted 20 times.

A row is written as soon as its side has compiled, from one turn, while the others may still keep the host busy. It is
written again when all have taken their turns.
"""

import argparse
import contextlib
import multiprocessing
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from experiments.harness import records, study, timing
from experiments.speed import benchmark, parity
from procti_jax import ProctiError, nn
from procti_jax.data.masks import TRAINING_RATE
from procti_jax.models.paper.algorithms import DRAWS
from procti_jax.models.registry import make_recipe
from procti_jax.runtime import sharding
from procti_jax.runtime.process import reuse_freed_memory

# A call to time, and the number of windows' worth of work that it does.
Work = tuple[Callable[[], Any], float]

_TOLERANCES = {"predicted_noise": 1e-4, "sample": 1e-3}
_SAMPLED_ON_CPU, _SAMPLED_ON_GPU = 4, 32
# A GPU's train steps are queued this many at a time, as in a real run.
_STEPS_ON_GPU = 10
_BASELINE = "PyTorch"
_TASKS = ("train", "sample")
# A CPU takes the first two unless it is asked for more.
_SIDES = {"ours": "ours", "pytorch": _BASELINE, "bfloat16": "ours, bfloat16", "compile": f"{_BASELINE}, torch.compile"}


class Side(NamedTuple):
    """One implementation on one data set."""

    dataset: str
    name: str
    size: str
    on_gpu: bool

    def case(self, task: str) -> benchmark.Case:
        case = benchmark.PAPER_STEPS[self.dataset]
        if task == "train":
            return case._replace(windows=study.settings_of(self.size, "paper").get("train.batch_size", case.windows))
        windows = max(case.windows, _SAMPLED_ON_GPU) if self.on_gpu else _SAMPLED_ON_CPU
        return case._replace(task="fill", windows=windows, draws=DRAWS)


# What this process has made ready, by task.
_prepared: dict[str, Work] = {}


def _ours(side: Side, task: str) -> Work:
    dtype, steps = "bfloat16" if "bfloat16" in side.name else "float32", _STEPS_ON_GPU if side.on_gpu else 1
    work, windows = benchmark.prepare(side.case(task), side.size, dtype)[0], side.case(task).windows
    if task == "sample":
        return work, windows
    return lambda: jax.block_until_ready([work() for _ in range(steps)]), steps * windows


def _pytorch(side: Side, task: str) -> Work:
    import torch

    from experiments.peers.procti_torch import TorchProCTI

    jax.config.update("jax_platforms", "cpu")
    # JAX's float32 products use TF32 on a GPU, and so do the authors' scripts.
    torch.backends.cuda.matmul.allow_tf32 = True
    case, device = side.case("train"), "cuda" if side.on_gpu else "cpu"
    network = make_recipe(benchmark.config_of(case, side.size, "float32"), case.features).network
    variables = nn.init(network, jax.random.key(0), nn.Windows.of(benchmark.random_walks(case)))
    model = TorchProCTI(network, variables).to(device)
    if "compile" in side.name:
        model.compile(dynamic=False)
    optimiser = torch.optim.Adam(model.parameters(), weight_decay=1e-6, fused=side.on_gpu)
    clean, shown = (torch.tensor(benchmark.random_walks(side.case(own)), device=device) for own in _TASKS)
    clean, steps = clean.nan_to_num(), _STEPS_ON_GPU if side.on_gpu else 1

    def train() -> float:
        model.train()
        for _ in range(steps):
            optimiser.zero_grad()
            # Quicker than the authors' masks, which are drawn cell by cell in Python.
            loss = model.loss(clean, torch.rand_like(clean) > TRAINING_RATE)
            loss.backward()
            optimiser.step()
        return next(model.parameters()).sum().item()

    def sample() -> Any:
        return model.eval().draw(shown.nan_to_num(), ~shown.isnan(), lambda _: torch.randn_like(shown)).cpu()

    return (train, steps * len(clean)) if task == "train" else (sample, len(shown) / DRAWS)


def _prepare(side: Side, task: str) -> float:
    """Returns the seconds that the task took to be set up, compiled and run once."""
    reuse_freed_memory()
    began = time.perf_counter()
    _prepared[task] = (_pytorch if side.name.startswith(_BASELINE) else _ours)(side, task)
    _prepared[task][0]()
    return time.perf_counter() - began


def _seconds_per_window(task: str) -> float:
    work, windows = _prepared[task]
    return timing.median_seconds(work, 0) / windows


def _differences(name: str, on_gpu: bool) -> dict[str, float]:
    case = parity.Case.load()
    found = parity.of_pytorch(case, "cuda" if on_gpu else "cpu") if name == _BASELINE else parity.of_ours(case)
    if not all(found[result] <= tolerance for result, tolerance in _TOLERANCES.items()):
        raise ProctiError(f"{name} differs from the reference numbers by {found}. Mend that before timing it.")
    return found


def measure(sides: list[Side], tasks: list[str], turns: int) -> Iterator[pd.DataFrame]:
    with contextlib.ExitStack() as stack:

        def process() -> ProcessPoolExecutor:
            return stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))

        def timed(side: Side, task: str) -> float:
            return processes[side].submit(_seconds_per_window, task).result()

        def row(side: Side, task: str, first: float, times: Any) -> pd.DataFrame:
            case = {"size": side.size, "dataset": side.dataset, "task": task, "windows": side.case(task).windows}
            speed = {"ms_per_window": 1e3 * np.median(times), "spread": np.ptp(times) / np.median(times)}
            checked = {"first_call_s": first, "parity": checks[side.name.partition(",")[0]].result()["sample"]}
            return pd.DataFrame([case | {"side": side.name, "turns": len(times)} | speed | checked | device])

        libraries, device = {side.name.partition(",")[0] for side in sides}, {"device": timing.devices()}
        checks = {name: process().submit(_differences, name, sides[0].on_gpu) for name in libraries}
        processes = {side: process() for side in sides}
        for task in tasks:
            preparing = {processes[side].submit(_prepare, side, task): side for side in sides}
            for ready in as_completed(preparing):
                yield row(preparing[ready], task, ready.result(), [timed(preparing[ready], task)])
            times = np.transpose([[timed(side, task) for side in sides] for _ in range(turns)])
            for (ready, side), own in zip(preparing.items(), times, strict=True):
                yield row(side, task, ready.result(), own)


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """Milliseconds for each window, and how many times as fast ours is in float32."""
    times = rows.pivot_table("ms_per_window", ["device", "size", "dataset", "task", "windows"], "side", sort=False)
    theirs = [name for name in times if name.startswith(_BASELINE)]
    ratios = {f"{name} / ours": times[name] / times["ours"] for name in theirs if "ours" in times}
    return times.assign(**ratios).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", nargs="*", choices=benchmark.PAPER_STEPS, default=list(benchmark.PAPER_STEPS))
    parser.add_argument("--sides", nargs="+", choices=_SIDES, help="default: all on a GPU, the first two on a CPU")
    parser.add_argument("--tasks", nargs="+", choices=_TASKS, default=_TASKS)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--size", choices=study.SIZES, default="full")
    parser.add_argument("--results", type=Path, default=study.RESULTS)
    flags = parser.parse_args()
    # The processes share one GPU, so none may claim its memory in advance.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    on_gpu = not sharding.on_cpu()
    if on_gpu and (jax.default_backend(), jax.device_count()) != ("gpu", 1):
        raise ProctiError(
            "This compares the two on a CPU or on one GPU. Set CUDA_VISIBLE_DEVICES=0 or JAX_PLATFORMS=cpu."
        )
    names = [_SIDES[side] for side in flags.sides or list(_SIDES)[: None if on_gpu else 2]]
    study.require(packages := ["torch"] * any(name.startswith(_BASELINE) for name in names))
    groups = [[Side(dataset, name, flags.size, on_gpu) for name in names] for dataset in flags.datasets]
    # On a GPU most of the time goes to compiling, which the host's cores can do for all sides at once.
    groups = [sum(groups, [])] if on_gpu and groups else groups
    batches = (row for sides in groups for row in measure(sides, flags.tasks, flags.turns))
    identity = ["device", "size", "dataset", "task", "side"]
    rows = records.record(flags.results, "beside_pytorch", batches, identity, packages)
    print(records.markdown(table(rows), 2))


if __name__ == "__main__":
    study.launch(main)
