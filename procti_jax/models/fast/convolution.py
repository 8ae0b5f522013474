"""Residual blocks over one token per step, for the `fast` networks."""

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from procti_jax.models.layers import EPSILON, Dense, split_heads, uniform

StepTokens = Float[Array, "window step width"]


def zero_initialised(width: int, dtype: str = "float32", name: str | None = None) -> Dense:
    """A layer that starts at zero, so that what it adds to starts unchanged."""
    return Dense(width, dtype, nn.initializers.zeros, nn.initializers.zeros, name=name)


def normalise(tokens: StepTokens) -> StepTokens:
    """RMS normalisation, with no learned scale."""
    return tokens * jax.lax.rsqrt((tokens**2).mean(-1, keepdims=True) + EPSILON)


class ConvolutionBlock(nn.Module):
    """A dilated convolution whose units are scaled and shifted for each window."""

    dilation: int
    dtype: str

    @nn.compact
    def __call__(self, tokens: StepTokens, modulation: Float[Array, "#window 1 gain_and_offset"]) -> StepTokens:
        width = tokens.shape[-1]
        kernel = self.param("taps", uniform((3 * width) ** -0.5), (3 * width, width)).astype(self.dtype)
        inner = jax.lax.conv_general_dilated(
            normalise(tokens).astype(self.dtype),
            kernel.reshape(3, width, width),
            window_strides=(1,),
            padding="SAME",
            rhs_dilation=(self.dilation,),
            dimension_numbers=("NWC", "WIO", "NWC"),
        ).astype(jnp.float32)
        gain, offset = jnp.split(modulation, 2, axis=-1)
        inner = inner * (1 + gain) + offset
        return tokens + Dense(width, self.dtype, use_bias=False, name="out")(nn.relu(inner))


class AttentionBlock(nn.Module):
    """Lets a step borrow from similar steps anywhere in the window, such as the last cycle's."""

    dtype: str
    heads: int = 2

    @nn.compact
    def __call__(self, tokens: StepTokens) -> StepTokens:
        width = tokens.shape[-1]
        inputs = normalise(tokens)
        query, key, value = (
            split_heads(Dense(size, self.dtype, use_bias=False, name=name)(inputs), self.heads)
            for name, size in (("query", width // 2), ("key", width // 2), ("value", width))
        )
        attention = nn.softmax(jnp.einsum("wshd,wthd->whst", query / query.shape[-1] ** 0.5, key))
        mixed = jnp.einsum("whst,wthd->wshd", attention, value).reshape(tokens.shape)
        return tokens + Dense(width, self.dtype, use_bias=False, name="out")(mixed)
