"""ProCTI's Flax modules, with its loss and its sampler, for training loops and models of your own.

docs/tutorials/changing-the-model.md has a whole training loop.
"""

from procti_jax.data.windows import Windows
from procti_jax.models.paper.algorithms import estimate, init, loss, sample
from procti_jax.models.paper.blocks import Block, FeatureAttention, TimeAttention
from procti_jax.models.paper.denoiser import Conditioning, Denoiser
from procti_jax.models.paper.diffusion import Schedule
from procti_jax.models.paper.network import ProCTI
from procti_jax.models.prototypes import PrototypeCrossAttention, TokenProjection

__all__ = [
    "Block",
    "Conditioning",
    "Denoiser",
    "FeatureAttention",
    "ProCTI",
    "PrototypeCrossAttention",
    "Schedule",
    "TimeAttention",
    "TokenProjection",
    "Windows",
    "estimate",
    "init",
    "loss",
    "sample",
]
