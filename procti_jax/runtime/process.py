"""Process-wide settings that the two commands make before any work. Importing the package makes none."""

import contextlib
import ctypes
import gc
import importlib.metadata
import importlib.util
import math
import os
import platform
from collections.abc import Iterator

from procti_jax.runtime.compiled import keep_compiled_programs

# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -2, -4, -8
# With this much padding, a thread's arena keeps its heaps.
_ARENA_BYTES = 2**26
_RARE_COLLECTIONS = (50_000, 20, 100)
_SECONDS_IN_A_YEAR = 365 * 24 * 3600
_GPU_PLUGINS = ("jax_cuda12_plugin", "jax_cuda13_plugin")


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def prepare_process(*, one_arena: bool = True) -> None:
    """Apply the settings that suit a process which trains."""
    # Importing and tracing make millions of objects, and by default the collector walks them all again and again.
    gc.set_threshold(*_RARE_COLLECTIONS)
    reuse_freed_memory(one_arena=one_arena)
    keep_compiled_programs()


def favour_compile_time(cells: int, steps: int) -> None:
    """On a small table, optimising the programs takes longer than running them."""
    import jax

    if cells <= 12_000 and steps <= 300:
        jax.config.update("jax_disable_most_optimizations", True)


def reuse_freed_memory(*, one_arena: bool = True) -> None:
    """XLA and NumPy free their scratch memory all the time; glibc would hand it back, and fault it in again.

    Only with `one_arena` do all threads reuse blocks of any size. But the compiler leaves that arena in splinters,
    among which the many small allocations of the guide `cells` take as long as its arithmetic.
    """
    if platform.libc_ver()[0] == "glibc":
        threads = (_M_ARENA_MAX, 1) if one_arena else (_M_TOP_PAD, _ARENA_BYTES)
        for option, value in (threads, (_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**31 - 1)):
            ctypes.CDLL(None).mallopt(option, value)


def release_freed_memory() -> None:
    """Call this between large steps that cannot reuse each other's memory, such as reading, filling and writing."""
    import pyarrow

    pyarrow.default_memory_pool().release_unused()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """While millions of lists are made, the garbage collector would walk through all of them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _ask_xla(flag: str, value: str) -> None:
    """Unless the user has chosen. This must come before JAX first computes."""
    flags = os.environ.get("XLA_FLAGS", "")
    if flag not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --{flag}={value}".strip()


def _has_gpu_plugin() -> bool:
    return any(map(importlib.util.find_spec, _GPU_PLUGINS))


def quick_to_compile() -> dict[str, bool] | None:
    """XLA's options for one program. A GPU otherwise times dozens of Triton programs for each matrix product."""
    flag = "xla_gpu_enable_triton_gemm"
    return {flag: False} if _has_gpu_plugin() and flag not in os.environ.get("XLA_FLAGS", "") else None


def repeatable_on_gpu() -> None:
    """A GPU otherwise adds in whatever order its threads finish."""
    if _has_gpu_plugin():
        _ask_xla("xla_gpu_deterministic_ops", "true")


def share_batch_among_cores(batch_size: int) -> None:
    """Present the CPU to JAX as several devices, so that each core takes its own windows of a batch.

    The paper's model is many small operations, and cores that share each one spend much of their time waiting.
    """
    # A batch size below 1 is refused later, with the other settings.
    windows = max(batch_size, 1)
    windows_per_core = math.ceil(windows / cores())
    _ask_xla("xla_force_host_platform_device_count", str(math.ceil(windows / windows_per_core)))
    # XLA aborts if one device waits a minute for another, as it may after Ctrl-Z. It also aborts on a flag that
    # it does not know, so only the releases that are known to have this one are asked.
    if importlib.metadata.version("jaxlib").startswith(("0.10.", "0.11.", "0.12.")):
        _ask_xla("xla_cpu_collective_call_terminate_timeout_seconds", str(_SECONDS_IN_A_YEAR))


def compile_in_less_memory() -> None:
    """This release's older code generator spares a short training a third of its memory, in the same time.

    Other releases may not know the flag, and would abort.
    """
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        _ask_xla("xla_cpu_use_fusion_emitters", "false")
