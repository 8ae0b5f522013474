"""Timing work on JAX's devices."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def median_seconds(work: Callable[[], Any], budget: float) -> float:
    """Of as many calls as fit in `budget` seconds, and at least one."""
    times, began = [], time.perf_counter()
    while not times or time.perf_counter() - began < budget:
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def devices() -> str:
    """Such as "2 x cpu"."""
    return f"{jax.device_count()} x {jax.devices()[0].device_kind}"
