"""The mixer: one small network, the same for every cell of every table, that weighs the evidence on a gap."""

import chex
from flax import linen as nn
from jaxtyping import Array, Float

from procti_jax.model.layers import uniform
from procti_jax.model.mixer.arithmetic import BLOCKS, OTHER_OUTPUTS, PROTOTYPES, Verdict, weigh

_KEY_WIDTH = 32


class Mixer(nn.Module):
    width: int = 160

    @nn.compact
    def __call__(self, moves: Float[Array, "cell move"], cues: Float[Array, "cell cue"]) -> Verdict:
        chex.assert_rank([moves, cues], 2)
        width, outputs = self.width, OTHER_OUTPUTS + moves.shape[-1]
        drawn = {"input": (moves.shape[-1] + cues.shape[-1], width), "query": (width, _KEY_WIDTH)}
        drawn |= {f"{layer}{block}": (width, width) for block in range(BLOCKS) for layer in ("expand", "contract")}
        # So the untrained mixer leaves the reference as it is.
        silent = {"output": (width, outputs), "output_bias": (outputs,), "gains": (PROTOTYPES, width)}
        silent |= {f"{layer}_bias": (width,) for layer in ("input", *(f"expand{block}" for block in range(BLOCKS)))}

        weights = {name: self.param(name, uniform(shape[0] ** -0.5), shape) for name, shape in drawn.items()}
        weights |= {name: self.param(name, nn.initializers.zeros, shape) for name, shape in silent.items()}
        weights["keys"] = self.param("keys", uniform(1.0), (PROTOTYPES, _KEY_WIDTH))
        return weigh(weights, moves, cues)
