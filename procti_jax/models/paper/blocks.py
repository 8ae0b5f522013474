"""The blocks of the paper's denoiser.

Queries and keys come from the guide, so each block has two halves: its attention maps, made once per window, and
`__call__`, run for every diffusion step and draw. Cells are laid out [window, feature, step, width].
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float, Int, UInt32

from procti_jax.models.layers import (
    EPSILON,
    Dense,
    LayerNorm,
    dropout,
    dropout_seed,
    gelu,
    he_normal,
    projection,
    split_heads,
    uniform,
)
from procti_jax.models.paper import pieces

Cells = Float[Array, "window feature step width"]
TimeMap = Float[Array, "window feature head step step"]
FeatureMap = Float[Array, "window step head feature feature"]
Side = Float[Array, "feature step gate"]
# A lone window's place in its batch.
Place = UInt32[Array, ""] | int


class AttentionMaps(NamedTuple):
    """What one block of epsilon_theta takes from the conditioning h, whatever the step and the draw."""

    time_map: TimeMap
    feature_map: FeatureMap | None
    side: Side


class StepEmbedding(nn.Module):
    """The embedding of the diffusion step t in epsilon_theta(x_t, t)."""

    width: int

    @nn.compact
    def __call__(self, step: Int[Array, " window"]) -> Float[Array, "window width"]:
        half = self.width // 2
        # Rounded as the published code rounds: at angles near 5e5 one last bit moves a sine by 0.03.
        exponents = np.arange(half, dtype=np.float32) / np.float32(half - 1) * np.float32(4)
        angles = step[:, None] * (10.0 ** exponents.astype(np.float64)).astype(np.float32)
        waves = jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], axis=-1)
        return nn.silu(Dense(self.width, name="dense2")(nn.silu(Dense(self.width, name="dense1")(waves))))


class TimeAttention(nn.Module):
    """A Transformer layer along time for each feature, whose queries and keys come from the conditioning h."""

    width: int
    heads: int
    dtype: str

    def setup(self) -> None:
        self.query, self.key, self.value = (projection(self.width, self.dtype) for _ in range(3))
        self.out, self.ff1, self.ff2 = (Dense(width, self.dtype) for width in (self.width, 64, self.width))
        self.norm1, self.norm2 = LayerNorm(), LayerNorm()

    def attention_map(self, guide: Cells) -> TimeMap:
        """The softmax over the L steps, for each feature and head."""
        query, key = split_heads(self.query(guide), self.heads), split_heads(self.key(guide), self.heads)
        return nn.softmax(jnp.einsum("wfshd,wfthd->wfhst", query / math.sqrt(query.shape[-1]), key))

    def __call__(self, cells: Cells, time_map: TimeMap, training: bool) -> Cells:
        values = split_heads(self.value(cells), self.heads)
        mixed = _attend(dropout(self, time_map, training), values.transpose(0, 1, 3, 2, 4), self.dtype)
        return self._feed_forward(cells, mixed.transpose(0, 1, 3, 2, 4).reshape(cells.shape), training)

    def in_pieces(self, cells: Cells, guide: Cells, training: bool, place: Place) -> Cells:
        """`attention_map` and `__call__` in one, a feature at a time."""
        _, features, steps, _ = cells.shape
        parts = self.query(guide) / math.sqrt(self.width // self.heads), self.key(guide), self.value(cells)
        query, key, value = (split_heads(part[0], self.heads).swapaxes(1, 2) for part in parts)
        seed = dropout_seed(self, place * (features * self.heads * steps**2)) if training else None
        mixed = pieces.attend(query, key, value, seed)
        return self._feed_forward(cells, mixed.swapaxes(1, 2).reshape(cells.shape), training, place)

    def _feed_forward(self, cells: Cells, mixed: Cells, training: bool, place: Place = 0) -> Cells:
        cells = self.norm1(cells + dropout(self, self.out(mixed), training, place))
        inner = dropout(self, gelu(self.ff1(cells)), training, place)
        return self.norm2(cells + dropout(self, self.ff2(inner), training, place))


class FeatureAttention(nn.Module):
    """Attention to slots that mix the features, folded into one feature-by-feature map."""

    width: int
    heads: int
    features: int
    slots: int
    dtype: str

    def setup(self) -> None:
        self.query, self.key, self.value = (projection(self.width, self.dtype, use_bias=False) for _ in range(3))
        self.out, self.norm = Dense(self.width, self.dtype), GroupNorm()
        initial = uniform(1 / math.sqrt(self.slots))
        self.key_slots = self.param("key_slots", initial, (self.features, self.slots))
        self.value_slots = self.param("value_slots", initial, (self.features, self.slots))

    def attention_map(self, guide: Cells) -> FeatureMap:
        """The K by K map from the features' values to their outputs, for each step and head."""
        query, key = split_heads(self.query(guide), self.heads), split_heads(self.key(guide), self.heads)
        affinity = jnp.einsum("wfshd,wgshd->wshfg", query / math.sqrt(query.shape[-1]), key)
        return nn.softmax(affinity @ self.key_slots) @ self.value_slots.T

    def in_pieces(self, cells: Cells, guide: Cells) -> Cells:
        """`attention_map` and `__call__` in one, a few steps at a time. A map that is used once is not folded."""
        _, features, steps, _ = cells.shape
        steps_at_once = pieces.piece_size(steps, entries_each=self.heads * features * self.slots)

        def by_piece(rows: Float[Array, "row entry"]) -> Float[Array, "piece step_and_head row part"]:
            return rows.reshape(len(rows), steps // steps_at_once, steps_at_once * self.heads, -1).transpose(1, 2, 0, 3)

        query = self.query(guide).reshape(features, -1) / math.sqrt(self.width // self.heads)
        key = self.key_slots.T @ self.key(guide).reshape(features, -1)
        value = self.value_slots.T @ self.value(cells).reshape(features, -1)
        mixed = pieces.attend(by_piece(query), by_piece(key), by_piece(value), None)
        return self.norm(self.out(mixed.transpose(2, 0, 1, 3).reshape(cells.shape)))

    def __call__(self, cells: Cells, feature_map: FeatureMap) -> Cells:
        values = split_heads(self.value(cells), self.heads)
        mixed = _attend(feature_map, values.transpose(0, 2, 3, 1, 4), self.dtype)
        return self.norm(self.out(mixed.transpose(0, 3, 1, 2, 4).reshape(cells.shape)))


class GroupNorm(nn.Module):
    """Four groups of channels, each normalised over all the cells of a window."""

    @nn.compact
    def __call__(self, cells: Cells) -> Cells:
        width = cells.shape[-1]

        def group_mean(entries: Cells) -> Float[Array, "window 1 1 width"]:
            # Cells first, channels after: the large reduction then runs along whole rows.
            groups = entries.mean((1, 2)).reshape(-1, 4, width // 4).mean(-1)
            return jnp.repeat(groups, width // 4, axis=-1)[:, None, None]

        centred = cells - group_mean(cells)
        scale = self.param("scale", nn.initializers.ones, (width,)) / jnp.sqrt(group_mean(centred**2) + EPSILON)
        return centred * scale + self.param("bias", nn.initializers.zeros, (width,))


class Block(nn.Module):
    """One residual block of epsilon_theta: attention along time, attention across features, and a gate."""

    width: int
    heads: int
    features: int
    slots: int
    dtype: str

    def setup(self) -> None:
        self.step = Dense(self.width)
        self.time = TimeAttention(self.width, self.heads, self.dtype)
        self.feature = FeatureAttention(self.width, self.heads, self.features, self.slots, self.dtype)
        self.side, self.gate, self.out = (Dense(2 * self.width, self.dtype, he_normal) for _ in range(3))

    def attention_maps(self, guide: Cells, side: Float[Array, "feature step side"]) -> AttentionMaps:
        """Both attention maps, and the gate's share of the side information."""
        feature_map = self.feature.attention_map(guide) if self.features > 1 else None
        return AttentionMaps(self.time.attention_map(guide), feature_map, self.side(side))

    def __call__(
        self, stream: Cells, step: Float[Array, "window embedding"], maps: AttentionMaps, training: bool
    ) -> tuple[Cells, Cells]:
        """The next stream, and this block's skip."""
        cells = self.time(stream + self.step(step)[:, None, None], maps.time_map, training)
        if maps.feature_map is not None:
            cells = self.feature(cells, maps.feature_map)
        return self._gated(stream, cells, maps.side)

    def in_pieces(
        self, stream: Cells, step: Float[Array, "1 embedding"], guide: Cells, side: Side, training: bool, place: Place
    ) -> tuple[Cells, Cells]:
        """`attention_maps` and `__call__` in one, for a lone window, with no whole map."""
        cells = self.time.in_pieces(stream + self.step(step)[:, None, None], guide, training, place)
        if self.features > 1:
            cells = self.feature.in_pieces(cells, guide)
        return self._gated(stream, cells, side)

    def _gated(self, stream: Cells, cells: Cells, side: Side) -> tuple[Cells, Cells]:
        gate, signal = jnp.split(self.gate(cells) + side, 2, axis=-1)
        # The sigmoid, by way of tanh, which XLA computes faster.
        gated = (0.5 + 0.5 * jnp.tanh(0.5 * gate)) * jnp.tanh(signal)
        residual, skip = jnp.split(self.out(gated), 2, axis=-1)
        return (stream + residual) / math.sqrt(2), skip


class Head(nn.Module):
    """From the sum of the blocks' skips to the predicted noise, epsilon-hat."""

    dtype: str

    @nn.compact
    def __call__(self, skips: Cells) -> Float[Array, "window feature step"]:
        hidden = nn.relu(Dense(skips.shape[-1], self.dtype, he_normal, name="hidden")(skips))
        return Dense(1, kernel_init=nn.initializers.zeros, name="out")(hidden)[..., 0]


def _attend(
    weights: Float[Array, "*batch query key"], values: Float[Array, "*batch key part"], dtype: str
) -> Float[Array, "*batch query part"]:
    """Not an einsum, which would transpose the large map again at every diffusion step."""
    return jnp.matmul(weights.astype(dtype), values.astype(dtype), preferred_element_type=jnp.float32)
