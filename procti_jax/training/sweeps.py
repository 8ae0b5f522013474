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


def _fewest_of_hosts(count: float) -> int:
    return max(1, -sharding.agree(-int(min(count, 2**20))))


def _seeds_that_fit_the_host(run: SeedRun) -> int:
    data = sum(part.nbytes for part in (*run.train, *run.validation))
    return _fewest_of_hosts(_USABLE_SHARE * psutil.virtual_memory().available / data)


def _seeds_that_fit_the_devices(recipe: Recipe, group: Sequence[SeedRun]) -> int:
    """From the whole group's step, which is the very program that will run if they all fit."""
    if len(group) == 1:
        return 1
    try:
        needed = step_bytes(Group(recipe, group).traced().lower().compile())
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return _seeds_that_fit_the_devices(recipe, group[: len(group) // 2])
    return _fewest_of_hosts(len(group) * min(_USABLE_SHARE * _free_bytes() / needed, 1))


def groups(recipe: Recipe, makers: Sequence[Callable[[], SeedRun]], at_once: int) -> Iterator[list[SeedRun]]:
    """Runs in groups of `at_once`, or of as many as fit if that is 0. No more are made than the host can hold."""
    waiting: list[SeedRun] = []
    for left, make in zip(reversed(range(len(makers))), makers, strict=True):
        if (run := make()).progress.finished:
            yield [run]
        else:
            waiting.append(run)
        if waiting and not at_once and (not left or len(waiting) >= _seeds_that_fit_the_host(waiting[0])):
            at_once = _seeds_that_fit_the_devices(recipe, waiting)
            if at_once < len(waiting) + left:
                _log.info("Memory allows %d seeds at a time.", at_once)
        while waiting and at_once and (len(waiting) >= at_once or not left):
            yield waiting[:at_once]
            waiting = waiting[at_once:]
