"""Flow matching: straight paths from noise (time 0) to data (time 1)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from procti_jax.data.windows import Signal

STEPS = 8

Velocity = Callable[[Signal, Float[Array, " window"]], Signal]


def corrupt(key: PRNGKeyArray, clean: Signal) -> tuple[Signal, Float[Array, " window"], Signal]:
    """A training example: a point on the path, each window's time, and the velocity to predict."""
    time_key, noise_key = jax.random.split(key)
    time = jax.random.uniform(time_key, clean.shape[:1])
    noise = jax.random.normal(noise_key, clean.shape)
    return noise + time[:, None, None] * (clean - noise), time, clean - noise


def sample(velocity: Velocity, noise: Signal, steps: int = STEPS) -> Signal:
    """Euler's method, as one scan."""

    def advance(point: Signal, time: Array) -> tuple[Signal, None]:
        return point + velocity(point, jnp.full(point.shape[:1], time)) / steps, None

    return jax.lax.scan(advance, noise, jnp.arange(steps) / steps)[0]
