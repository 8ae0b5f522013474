"""The paper's denoising diffusion: 50 steps, predicting the noise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from procti_jax.data.windows import Signal

STEPS = 50
BETA = np.linspace(1e-4**0.5, 0.2**0.5, STEPS) ** 2
# alpha-bar: the share of the signal's variance left after each step.
SIGNAL_SHARE = np.cumprod(1 - BETA)

# From noisy values and each window's diffusion step to the predicted noise.
Denoiser = Callable[[Signal, Int[Array, " window"]], Signal]


def corrupt(key: PRNGKeyArray, clean: Signal) -> tuple[Signal, Int[Array, " window"], Signal]:
    """Lines 7 and 8 of Algorithm 1: x_t, each window's step t - 1, and the noise epsilon that was added."""
    step_key, noise_key = jax.random.split(key)
    step = jax.random.randint(step_key, clean.shape[:1], 0, STEPS)
    noise = jax.random.normal(noise_key, clean.shape)
    share = jnp.asarray(SIGNAL_SHARE, jnp.float32)[step, None, None]
    return jnp.sqrt(share) * clean + jnp.sqrt(1 - share) * noise, step, noise


def sample(denoiser: Denoiser, noise: Callable[[Array], Signal]) -> Signal:
    """Lines 4 to 8 of Algorithm 2, as one scan. `noise(0)` is x_T, and `noise(i)` is added after the i-th step."""
    previous_share = np.append(1.0, SIGNAL_SHARE[:-1])
    # The posterior's deviation, which is zero at the last step.
    deviation = np.sqrt(BETA * (1 - previous_share) / (1 - SIGNAL_SHARE))
    table = jnp.asarray(np.stack([BETA / np.sqrt(1 - SIGNAL_SHARE), 1 / np.sqrt(1 - BETA), deviation], 1), jnp.float32)

    def reverse(noisy: Signal, step: Array) -> tuple[Signal, None]:
        noise_weight, growth, spread = table[step]
        predicted = denoiser(noisy, jnp.full(noisy.shape[:1], step))
        return growth * (noisy - noise_weight * predicted) + spread * noise(STEPS - step), None

    return jax.lax.scan(reverse, noise(jnp.int32(0)), jnp.arange(STEPS)[::-1])[0]
