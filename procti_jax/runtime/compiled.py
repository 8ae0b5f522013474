"""JAX's cache of compiled programs."""

import contextlib
from typing import Any

from procti_jax.runtime.folders import cache_folder

# JAX lists the whole cache whenever it adds to it, so the cache is small, and quick programs stay out.
_MOST_BYTES = 200_000_000
_LEAST_SECONDS = 0.05
# XLA's options for a program that takes far longer to optimise than to run.
FOR_ONE_CALL: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}


def keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, unless the user has pointed it somewhere already."""
    import jax

    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    # A cache that cannot be written only costs time.
    with contextlib.suppress(OSError):
        (folder := cache_folder() / "programs").mkdir(parents=True, exist_ok=True)
        folder.touch()
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
