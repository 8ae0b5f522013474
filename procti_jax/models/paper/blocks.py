"""The blocks of the paper's denoiser.

Queries and keys come from the guide, and not from the cells, so each attention is a linear map of its values that is
the same for every diffusion step and draw. A sampler makes these maps once, unless an edit has broken that. Cells are
laid out [window, feature, step, width], and are held in the compute type.
"""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float, Int

from procti_jax.models.layers import (
    EPSILON,
    Dense,
    DensePair,
    LayerNorm,
    dropout,
    dropout_seed,
    gelu,
    he_normal,
    output_projection,
    projection,
    short_product,
    split_heads,
    uniform,
)
from procti_jax.models.paper.attention import attend
from procti_jax.models.paper.encoder import Side, SideProjection

Stream = Float[Array, "window feature step width"]
ByHead = Float[Array, "window feature step head part"]
TimeMap = Float[Array, "window feature head step step"]
FeatureMap = Float[Array, "window step head feature feature"]

_FEED_FORWARD_WIDTH = 64
_NORM_GROUPS = 4


class AttentionMaps(NamedTuple):
    """What one block of epsilon_theta takes from the conditioning h, whatever the step and the draw."""

    time_map: TimeMap | None = None
    feature_map: FeatureMap | None = None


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
        self.out = output_projection(self.width, self.dtype)
        self.ff1, self.ff2 = Dense(_FEED_FORWARD_WIDTH, self.dtype), Dense(self.width, self.dtype)
        self.norm1, self.norm2 = LayerNorm(), LayerNorm()

    def mix(
        self, guide: Stream, values: Float[Array, "window feature head step value"], training: bool
    ) -> Float[Array, "window feature head step value"]:
        """Attention over the L steps, for each feature and head."""
        query = self._by_head(self.query(guide)) / math.sqrt(self.width // self.heads)
        return attend(query, self._by_head(self.key(guide)), values, dropout_seed(self) if training else None)

    def attention_map(self, guide: Stream) -> TimeMap:
        """`mix` as a matrix, which is what it makes of the identity."""
        windows, features, steps, _ = guide.shape
        identity = jnp.broadcast_to(jnp.eye(steps, dtype=self.dtype), (windows, features, self.heads, steps, steps))
        return self.mix(guide, identity, training=False)

    def __call__(self, cells: Stream, guide: Stream, time_map: TimeMap | None, training: bool) -> Stream:
        values = self._by_head(self.value(cells))
        mixed = self.mix(guide, values, training) if time_map is None else time_map @ values
        cells = self.norm1(cells + dropout(self, self.out(mixed.swapaxes(2, 3).reshape(cells.shape)), training))
        inner = dropout(self, gelu(self.ff1(cells)), training)
        return self.norm2(cells + dropout(self, self.ff2(inner), training))

    def _by_head(self, cells: Stream) -> Float[Array, "window feature head step part"]:
        return split_heads(cells, self.heads).swapaxes(2, 3)


class FeatureAttention(nn.Module):
    """Attention from each feature to slots, each of which is a learned mixture of them."""

    width: int
    heads: int
    features: int
    slots: int
    dtype: str

    def setup(self) -> None:
        self.query, self.key, self.value = (Dense(self.width, self.dtype, use_bias=False) for _ in range(3))
        self.out, self.norm = Dense(self.width, self.dtype), GroupNorm()
        initial = uniform(1 / math.sqrt(self.slots))
        self.key_slots = self.param("key_slots", initial, (self.features, self.slots))
        self.value_slots = self.param("value_slots", initial, (self.features, self.slots))

    def mix(self, guide: Stream, values: ByHead) -> ByHead:
        """Attention over the slots, for each step and head."""
        query, key = (split_heads(layer(guide), self.heads) for layer in (self.query, self.key))
        key_slots = (self.key_slots / math.sqrt(query.shape[-1])).T.astype(self.dtype)
        value_slots = self.value_slots.T.astype(self.dtype)
        if self.slots < self.features:
            key, values = (
                (slots @ part.reshape(*part.shape[:2], -1)).reshape(len(part), self.slots, *part.shape[2:])
                for slots, part in ((key_slots, key), (value_slots, values))
            )
            return _features_first(attend(_features_last(query), _features_last(key), _features_last(values), None))
        # With more slots than features, it is less work to mix the features' affinities than their keys and values.
        affinity = _features_last(query) @ _features_last(key).mT
        weights = attend(affinity.reshape(len(guide), -1, self.features), key_slots, value_slots, None)
        return _features_first(weights.reshape(affinity.shape) @ _features_last(values))

    def attention_map(self, guide: Stream) -> FeatureMap:
        """`mix` as a matrix, which is what it makes of the identity."""
        identity = jnp.eye(self.features, dtype=self.dtype)[:, None, None]
        return _features_last(
            self.mix(guide, jnp.broadcast_to(identity, (*guide.shape[:3], self.heads, self.features)))
        )

    def __call__(self, cells: Stream, guide: Stream, feature_map: FeatureMap | None) -> Stream:
        values = split_heads(self.value(cells), self.heads)
        if feature_map is None:
            mixed = self.mix(guide, values)
        else:
            mixed = _features_first(short_product(feature_map, _features_last(values)))
        return self.norm(self.out(mixed.reshape(cells.shape)))


def _features_last(cells: ByHead) -> Float[Array, "window step head feature part"]:
    return cells.transpose(0, 2, 3, 1, 4)


def _features_first(cells: Float[Array, "window step head feature part"]) -> ByHead:
    return cells.transpose(0, 3, 1, 2, 4)


class GroupNorm(nn.Module):
    """Four groups of channels, each normalised over all the cells of a window."""

    @nn.compact
    def __call__(self, cells: Stream) -> Stream:
        width, exact = cells.shape[-1], cells.astype(jnp.float32)

        def group_mean(entries: Stream) -> Float[Array, "window 1 1 width"]:
            # Cells first, channels after: the large reduction then runs along whole rows.
            groups = entries.mean((1, 2)).reshape(len(cells), _NORM_GROUPS, -1).mean(-1)
            return jnp.repeat(groups, width // _NORM_GROUPS, axis=-1)[:, None, None]

        # Both moments come from one pass over the cells.
        mean = group_mean(exact)
        variance = jnp.maximum(group_mean(exact**2) - mean**2, 0)
        scale = self.param("scale", nn.initializers.ones, (width,)) * jax.lax.rsqrt(variance + EPSILON)
        return (exact * scale + (self.param("bias", nn.initializers.zeros, (width,)) - mean * scale)).astype(
            cells.dtype
        )


class Block(nn.Module):
    """One residual block of epsilon_theta: attention along time, attention across features, and a gate."""

    width: int
    heads: int
    features: int
    slots: int
    dtype: str
    # Whether a residual connection goes round the feature attention. The published block has none.
    bypass: bool = False
    # A subclass may name its own kind of either.
    time_attention_class: ClassVar[type[TimeAttention]] = TimeAttention
    feature_attention_class: ClassVar[type[FeatureAttention]] = FeatureAttention

    def setup(self) -> None:
        self.step = Dense(self.width)
        self.time = self.time_attention_class(self.width, self.heads, self.dtype)
        self.feature = self.feature_attention_class(self.width, self.heads, self.features, self.slots, self.dtype)
        self.side = SideProjection(2 * self.width, self.dtype)
        self.gate = Dense(2 * self.width, self.dtype, he_normal)
        self.out = DensePair(2 * self.width, self.dtype, he_normal)

    def attention_maps(self, guide: Stream) -> AttentionMaps:
        """Both attention maps. A lone feature has no others to attend to."""
        feature_map = self.feature.attention_map(guide) if self.features > 1 else None
        return AttentionMaps(self.time.attention_map(guide), feature_map)

    def __call__(
        self,
        stream: Stream,
        step: Float[Array, "window embedding"],
        guide: Stream,
        side: Side,
        maps: AttentionMaps,
        training: bool,
    ) -> tuple[Stream, Stream]:
        """The next stream, and this block's skip. A map that is not given is worked out from the guide."""
        cells = self.time((stream + self.step(step)[:, None, None]).astype(self.dtype), guide, maps.time_map, training)
        if self.features > 1:
            mixed = self.feature(cells, guide, maps.feature_map)
            cells = cells + mixed if self.bypass else mixed
        halves = zip(jnp.split(self.gate(cells), 2, axis=-1), jnp.split(self.side(side), 2, axis=-1), strict=True)
        gate, signal = (own + shared for own, shared in halves)
        # The sigmoid, by way of tanh, which XLA computes faster.
        gated = ((0.5 + 0.5 * jnp.tanh(0.5 * gate)) * jnp.tanh(signal)).astype(self.dtype)
        residual, skip = self.out(gated)
        return (stream + residual) / math.sqrt(2), skip


class Head(nn.Module):
    """From the sum of the blocks' skips to the predicted noise, epsilon-hat."""

    dtype: str

    @nn.compact
    def __call__(self, skips: Stream) -> Float[Array, "window feature step"]:
        hidden = nn.relu(Dense(skips.shape[-1], self.dtype, he_normal, name="hidden")(skips))
        return Dense(1, kernel_init=nn.initializers.zeros, name="out")(hidden.astype(jnp.float32))[..., 0]
