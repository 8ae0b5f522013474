"""Time and memory on this machine's devices, against its own rate for float32 matrix products.

Every case runs in a fresh process with no compilation cache, so compile times and peak memory are its own.
"""

import argparse
import concurrent.futures
import math
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.extend.core import jaxprs_in_params
from ml_collections import ConfigDict

from experiments.harness import records, study
from experiments.harness.timing import devices, median_seconds
from procti_jax import make_config
from procti_jax.data.series import Splits, join
from procti_jax.data.windows import cut, rows_of, tiles
from procti_jax.inference.prediction import Predictor
from procti_jax.models.paper import batching
from procti_jax.models.registry import make_recipe
from procti_jax.runtime import sharding
from procti_jax.runtime.process import reuse_freed_memory, share_batch_among_cores
from procti_jax.training.loop import Group
from procti_jax.training.seed_run import SeedRun
from procti_jax.training.sweeps import step_bytes


class Case(NamedTuple):
    recipe: str
    # "train", "fill", or "compile" for a train step that is analysed and not run.
    task: str
    windows: int
    draws: int = 0
    length: int = 96
    features: int = 11
    remat: bool = False
    # The data set whose config file gives the model's sizes. Without one they are the recipe's defaults.
    dataset: str = ""


_FILLS = [Case("fast", "fill", 64, 20), Case("paper", "fill", 1, 1)]
# The paper's own batches.
PAPER_STEPS = {
    "beijing": Case("paper", "train", 64, dataset="beijing"),
    "physionet": Case("paper", "train", 8, features=38, dataset="physionet"),
}
_STEPS = [*PAPER_STEPS.values(), Case("fast", "train", 16)]
SUITES = {
    "speed": [*_STEPS, Case("paper", "fill", 1, 20), *_FILLS],
    "peers": [Case("csdi", "fill", 1, 20), _FILLS[0]],
    "scaling": [
        case._replace(**{size: 10 * getattr(case, size)} if size else {})
        for case in _FILLS
        for size in ("", "windows", "features", "length")
    ],
    "memory": [Case("paper", "compile", 64), Case("paper", "compile", 64, remat=True)],
}


def product_rate(budget: float) -> float:
    """In GFLOP/s, over all of this host's devices, at the precision that the models' own products have."""
    matrix = jax.device_put(np.random.default_rng(0).random((1024 if sharding.on_cpu() else 8192,) * 2, np.float32))
    multiply = jax.jit(jax.numpy.dot)
    multiply(matrix, matrix).block_until_ready()
    count = 1 if sharding.on_cpu() else jax.local_device_count()
    return count * 2 * len(matrix) ** 3 / median_seconds(lambda: multiply(matrix, matrix), budget) / 1e9


def product_flops(jaxpr: Any) -> float:
    """The work of the matrix products and convolutions alone. XLA's own count takes every loop once."""
    total = 0.0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name in ("dot_general", "conv_general_dilated"):
            shape = equation.invars[1].aval.shape
            numbers = params["dimension_numbers"]
            inner = numbers[0][1] if name == "dot_general" else numbers.rhs_spec[1:]
            total += 2 * equation.outvars[0].aval.size * math.prod(shape[axis] for axis in inner)
        if platforms := params.get("branches_platforms"):
            own = next(at for at, names in enumerate(platforms) if names is None or jax.default_backend() in names)
            params = {"branch": params["branches"][own]}
        # A loop's body is given for one turn, and a sharded function's for one device.
        repeats = params["mesh"].size if name == "shard_map" else params.get("length", 1)
        total += repeats * sum(map(product_flops, jaxprs_in_params(params)))
    return total


def random_walks(case: Case) -> np.ndarray:
    """The case's windows, with 30% of their cells missing."""
    generator = np.random.default_rng(0)
    values = generator.standard_normal((case.windows, case.length, case.features)).cumsum(axis=1)
    return np.where(generator.random(values.shape) < 0.3, np.nan, values).astype(np.float32)


def config_of(case: Case, size: str, dtype: str) -> ConfigDict:
    """The settings of one of our cases."""
    config = study.load_config(case.dataset, case.recipe) if case.dataset else make_config(case.recipe)
    config.update_from_flattened_dict(study.settings_of(size, case.recipe))
    config.data.window, config.train.batch_size, config.model.dtype = case.length, case.windows, dtype
    if case.remat:
        config.model.remat = True
    return config


