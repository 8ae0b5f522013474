"""The denoising network epsilon_theta, which the paper takes from FGTI (Yang et al., 2024)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Bool, Float, Int

from procti_jax.data.windows import Signal
from procti_jax.models.layers import NarrowDense, he_normal
from procti_jax.models.paper.blocks import AttentionMaps, Block, Head, StepEmbedding, Stream
from procti_jax.models.paper.encoder import Side


class Conditioning(NamedTuple):
    """All that the denoiser is conditioned on. It depends on the window alone, and not on the step or the draw."""

    # X^C, which is 0 in the hidden cells, and the keep-mask M.
    values: Signal
    visible: Bool[Array, "window step feature"]
    # The encoding of h for each cell, from which every attention layer takes its queries and keys.
    guide: Stream
    # Each cell's position in time, and its feature's embedding.
    side: Side
    # More inputs for each cell, which the paper does not have.
    hints: Float[Array, "window step feature hint"] | None = None


class Denoiser(nn.Module):
    """epsilon_theta(x_t, t | X^C, h): the noise in x_t, from blocks that attend along time and across features.

    `features` is K. `slots` is the number of mixtures of the features that the feature attention attends to.
    """

    features: int
    width: int = 128
    blocks: int = 4
    heads: int = 8
    slots: int = 128
    step_width: int = 128
    dtype: str = "float32"
    # Whether each block is computed again in the backward pass, to save memory.
    remat: bool = False
    bypass: bool = False
    block_class: type[Block] = Block

    def setup(self) -> None:
        self.input = NarrowDense(self.width, kernel_init=he_normal)
        self.step = StepEmbedding(self.step_width)
        sizes = self.width, self.heads, self.features, self.slots
        self.block = [self.block_class(*sizes, self.dtype, self.bypass) for _ in range(self.blocks)]
        self.head = Head(self.dtype)

    def __call__(
        self,
        conditioning: Conditioning,
        noisy: Signal,
        step: Int[Array, " window"],
        maps: list[AttentionMaps] | None = None,
        training: bool = False,
    ) -> Signal:
        """`noisy` is x_t, and `step` is t - 1. A sampler passes the result of `attention_maps` as `maps`."""
        cells = jnp.stack([conditioning.values, jnp.where(conditioning.visible, 0, noisy)], axis=-1)
        if conditioning.hints is not None:
            cells = jnp.concatenate([cells, conditioning.hints], axis=-1)
        stream, embedding = nn.relu(self.input(cells.swapaxes(1, 2))).astype(self.dtype), self.step(step)
        guide = conditioning.guide.astype(self.dtype)

        def run(block: Block, stream: Stream, own: AttentionMaps) -> tuple[Stream, Stream]:
            return block(stream, embedding, guide, conditioning.side, own, training)

        skips = jnp.zeros_like(stream)
        for block, own in zip(self.block, maps or [AttentionMaps()] * self.blocks, strict=True):
            # Within `remat`, the same key would draw other weights.
            stream, skip = (nn.remat(run) if self.remat and not self.is_initializing() else run)(block, stream, own)
            skips += skip
        return self.head(skips / math.sqrt(self.blocks)).swapaxes(1, 2)

    def attention_maps(self, conditioning: Conditioning) -> list[AttentionMaps]:
        """Every block's attention maps, which serve all steps and all draws."""
        return [block.attention_maps(conditioning.guide.astype(self.dtype)) for block in self.block]
