"""The prototype-conditioning module (Section 3.1 of the paper), which `paper` and `fast` share."""

from typing import NamedTuple

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from procti_jax.models.layers import EPSILON, Dense, LayerNorm, normal, output_projection, projection, split_heads

_INITIAL_BANK_DEVIATION = 0.02


class Retrieval(NamedTuple):
    """What each window retrieves from the bank."""

    # pi_b: the attention over the bank, averaged over the heads.
    weights: Float[Array, "window prototype"]
    # r_b: the regime vector.
    regime: Float[Array, "window output"]


class TokenProjection(Dense):
    """Equations 2 and 3: the query q_b, which is the mean over a window's cells of e = W_proj z.

    `width` is D. The map is affine, so it is applied once, to the mean token.
    """

    def __call__(self, tokens: Float[Array, "window *cells part"]) -> Float[Array, "window width"]:
        return super().__call__(tokens.mean(axis=tuple(range(1, tokens.ndim - 1))))


class PrototypeCrossAttention(nn.Module):
    """Equation 4: c_b = MHCrossAttn(q_b; P), and the regime vector r_b = W_r c_b.

    The bank P has `count` prototypes (M) of size `width` (D). There are `heads` heads (H), and `outputs` is K.
    """

    outputs: int
    count: int = 32
    width: int = 128
    heads: int = 8
    # If false, every window gets the mean of the bank (variant B).
    attend: bool = True
    # If true, the bank keeps its initial values (variant D).
    frozen: bool = False
    # If set, the logits are this times the cosine of query and key, and so can never saturate.
    sharpness: float | None = None

    @nn.nowrap
    def _query(self, inputs: Array) -> Float[Array, "window width"]:
        return inputs

    @nn.compact
    def __call__(self, inputs: Float[Array, "window *query"]) -> Retrieval:
        def initial_bank(key: Array) -> Array:
            return normal(_INITIAL_BANK_DEVIATION)(key, (self.count, self.width))

        if self.frozen:
            # Outside "params", where even weight decay cannot reach it.
            bank = self.variable("constants", "bank", lambda: initial_bank(self.make_rng("params"))).value
        else:
            bank = self.param("bank", initial_bank)
        bank = LayerNorm(name="bank_norm")(bank)

        if self.attend:
            query = LayerNorm(name="query_norm")(self._query(inputs))
            query = split_heads(projection(self.width, name="query")(query), self.heads)
            keys = split_heads(projection(self.width, name="key")(bank), self.heads)
            values = split_heads(projection(self.width, name="value")(bank), self.heads)
            if self.sharpness:
                query, keys = (x / jnp.sqrt((x**2).sum(-1, keepdims=True) + EPSILON) for x in (query, keys))
            scale = self.sharpness or query.shape[-1] ** -0.5
            attention = nn.softmax(scale * jnp.einsum("whd,phd->whp", query, keys))
            mixed = jnp.einsum("whp,phd->whd", attention, values).reshape(-1, self.width)
            context = output_projection(self.width, name="out")(mixed)
            weights = attention.mean(axis=1)
        else:
            context = jnp.broadcast_to(bank.mean(axis=0), (len(inputs), self.width))
            weights = jnp.full((len(inputs), self.count), 1 / self.count)
        return Retrieval(weights, Dense(self.outputs, name="regime")(context))


class PrototypeModule(PrototypeCrossAttention):
    """Equations 2 to 4 in one: it is called with each window's tokens, and makes the query itself."""

    @nn.nowrap
    def _query(self, inputs: Float[Array, "window *cells part"]) -> Float[Array, "window width"]:
        return TokenProjection(self.width, name="token")(inputs)
