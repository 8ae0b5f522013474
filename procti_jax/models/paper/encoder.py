"""The paper's encoder of frequency signals, and the guide that it gives the denoiser."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Bool, Float

from procti_jax.models.layers import (
    EPSILON,
    Dense,
    dropout,
    gelu,
    he_normal,
    matmul,
    normal,
    output_projection,
    projection,
    split_heads,
    uniform,
)

Tokens = Float[Array, "window step width"]
# One array, or the parts that would be joined along the last axis to make it. A part may leave out what only repeats.
Side = Float[Array, "feature step side"] | tuple[Float[Array, "#feature #step part"], ...]


class BatchNorm(nn.Module):
    """Over real windows and time. Unlike Flax's, it tracks the unbiased variance, as PyTorch does."""

    @nn.compact
    def __call__(self, tokens: Tokens, real: Bool[Array, " window"], training: bool) -> Tokens:
        width = tokens.shape[-1]
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, width)
        running_variance = self.variable("batch_stats", "var", jnp.ones, width)
        mean, variance = running_mean.value, running_variance.value
        if training:
            count = jnp.maximum(real.sum() * tokens.shape[1], 2)
            # Both moments at once, so that several devices add theirs up in one exchange.
            mean, square = jnp.stack([tokens, tokens**2]).sum((1, 2), where=real[:, None, None]) / count
            variance = jnp.maximum(square - mean**2, 0)
            running_mean.value += 0.1 * (mean - running_mean.value)
            running_variance.value += 0.1 * (variance * count / (count - 1) - running_variance.value)
        scale = self.param("scale", nn.initializers.ones, (width,)) / jnp.sqrt(variance + EPSILON)
        return (tokens - mean) * scale + self.param("bias", nn.initializers.zeros, (width,))


class EncoderLayer(nn.Module):
    """A post-norm Transformer layer over the L steps, with batch normalisation."""

    heads: int
    dtype: str

    @nn.compact
    def __call__(self, tokens: Tokens, real: Bool[Array, " window"], training: bool) -> Tokens:
        width = tokens.shape[-1]
        query, key, value = (
            split_heads(projection(width, self.dtype, name)(tokens), self.heads) for name in ("query", "key", "value")
        )
        attention = nn.softmax(jnp.einsum("wshd,wthd->whst", query, key) / math.sqrt(query.shape[-1]))
        mixed = jnp.einsum("whst,wthd->wshd", dropout(self, attention, training), value).reshape(tokens.shape)
        tokens += dropout(self, output_projection(width, self.dtype, "out")(mixed), training)
        tokens = BatchNorm(name="norm1")(tokens, real, training)
        inner = dropout(self, gelu(Dense(128, self.dtype, name="ff1")(tokens)), training)
        tokens += dropout(self, Dense(width, self.dtype, name="ff2")(inner), training)
        return BatchNorm(name="norm2")(tokens, real, training)


class Encoder(nn.Module):
    """Encodes h of Equation 5, which has 2K numbers at each step, as one token for each step."""

    width: int
    layers: int
    heads: int
    dtype: str

    @nn.compact
    def __call__(
        self, signals: Float[Array, "window step signal"], real: Bool[Array, " window"], training: bool
    ) -> Tokens:
        positions = self.param("positions", uniform(0.02), (signals.shape[1], self.width))
        tokens = Dense(self.width, self.dtype, name="input")(signals) * math.sqrt(self.width) + positions
        tokens = dropout(self, tokens, training)
        for index in range(self.layers):
            tokens = EncoderLayer(self.heads, self.dtype, name=f"layer{index}")(tokens, real, training)
        return gelu(tokens)


class SideInformation(nn.Module):
    """Where each cell lies in time, and which feature it belongs to."""

    time_width: int
    feature_width: int

    @nn.compact
    def __call__(self, steps: int, features: int) -> Side:
        entry = np.arange(self.time_width)
        angles = np.arange(steps)[:, None] / 10000 ** ((entry - entry % 2) / self.time_width)
        time = np.where(entry % 2, np.cos(angles), np.sin(angles)).astype(np.float32)
        feature = self.param("feature_embedding", normal(1.0), (features, self.feature_width))
        return jnp.asarray(time)[None], feature[:, None]


class SideProjection(nn.Module):
    """A dense layer on the side information, which takes each part before it is repeated for every cell."""

    width: int
    dtype: str

    @nn.compact
    def __call__(self, side: Side) -> Float[Array, "feature step width"]:
        parts = jax.tree.leaves(side)
        ends = np.cumsum([part.shape[-1] for part in parts])
        kernels = jnp.split(self.param("kernel", he_normal, (int(ends[-1]), self.width)), ends[:-1])
        bias = self.param("bias", uniform(1 / math.sqrt(ends[-1])), (self.width,))
        return sum((matmul(part, kernel, self.dtype) for part, kernel in zip(parts, kernels, strict=True)), bias)


class Guide(nn.Module):
    """Spreads each step's token of h over the K features, and adds the side information."""

    width: int
    dtype: str

    @nn.compact
    def __call__(self, tokens: Tokens, side: Side, features: int) -> Float[Array, "window feature step width"]:
        cells = Dense(self.width * features, self.dtype, he_normal, name="expand")(tokens.astype(self.dtype))
        cells = cells.reshape(*tokens.shape[:2], self.width, features).transpose(0, 3, 1, 2)
        cells = (cells + SideProjection(self.width, self.dtype, name="side")(side)).astype(self.dtype)
        return nn.relu(Dense(self.width, self.dtype, he_normal, name="mix")(cells))
