"""Softmax attention, in the form that suits each kind of device.

A map is several times as large as its queries, keys and values together. An accelerator takes it whole. A CPU takes it
in pieces that stay in the cache, and makes each again in the backward pass, as FlashAttention does (Dao et al., 2022).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from procti_jax.models.layers import dropped, short_product

Queries = Float[Array, "*batch query part"]
# Keys and values with no batch axes serve all the queries.
Keys = Float[Array, "*#batch key part"]
Values = Float[Array, "*#batch key value"]
Mixed = Float[Array, "*batch query value"]
Seed = UInt32[Array, " 2"] | None

_CACHED_ENTRIES = 100_000


def attend(query: Queries, key: Keys, value: Values, seed: Seed) -> Mixed:
    """softmax(query keyT) value, with dropout on the map if there is a seed. The caller scales the queries."""
    if key.ndim == 2:
        rows = _pieces(query.reshape(-1, query.shape[-1]), entries_each=len(key))
        mixed = _attend(rows, key[None], value[None], seed)
    else:
        entries = query.shape[-2] * key.shape[-2]
        mixed = _attend(*(_pieces(part.reshape(-1, *part.shape[-2:]), entries) for part in (query, key, value)), seed)
    return mixed.reshape(*query.shape[:-1], -1)


def _pieces(items: Float[Array, "item *rest"], entries_each: int) -> Float[Array, "piece item *rest"]:
    """The largest equal pieces whose maps fit the cache, if one item's map has `entries_each` entries."""
    most = max(1, min(_CACHED_ENTRIES // entries_each, len(items)))
    size = next(size for size in range(most, 0, -1) if len(items) % size == 0)
    return items.reshape(-1, size, *items.shape[1:])


@jax.custom_vjp
def _attend(query: Queries, key: Keys, value: Values, seed: Seed) -> Mixed:
    def mix(first: Array, query: Array, key: Array, value: Array) -> Array:
        return _maps(query, key, seed, first)[1] @ value

    return _by_piece(mix, query, key, value)


def _by_piece(function: Callable[..., Any], *arrays: Array) -> Any:
    """`function(first, *pieces)`, where `first` is the number of the first piece that it is given."""
    count = len(arrays[0])

    def in_turn(*arrays: Array) -> Any:
        pieces = (jnp.broadcast_to(array, (count, *array.shape[1:])) for array in arrays)
        return jax.lax.map(lambda piece: function(*piece), (jnp.arange(count, dtype=jnp.uint32), *pieces))

    return jax.lax.platform_dependent(*arrays, cpu=in_turn, default=lambda *arrays: function(0, *arrays))


def _maps(query: Array, key: Array, seed: Seed, first: Array) -> tuple[Array, Array]:
    """The attention weights, before and after dropout."""
    weights = jax.nn.softmax((query @ key.mT).astype(jnp.float32)).astype(query.dtype)
    return weights, _thinned(weights, seed, first)


def _thinned(entries: Array, seed: Seed, first: Array) -> Array:
    return entries if seed is None else dropped(entries, seed, first * jnp.uint32(entries.size))


def _forward(*inputs: Any) -> tuple[Mixed, Any]:
    mixed = _attend(*inputs)
    return mixed, (*inputs, mixed)


def _backward(kept: Any, slope: Mixed) -> tuple[Queries, Keys, Values, None]:
    query, key, value, seed, mixed = kept

    def slopes(first: Array, *piece: Array) -> tuple[Array, Array, Array]:
        query, key, value, slope, mean_slope, query_turned, slope_turned = piece
        # Where the map is taken whole, the compiler reuses the forward pass's.
        weights, thinned = _maps(query, key, seed, first)
        # In bfloat16, an H100 spent most of a step in the kernels that such a sum is fused into.
        product = short_product if slope.dtype == jnp.float32 else jnp.matmul
        of_weights = _thinned(product(slope, value.mT), seed, first)
        of_logits = (weights * (of_weights - mean_slope)).astype(query.dtype)
        return of_logits @ key, query_turned @ of_logits, slope_turned @ thinned

    # The softmax's own sum over the map, found from arrays that are much smaller.
    mean_slope = (slope.astype(jnp.float32) * mixed).sum(axis=-1, keepdims=True)
    # Transposed outside the loop: inside it, XLA would fold them into products that are several times slower.
    of_query, *turned = _by_piece(slopes, query, key, value, slope, mean_slope, query.mT, slope.mT)
    of_key, of_value = (part.mT.sum(0, keepdims=True) if len(key) == 1 else part.mT for part in turned)
    return of_query, of_key, of_value, None


_attend.defvjp(_forward, _backward)
