"""Training on a few CPU cores, in pieces that stay in the cache.

With a whole batch at once, most of a step's time goes to moving arrays, and attention maps above all. Here windows take
turns, and the backward pass computes each piece of a map again, as FlashAttention does (Dao et al., 2022).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, UInt32

from procti_jax.models.layers import dropped

Queries = Float[Array, "piece *head query part"]
Keys = Float[Array, "piece *head key part"]
Seed = UInt32[Array, " 2"] | None
_CACHED_ENTRIES = 100_000


def sum_in_turn(term: Callable[[Any, Any, Any], Array], shared: Any, own: Any, constants: Any) -> Float[Array, ""]:
    """The sum of `term` over the leading axis of `own` and `constants`, differentiable in `shared` and `own`.

    Each term's gradient is taken at once, so that nothing is kept from one term for a later backward pass.
    """
    inputs = shared, own
    frozen = jax.lax.stop_gradient(inputs)

    def add(of_shared: Any, piece: Any) -> tuple[Any, Any]:
        value, (more, of_own) = jax.value_and_grad(term, (0, 1))(frozen[0], *piece)
        return optax.tree.add(of_shared, more), (value, of_own)

    pieces = frozen[1], jax.lax.stop_gradient(constants)
    of_shared, (values, of_own) = jax.lax.scan(add, optax.tree.zeros_like(shared), pieces)
    # The second term is zero, and its gradient is the one just found.
    return values.sum() + optax.tree.vdot((of_shared, of_own), optax.tree.sub(inputs, frozen))


def piece_size(count: int, entries_each: int) -> int:
    """The largest divisor of `count` such that so many maps, of `entries_each` entries, fit the cache."""
    most = max(1, _CACHED_ENTRIES // entries_each)
    return next(size for size in range(most, 0, -1) if count % size == 0)


@jax.custom_vjp
def attend(query: Queries, key: Keys, value: Keys, seed: Seed) -> Queries:
    """softmax(query keyT) value, with dropout on the map if there is a seed."""
    return _forward(query, key, value, seed)[0]


def _thinned(weights: Array, seed: Seed, piece: UInt32[Array, ""]) -> Array:
    return weights if seed is None else dropped(weights, seed, piece * jnp.uint32(weights.size))


def _forward(query: Queries, key: Keys, value: Keys, seed: Seed) -> tuple[Queries, Any]:
    def one(piece: tuple[Array, ...]) -> tuple[Array, Array]:
        query, key, value, number = piece
        logits = query @ key.mT
        largest = logits.max(axis=-1, keepdims=True)
        odds = jnp.exp(logits - largest)
        total = odds.sum(axis=-1, keepdims=True)
        return _thinned(odds, seed, number) @ value / total, largest + jnp.log(total)

    inputs = query, key, value, jnp.arange(len(query), dtype=jnp.uint32)
    mixed, log_total = jax.lax.map(one, inputs)
    return mixed, (inputs, seed, mixed, log_total)


def _backward(kept: Any, slope: Queries) -> tuple[Queries, Keys, Keys, None]:
    inputs, seed, mixed, log_total = kept

    def one(piece: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        query, key, value, number, log_total, slope, mean_slope, query_turned, slope_turned = piece
        weights = jnp.exp(query @ key.mT - log_total)
        thinned = _thinned(weights, seed, number)
        of_logits = thinned * (slope @ value.mT) - weights * mean_slope
        return of_logits @ key, query_turned @ of_logits, slope_turned @ thinned

    # Transposed outside the loop: inside it, XLA would fold them into products that are several times slower.
    pieces = *inputs, log_total, slope, (slope * mixed).sum(axis=-1, keepdims=True), inputs[0].mT, slope.mT
    of_query, of_key, of_value = jax.lax.map(one, pieces)
    return of_query, of_key.mT, of_value.mT, None


attend.defvjp(_forward, _backward)
