"""Spreading a study's independent runs over the cores.

A small model's step gains little from a second core, so one run on each gets through a study much sooner.
"""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import threadpoolctl

from experiments.harness import study
from procti_jax import ProctiError
from procti_jax.runtime import sharding

Result = TypeVar("Result")


def each(flags: study.Flags, work: Callable[..., Result], jobs: Sequence[tuple[Any, ...]]) -> Iterator[Result]:
    """`work(flags, *job)` for every job, in order."""
    # Each process would claim most of an accelerator's memory, and a TPU takes only one.
    if flags.workers > 1 and not sharding.on_cpu():
        raise ProctiError(
            "--workers is for the cores of a CPU, and JAX has an accelerator here. Leave it out, or set "
            "JAX_PLATFORMS=cpu."
        )
    if flags.workers <= 1 or not jobs:
        yield from (work(flags, *job) for job in jobs)
        return
    # A forked child would inherit JAX's threads in a broken state.
    context = multiprocessing.get_context("spawn")
    places = context.SimpleQueue()
    for place in range(flags.workers):
        places.put(place)
    with ProcessPoolExecutor(flags.workers, context, _settle, (places, flags.workers)) as pool:
        yield from pool.map(work, [flags] * len(jobs), *zip(*jobs, strict=True))


def _settle(places: Any, workers: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[places.get() % len(cores) :: workers])
    # BLAS has counted the cores already, and its spare thread would spin on the one that is left.
    threads = max(1, (os.cpu_count() or 1) // workers)
    threadpoolctl.threadpool_limits(threads)
    os.environ["OMP_NUM_THREADS"] = str(threads)
    study.prepare()