def prepare(case: Case, size: str, dtype: str) -> tuple[Callable[[], Any], dict[str, float]]:
    """A call that does the case's work as the launcher would, and the figures of its compiled program."""
    config = config_of(case, size, dtype)
    if case.task == "compile":
        # The whole batch at once, as on an accelerator.
        batching._MOST_CORES_FOR_TURNS = 0
    elif case.recipe == "paper":
        share_batch_among_cores(case.windows)
    recipe, series = make_recipe(config, case.features), join(list(random_walks(case)))
    run = SeedRun(config, recipe, 1, Splits(series, series, series, tuple(map(str, range(case.features)))))
    began = time.perf_counter()
    if case.task == "fill":
        spans = tiles(series.lengths, case.length)
        predictor = Predictor(recipe, run.model.variables, case.draws, 1, len(spans))

        def inputs(chunk: slice) -> tuple[Any, np.ndarray]:
            return cut(run.train, spans[chunk], case.length), rows_of(spans[chunk], case.length)[0]

        def work() -> None:
            for chunk in predictor.chunks():
                predictor(*inputs(chunk))

        traced = predictor.traced(*inputs(slice(1)))
        windows = traced.out_info.centre.shape[0]
    else:
        group = Group(recipe, [run])
        work, traced, windows = group.advance, group.traced(), case.windows
    compiled = traced.lower().compile()
    figures = {"compile_s": time.perf_counter() - began, "program_mb": step_bytes(compiled) / 1e6}
    return work, figures | {"gflop_per_window": product_flops(traced.jaxpr.jaxpr) / windows / 1e9}


def _csdi(case: Case) -> tuple[Callable[[], Any], dict[str, float]]:
    from pypots.imputation import CSDI

    sizes = {"n_layers": 4, "n_heads": 8, "n_channels": 64, "d_time_embedding": 128, "d_feature_embedding": 16}
    model = CSDI(case.length, case.features, d_diffusion_embedding=128, n_diffusion_steps=50, **sizes)
    return lambda: model.predict({"X": random_walks(case)}, n_sampling_times=case.draws), {}


def measure(case: Case, size: str, dtype: str, budget: float) -> dict[str, Any]:
    reuse_freed_memory()
    work, figures = _csdi(case) if case.recipe == "csdi" else prepare(case, size, dtype)
    if case.task != "compile":
        # PyTorch compiles nothing, and its one long call needs no warm-up.
        if case.recipe != "csdi":
            jax.block_until_ready(work())
        before, seconds = product_rate(budget / 4), median_seconds(work, budget)
        figures |= {
            "ms_per_window": 1e3 * seconds / case.windows,
            "product_gflops": (before + product_rate(budget / 4)) / 2,
        }
        figures["share_of_rate"] = (
            figures.get("gflop_per_window", np.nan) * case.windows / seconds / figures["product_gflops"]
        )
        device = jax.local_devices()[0].memory_stats() or {}
        host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        figures["peak_mb"] = device.get("peak_bytes_in_use", host) / 1e6
    return {**case._asdict(), "device": devices(), **figures}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--suites", nargs="+", choices=SUITES, default=["speed"], help="peers needs the extra of that name"
    )
    parser.add_argument("--size", choices=study.SIZES, default="full")
    parser.add_argument("--dtype", choices=("float32", "bfloat16"), default="float32")
    parser.add_argument("--seconds", type=float, default=3.0, help="how long to repeat each case for")
    parser.add_argument("--results", type=Path, default=study.RESULTS)
    flags, measured = parser.parse_args(), {}
    for suite in flags.suites:
        for case in SUITES[suite]:
            if case not in measured:
                with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                    measured[case] = fresh.submit(measure, case, flags.size, flags.dtype, flags.seconds).result()
        rows = pd.DataFrame([measured[case] for case in SUITES[suite]])
        print(f"\n{suite}\n{records.markdown(rows)}", flush=True)
        identity = {"suite": suite, "size": flags.size, "dtype": flags.dtype}
        records.record(flags.results, "benchmark", [rows.assign(**identity)], [*identity, "device"])


if __name__ == "__main__":
    main()
