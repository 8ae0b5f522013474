"""The mixer's network as a Flax module. It is the same for every cell of every table."""

from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from procti_jax.filler.methods.mixer.features import ADJUSTMENTS, DESCRIPTORS
from procti_jax.filler.methods.mixer.forward import (
    BLOCKS,
    OUTPUTS_BEFORE_ADJUSTMENTS,
    PROTOTYPES,
    Output,
    Weights,
    forward,
)
from procti_jax.models.layers import uniform
from procti_jax.runtime import atomic

_KEY_WIDTH = 32


class MixerNetwork(nn.Module):
    """Declares the weights that `forward` reads."""

    width: int = 160

    @nn.compact
    def __call__(
        self, adjustments: Float[Array, "cell adjustment"], descriptors: Float[Array, "cell descriptor"]
    ) -> Output:
        chex.assert_rank([adjustments, descriptors], 2)
        width = self.width
        inputs = adjustments.shape[-1] + descriptors.shape[-1]
        outputs = OUTPUTS_BEFORE_ADJUSTMENTS + adjustments.shape[-1]
        random = {"input": (inputs, width), "query": (width, _KEY_WIDTH)}
        random |= {f"{layer}{block}": (width, width) for block in range(BLOCKS) for layer in ("expand", "contract")}
        # With its last layer at zero, the untrained network leaves the reference as it is.
        zero = {"output": (width, outputs), "output_bias": (outputs,), "gains": (PROTOTYPES, width)}
        zero |= {"input_bias": (width,)} | {f"expand{block}_bias": (width,) for block in range(BLOCKS)}

        weights = {name: self.param(name, uniform(shape[0] ** (-1 / 2)), shape) for name, shape in random.items()}
        weights |= {name: self.param(name, nn.initializers.zeros, shape) for name, shape in zero.items()}
        weights["keys"] = self.param("keys", uniform(1), (PROTOTYPES, _KEY_WIDTH))
        return forward(weights, adjustments, descriptors)


def initial_weights(seed: int) -> Weights:
    """The weights of an untrained network."""
    inputs = [jnp.zeros((1, width)) for width in (ADJUSTMENTS, DESCRIPTORS)]
    return jax.device_get(MixerNetwork().init(jax.random.key(seed), *inputs)["params"])


def write(weights: Weights, path: Path) -> None:
    """Write weights to an .npz file, in half precision."""
    with atomic.replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **{name: np.asarray(array, np.float16) for name, array in weights.items()})  # type: ignore[arg-type]
