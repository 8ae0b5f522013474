"""Retrieval of global context from a learned bank of prototypes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from procti_jax.model.layers import EPSILON, Dense, layer_norm, projection, split_heads


class Retrieval(NamedTuple):
    # pi: attention over the bank, averaged over heads.
    weights: Float[Array, "window prototype"]
    # r: the retrieved context.
    regime: Float[Array, "window output"]


class Prototypes(nn.Module):
    """Cross-attention from a summary of each window to the bank P."""

    outputs: int
    count: int
    width: int
    heads: int
    attend: bool = True
    frozen: bool = False
    # If set, attention is this times the cosine of query and key, and so can never saturate.
    sharpness: float | None = None

    @nn.compact
    def __call__(self, summary: Float[Array, "window summary"]) -> Retrieval:
        def initial_bank(key: Array) -> Array:
            return 0.02 * jax.random.normal(key, (self.count, self.width))

        if self.frozen:
            # Outside "params", where even weight decay cannot reach it.
            bank = self.variable("constants", "bank", lambda: initial_bank(self.make_rng("params"))).value
        else:
            bank = self.param("bank", initial_bank)
        bank = layer_norm("bank_norm")(bank)

        if self.attend:
            query = layer_norm("query_norm")(Dense(self.width, name="token")(summary))
            query, keys, values = (
                split_heads(projection(self.width, name=name)(source), self.heads)
                for name, source in (("query", query), ("key", bank), ("value", bank))
            )
            if self.sharpness:
                query, keys = (x / jnp.sqrt((x**2).sum(-1, keepdims=True) + EPSILON) for x in (query, keys))
            scale = self.sharpness or query.shape[-1] ** -0.5
            attention = nn.softmax(scale * jnp.einsum("whd,phd->whp", query, keys))
            mixed = jnp.einsum("whp,phd->whd", attention, values).reshape(-1, self.width)
            context, weights = Dense(self.width, name="out")(mixed), attention.mean(axis=1)
        else:
            context = jnp.broadcast_to(bank.mean(axis=0), (len(summary), self.width))
            weights = jnp.full((len(summary), self.count), 1 / self.count)
        return Retrieval(weights, Dense(self.outputs, name="regime")(context))
