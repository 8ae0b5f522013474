"""Process-wide settings that the two commands make before any work. A library import makes none."""

import ctypes
import os
import platform

from procti_jax.runtime.folders import cache_folder

# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def prepare_process() -> None:
    reuse_freed_memory()
    _keep_compiled_programs()


def favour_compile_time(cells: int, steps: int) -> None:
    """On a small table, optimising the programs takes longer than running them."""
    import jax

    if cells <= 12_000 and steps <= 300:
        jax.config.update("jax_disable_most_optimizations", True)


def reuse_freed_memory() -> None:
    """XLA and NumPy free their scratch memory all the time; glibc would hand it back, and fault it in again."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((_M_ARENA_MAX, 1), (_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**31 - 1)):
            ctypes.CDLL(None).mallopt(option, value)


def _keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, unless the user has pointed it somewhere already."""
    import jax

    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    folder = cache_folder() / "compiled"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
