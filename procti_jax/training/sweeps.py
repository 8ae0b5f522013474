"""Splitting a sweep into groups of seeds that fit in memory."""

import logging
from collections.abc import Callable, Iterator, Sequence

import jax
import psutil

from procti_jax.models.recipe import Recipe
from procti_jax.runtime import sharding
from procti_jax.training.loop import Group
from procti_jax.training.seed_run import SeedRun

_log = logging.getLogger(__name__)
_USABLE_SHARE = 0.7


def step_bytes(compiled: jax.stages.Compiled) -> int:
    """What one device needs to run a compiled step, by the compiler's own analysis."""
    usage = compiled.memory_analysis()
    assert usage is not None
    return (
        usage.argument_size_in_bytes + usage.temp_size_in_bytes + usage.output_size_in_bytes - usage.alias_size_in_bytes
    )


def _free_bytes() -> int:
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)
    return psutil.virtual_memory().available // jax.local_device_count()


def _seeds_that_fit(recipe: Recipe, run: SeedRun) -> int:
    needed = step_bytes(Group(recipe, [run]).traced().lower().compile())
    data = sum(part.nbytes for part in (*run.train, *run.validation))
    fitting = _USABLE_SHARE * min(_free_bytes() / needed, psutil.virtual_memory().available / data)
    return max(1, -sharding.agree(-int(min(fitting, 2**20))))


def groups(recipe: Recipe, makers: Sequence[Callable[[], SeedRun]], at_once: int) -> Iterator[list[SeedRun]]:
    """Runs in groups of `at_once`, or of as many as fit if that is 0. Each group is made when it is due."""
    group: list[SeedRun] = []
    for position, make in enumerate(makers):
        run = make()
        if run.progress.finished:
            yield [run]
            continue
        if not at_once:
            at_once = _seeds_that_fit(recipe, run) if position < len(makers) - 1 else 1
            if at_once < len(makers) - position:
                _log.info("Memory allows %d seeds at a time.", at_once)
        group.append(run)
        if len(group) == at_once:
            yield group
            group = []
    if group:
        yield group
