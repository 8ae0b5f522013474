"""A regression of each feature on the other features and the clock."""

import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from procti_jax.data.windows import Signal
from procti_jax.models.interpolation import shift
from procti_jax.models.layers import EXACT, matmul


class CrossRegression(nn.Module):
    """A tiny network per feature, all in one product, on top of a fixed linear regression.

    No network sees its own feature, so its error at the visible cells says how it errs in the gaps.
    """

    dtype: str

    @nn.compact
    def __call__(
        self, filled: Signal, clock: Float[Array, "window step clock"], precision: Float[Array, "feature feature"]
    ) -> Signal:
        features = filled.shape[-1]
        hidden = int(np.clip(256 // features, 4, 16))
        others = 1 - np.eye(features, dtype=np.float32)
        linear = jnp.matmul(filled, -precision * others / jnp.diag(precision), precision=EXACT)

        # Bounded, so that levels far outside the training range are left to the linear part.
        level = filled / jnp.sqrt(1 + filled**2 / 9)
        change = jnp.tanh(3 * (shift(filled, -1) - shift(filled, 1))).at[:, np.array([0, -1])].set(0)
        inputs = jnp.concatenate([level, change, clock], axis=-1)
        allowed = np.concatenate([others, others, np.ones((clock.shape[-1], features), np.float32)])
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (len(allowed), hidden * features))
        bias = self.param("bias", nn.initializers.normal(0.5), (hidden * features,))
        readout = self.param("readout", nn.initializers.zeros, (hidden * features,))
        units = nn.relu(matmul(inputs, kernel * jnp.tile(allowed, hidden), self.dtype) + bias)
        gather = readout[:, None] * jnp.tile(1 - others, (hidden, 1))
        return linear + matmul(units, gather, self.dtype)
