"""The denoising network epsilon_theta, which the paper takes from FGTI (Yang et al., 2024)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Bool, Float, Int

from procti_jax.data.windows import Signal
from procti_jax.models.layers import Dense, he_normal
from procti_jax.models.paper.blocks import AttentionMaps, Block, Cells, Head, Place, Side, StepEmbedding


class Conditioning(NamedTuple):
    """All that the denoiser is conditioned on. It depends on the window alone, and not on the step or the draw."""

    # X^C, which is 0 in the hidden cells, and the keep-mask M.
    values: Signal
    visible: Bool[Array, "window step feature"]
    # The encoding of h for each cell, from which every attention layer takes its queries and keys.
    guide: Cells
    # Each cell's position in time, and its feature's embedding.
    side: Float[Array, "feature step side"]


class BlockInputs(NamedTuple):
    """What the first block reads."""

    stream: Cells
    step: Float[Array, "window embedding"]
    guide: Cells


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

    def setup(self) -> None:
        self.input = Dense(self.width, kernel_init=he_normal)
        self.step = StepEmbedding(self.step_width)
        self.block = [Block(self.width, self.heads, self.features, self.slots, self.dtype) for _ in range(self.blocks)]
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
        stream, embedding, guide = self._inputs(conditioning, noisy, step)

        def run(block: Block, stream: Cells, own: AttentionMaps | None) -> tuple[Cells, Cells]:
            return block(stream, embedding, own or block.attention_maps(guide, conditioning.side), training)

        skips = jnp.zeros_like(stream)
        for index, block in enumerate(self.block):
            stream, skip = (nn.remat(run) if self.remat else run)(block, stream, maps[index] if maps else None)
            skips += skip
        return self._noise(skips)

    def attention_maps(self, conditioning: Conditioning) -> list[AttentionMaps]:
        """Every block's attention maps, which serve all steps and all draws."""
        return [block.attention_maps(conditioning.guide, conditioning.side) for block in self.block]

    def begin(
        self, conditioning: Conditioning, noisy: Signal, step: Int[Array, " window"]
    ) -> tuple[list[Side], BlockInputs]:
        """The first half of `__call__`: what a batch's windows share, and what each has of its own."""
        return [block.side(conditioning.side) for block in self.block], self._inputs(conditioning, noisy, step)

    def finish(self, sides: list[Side], window: BlockInputs, training: bool, place: Place) -> Signal:
        """The second half of `__call__`, for one window and in pieces that stay in a CPU's cache."""
        stream = window.stream
        skips = jnp.zeros_like(stream)
        for block, side in zip(self.block, sides, strict=True):
            stream, skip = block.in_pieces(stream, window.step, window.guide, side, training, place)
            skips += skip
        return self._noise(skips)

    def _inputs(self, conditioning: Conditioning, noisy: Signal, step: Int[Array, " window"]) -> BlockInputs:
        cells = jnp.stack([conditioning.values, jnp.where(conditioning.visible, 0, noisy)], axis=-1)
        return BlockInputs(nn.relu(self.input(cells.swapaxes(1, 2))), self.step(step), conditioning.guide)

    def _noise(self, skips: Cells) -> Signal:
        return self.head(skips / math.sqrt(self.blocks)).swapaxes(1, 2)
