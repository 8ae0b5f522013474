"""Compile the paper's gradient and sampler for two RTX 4090s that need not be here, and count what one would run.

These are the compiler's counts, and no timings. The bytes are those of every kernel's operands and results, whatever a
cache would hold. The compiler comes with these packages, which need no driver:

    pip install --no-deps jax-cuda12-plugin==VERSION jax-cuda12-pjrt==VERSION nvidia-cuda-nvcc-cu12

VERSION is that of your JAX. The plugin may look for a cluster, so on Linux run this under `unshare -n`.
"""

import argparse
import itertools
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies

from experiments.harness import records, study
from experiments.speed import benchmark
from procti_jax import ProctiError, nn
from procti_jax.inference.prediction import chunk_size, predict
from procti_jax.models.paper.algorithms import DRAWS
from procti_jax.models.recipe import window_shapes
from procti_jax.models.registry import make_recipe
from procti_jax.runtime.sharding import DeviceLayout
from procti_jax.training.step import Position, jitted_train_step, with_optimiser

# The paper's hardware, in the fields of XLA's GpuDeviceInfoProto.
_RTX_4090 = {
    "cuda_compute_capability": "{major: 8 minor: 9}",
    "clock_rate_ghz": 2.52,
    "core_count": 128,
    "fpus_per_core": 128,
    "memory_bandwidth": 1008 * 10**9,
    "device_memory_size": 25_390_809_088,
    "l2_cache_size": 72 * 2**20,
    "shared_memory_per_core": 100 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 99 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_core_limit": 1536,
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_WINDOWS_SAMPLED = 32
# Triton's products are chosen by timing them, which needs the card itself.
_OPTIONS = {"xla_gpu_enable_triton_gemm": False}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(?P<name>%\S+) = (?P<type>.*?) (?P<opcode>[a-z][\w-]*)\((?P<operands>.*?)\)")
# s8 is left out, since that is a product's scratch space.
_BYTES = {"pred": 1} | {f"{kind}{8 * size}": size for kind in ("bf", "f", "s", "u") for size in (2, 4, 8)}


def count(hlo: str) -> Counter[str]:
    """The kernels, bytes and collectives of a compiled program. A loop's body counts once for each turn."""
    bodies: dict[str, list[re.Match[str]]] = {}
    for line in hlo.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            body = bodies[line.split()[0]] = []
        elif instruction := _INSTRUCTION.match(line):
            body.append(instruction)

    def size(result: str) -> int:
        arrays = re.findall(r"(\w+)\[([\d,]*)\]", result)
        return sum(_BYTES.get(kind, 0) * math.prod(map(int, re.findall(r"\d+", axes))) for kind, axes in arrays)

    def total(name: str) -> Counter[str]:
        found: Counter[str] = Counter()
        sizes = {line["name"]: size(line["type"]) for line in bodies[name]}
        for line in bodies[name]:
            opcode = line["opcode"].removesuffix("-start")
            if opcode in ("fusion", "custom-call", "copy"):
                touched = [line["name"], *re.findall(r"%[\w.-]+", line["operands"])]
                found.update(kernels=1, bytes=sum(sizes[array] for array in touched))
            elif opcode.startswith(("all-", "reduce-scatter")) and not opcode.endswith("-done"):
                found["collectives"] += 1
            elif opcode in ("while", "call", "async"):
                turns = int(re.findall(r'known_trip_count":\{"n":"(\d+)', line.string)[0]) if opcode == "while" else 1
                inner = total(re.findall(r"(?:body|calls|to_apply)=(%[\w.-]+)", line.string)[0])
                found.update({key: turns * value for key, value in inner.items()})
        return found

    return total("ENTRY")


def absent_gpus() -> DeviceLayout:
    device = " ".join(f"{field}: {value}" for field, value in _RTX_4090.items())
    target = f'platform_name: "CUDA" dnn_version_info {{major: 9 minor: 8}} gpu_device_info {{{device}}}'
    try:
        return DeviceLayout(
            devices=topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x2").devices
        )
    except (RuntimeError, NotImplementedError) as error:
        raise ProctiError(f"JAX has no compiler for CUDA here ({error}). --help says what to install.") from error


def _placed(tree: Any, sharding: Any, *leading: int, dropped: int = 0) -> Any:
    """Stand-ins for arrays like these, with other leading axes."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*leading, *x.shape[dropped:]), x.dtype, sharding=sharding), tree
    )


def lowered(layout: DeviceLayout, door: str, task: str, case: benchmark.Case, size: str, dtype: str) -> tuple[Any, int]:
    """The program, and how many times it is called for a train step or for all the sampled windows."""
    recipe = make_recipe(benchmark.config_of(case, size, dtype), case.features)
    model, one, key = recipe.network, window_shapes(case.length, case.features), jax.random.key(0)
    shapes = jax.eval_shape(lambda one: nn.init(model, key, one), one)
    variables, key, seed = _placed((shapes, key, np.int32(0)), layout.everywhere)

    def gradient(variables: Any, key: Any, windows: nn.Windows) -> Any:
        return jax.grad(lambda params: nn.loss(model, variables | {"params": params}, key, windows), has_aux=True)(
            variables["params"]
        )

    if (door, task) == ("nn", "train"):
        return jax.jit(gradient).lower(variables, key, _placed(one, layout.by_window, case.windows, dropped=1)), 1
    if door == "nn":
        return nn.sample.lower(model, variables, key, _placed(one, layout.by_window, _WINDOWS_SAMPLED, dropped=1)), 1
    if task == "train":
        state = jax.eval_shape(lambda variables: with_optimiser(recipe, variables), shapes)
        inputs = _placed((state, Position(*np.zeros(3, np.int32), np.True_)), layout.by_seed, 1)
        batch = _placed(one, layout.by_seed_and_window, 1, case.windows, dropped=1)
        return jitted_train_step(layout.by_seed).lower(recipe, *inputs, batch), 1
    chunk = chunk_size(recipe, DRAWS, _WINDOWS_SAMPLED, layout.window_shards, on_cpu=False)
    inputs = _placed((one, np.zeros((1, case.length), np.int32)), layout.by_window, chunk, dropped=1)
    return predict.lower(recipe, DRAWS, variables, *inputs, seed), math.ceil(_WINDOWS_SAMPLED / chunk)


def measure(layout: DeviceLayout, size: str, dataset: str, task: str, dtype: str, door: str) -> pd.DataFrame:
    program, calls = lowered(layout, door, task, benchmark.PAPER_STEPS[dataset], size, dtype)
    compiled = program.compile(_OPTIONS)
    counts = count(compiled.as_text())
    row = {"size": size, "dataset": dataset, "task": task, "dtype": dtype, "through": door}
    row |= {"kernels": calls * counts["kernels"], "gb_moved": calls * counts["bytes"] / 1e9}
    return pd.DataFrame(
        [row | {"gb_held": compiled.memory_analysis().temp_size_in_bytes / 1e9, "collectives": counts["collectives"]}]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    choices = {"datasets": list(benchmark.PAPER_STEPS), "tasks": ["train", "sample"]}
    choices |= {"dtypes": ["float32", "bfloat16"], "through": ["nn", "launcher"]}
    for name, values in choices.items():
        parser.add_argument(f"--{name}", nargs="*", choices=values, default=values)
    parser.add_argument("--size", choices=study.SIZES, default="full")
    parser.add_argument("--results", type=Path, default=study.RESULTS)
    flags = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    layout = absent_gpus()
    batches = (
        measure(layout, flags.size, *job) for job in itertools.product(*(getattr(flags, name) for name in choices))
    )
    rows = records.record(flags.results, "counts", batches, ["size", "dataset", "task", "dtype", "through"])
    print(records.markdown(rows.drop(columns=["command", "versions"]), 1))


if __name__ == "__main__":
    study.launch(main)
