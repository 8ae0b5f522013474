"""How many windows or draws are computed side by side. This changes the speed and the memory, and never the result.

An accelerator needs large arrays to keep it busy. A CPU is quickest when one window's arrays stay in its cache.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from procti_jax.runtime import sharding
from procti_jax.runtime.process import cores

# A share of what is minimised, and one of a figure that is only reported.
Sums = tuple[Float[Array, ""], Float[Array, ""]]
# From what all windows share and what one has of its own, to that window's shares.
Term = Callable[[Any, Any], Sums]

# Past this, windows in turn would leave most of a device's cores idle.
_MOST_CORES_FOR_TURNS = 2
_CACHED_ENTRIES = 2**17
_MOST_WINDOWS_ON_CPU = 4
# The sampler's working memory for each number in the denoiser's stream and in its maps, with room to spare.
_STREAM_BYTES, _MAP_BYTES = 40, 8
_MOST_SAMPLING_BYTES = 8e9


def sum_over_windows(term: Term, shared: Any, by_window: Any) -> Sums:
    """The sums of `term` over the leading axis of `by_window`."""

    def side_by_side(shared: Any, by_window: Any) -> Sums:
        return jax.tree.map(jnp.sum, jax.vmap(term, (None, 0))(shared, by_window))

    if cores() > _MOST_CORES_FOR_TURNS * jax.local_device_count():
        return side_by_side(shared, by_window)
    in_turn = partial(sharding.sum_over_devices, partial(_sum_in_turn, term))
    return jax.lax.platform_dependent(shared, by_window, cpu=in_turn, default=side_by_side)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _sum_in_turn(term: Term, shared: Any, by_window: Any) -> Sums:
    return jax.tree.map(jnp.sum, jax.lax.map(partial(term, shared), by_window))


def _sum_and_gradient(term: Term, shared: Any, by_window: Any) -> tuple[Sums, Any]:
    """Each term's gradient is taken at once, so that nothing is kept from one window for a later backward pass."""

    def of_floats(gradient: Any) -> Any:
        return jax.tree.map(lambda leaf: None if leaf.dtype == jax.dtypes.float0 else leaf, gradient)

    def add(of_shared: Any, window: Any) -> tuple[Any, Any]:
        value, (more, of_window) = jax.value_and_grad(term, (0, 1), has_aux=True, allow_int=True)(shared, window)
        return optax.tree.add(of_shared, more), (value, of_floats(of_window))

    of_shared, (values, of_windows) = jax.lax.scan(add, optax.tree.zeros_like(shared), by_window)
    return jax.tree.map(jnp.sum, values), (of_shared, of_windows)


def _scaled_gradient(term: Term, gradient: Any, slopes: Sums) -> Any:
    return jax.tree.map(lambda leaf: (slopes[0] * leaf).astype(leaf.dtype), gradient)


_sum_in_turn.defvjp(_sum_and_gradient, _scaled_gradient)


def _sampling_bytes() -> float:
    """The memory that sampling may take on one accelerator."""
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", jnp.inf)
    return min(memory / 2, _MOST_SAMPLING_BYTES)


def map_over_draws(draw: Callable[[Int[Array, ""]], Array], draws: int, stream: Array) -> Array:
    """`draw` of each number below `draws`, stacked. `stream` is as large as one draw's stream."""
    fitting = max(1, int(_sampling_bytes() * sharding.window_shards(stream) // (stream.size * _STREAM_BYTES)))
    # A divisor, or the remainder would be compiled as a second program.
    together = max(size for size in range(1, min(fitting, draws) + 1) if draws % size == 0)
    in_turn, side_by_side = partial(jax.lax.map, draw), partial(jax.lax.map, draw, batch_size=together)
    return jax.lax.platform_dependent(jnp.arange(draws), cpu=in_turn, default=side_by_side)


def windows_at_once(stream_entries: int, map_entries: int, draws: int, on_cpu: bool) -> int:
    """How many windows one device should sample in one call, given the sizes of a window's stream and of its maps."""
    if on_cpu:
        return min(max(1, _CACHED_ENTRIES // stream_entries), _MOST_WINDOWS_ON_CPU)
    return max(1, int(_sampling_bytes() // (draws * stream_entries * _STREAM_BYTES + map_entries * _MAP_BYTES)))
