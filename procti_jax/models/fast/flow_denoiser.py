"""The `fast` denoiser: a small network that draws what the conditioner's centre leaves unexplained."""

import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from procti_jax.data.windows import Signal
from procti_jax.models.fast.convolution import ConvolutionBlock, StepTokens, normalise, zero_initialised
from procti_jax.models.interpolation import Mask, shift
from procti_jax.models.layers import Dense

_WIDTH = 32
_DILATIONS = (2, 6)


class FlowDenoiser(nn.Module):
    """Predicts the velocity of the flow from noise to the standardised residuals."""

    features: int
    dtype: str

    def setup(self) -> None:
        self.guide, self.input = Dense(_WIDTH, self.dtype), Dense(_WIDTH, self.dtype)
        self.time, self.modulations = Dense(16), Dense(2 * len(_DILATIONS) * _WIDTH)
        self.block = [ConvolutionBlock(dilation, self.dtype) for dilation in _DILATIONS]
        self.out = zero_initialised(self.features, self.dtype)
        self.direct = zero_initialised(3 * self.features)

    def prepare(self, tokens: StepTokens, drawn: Mask) -> StepTokens:
        """The conditioner's part of the input, which no step or draw changes."""
        return self.guide(jnp.concatenate([normalise(tokens), drawn], axis=-1))

    def __call__(self, guide: StepTokens, drawn: Mask, point: Signal, time: Float[Array, " window"]) -> Signal:
        point = jnp.where(drawn, point, 0)
        context = nn.relu(self.time(jnp.cos(np.pi * np.arange(6) * time[:, None])))
        tokens = guide + self.input(point)
        modulations = jnp.split(self.modulations(context)[:, None], len(self.block), axis=-1)
        for block, modulation in zip(self.block, modulations, strict=True):
            tokens = block(tokens, modulation)
        # With more features than channels, each cell's own noise and its neighbours' need a way round.
        own, near, far = jnp.split(self.direct(context)[:, None], 3, axis=-1)
        around = near * (shift(point, 1) + shift(point, -1)) + far * (shift(point, 2) + shift(point, -2))
        return self.out(tokens) + own * point + around

    def velocity(self, tokens: StepTokens, drawn: Mask, point: Signal, time: Float[Array, " window"]) -> Signal:
        """`prepare` and `__call__` in one."""
        return self(self.prepare(tokens, drawn), drawn, point, time)
