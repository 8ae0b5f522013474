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


def sample(denoiser: Denoiser, noise: Callable[[Array], Signal], steps: int = STEPS) -> Signal:
    """Lines 4 to 8 of Algorithm 2, as one scan. `noise(0)` is x_T, and `noise(i)` is added after the i-th step.

    With fewer than 50 `steps`, it visits evenly spaced noise levels, and each step spans those between.
    """
    levels = np.round(np.linspace(0, STEPS - 1, steps)).astype(np.int32)
    share = SIGNAL_SHARE[levels]
    previous_share = np.append(1.0, share[:-1])
    beta = 1 - share / previous_share
    # The posterior's deviation, which is zero at the last step.
    deviation = np.sqrt(beta * (1 - previous_share) / (1 - share))
    table = jnp.asarray(np.stack([beta / np.sqrt(1 - share), 1 / np.sqrt(1 - beta), deviation], 1), jnp.float32)

    def reverse(noisy: Signal, index: Array) -> tuple[Signal, None]:
        noise_weight, growth, spread = table[index]
        predicted = denoiser(noisy, jnp.full(noisy.shape[:1], jnp.asarray(levels)[index]))
        return growth * (noisy - noise_weight * predicted) + spread * noise(steps - index), None

    return jax.lax.scan(reverse, noise(jnp.int32(0)), jnp.arange(steps)[::-1])[0]
