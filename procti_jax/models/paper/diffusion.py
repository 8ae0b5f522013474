"""The paper's denoising diffusion, which predicts the noise. It can also predict the velocity."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from procti_jax.data.windows import Signal
from procti_jax.errors import ProctiError

# From noisy values and each window's diffusion step to the schedule's target.
Denoise = Callable[[Signal, Int[Array, " window"]], Signal]

_PAPER_STEPS, _FIRST_BETA, _LAST_BETA = 50, 1e-4, 0.2
# Both are from Nichol and Dhariwal (2021), as is the scaling of beta to the number of steps.
_COSINE_OFFSET, _LARGEST_BETA = 0.008, 0.999


@dataclass(frozen=True)
class Schedule:
    """How much noise each of `steps` steps adds. `kind` is quadratic (the paper's), linear or cosine.

    The network's `target` is the noise, as in the paper, or the velocity of Salimans and Ho (2022).
    """

    steps: int = _PAPER_STEPS
    kind: str = "quadratic"
    target: str = "noise"

    @property
    def beta(self) -> Float[np.ndarray, " level"]:
        """The variance of each step's noise. It is scaled so that any number of steps adds about as much in all."""
        if self.kind == "cosine":
            angle = (np.linspace(0, 1, self.steps + 1) + _COSINE_OFFSET) / (1 + _COSINE_OFFSET) * np.pi / 2
            beta = 1 - (np.cos(angle[1:]) / np.cos(angle[:-1])) ** 2
        elif power := {"linear": 1, "quadratic": 2}.get(self.kind):
            grid = np.linspace(_FIRST_BETA ** (1 / power), _LAST_BETA ** (1 / power), self.steps)
            beta = grid**power * _PAPER_STEPS / self.steps
        else:
            raise ProctiError(f"There is no noise schedule {self.kind!r}. Choose quadratic, linear or cosine.")
        return np.minimum(beta, _LARGEST_BETA)

    @property
    def signal_share(self) -> Float[np.ndarray, " level"]:
        """alpha-bar: the share of the signal's variance left after each step."""
        return np.cumprod(1 - self.beta)

    def corrupt(self, key: PRNGKeyArray, clean: Signal) -> tuple[Signal, Int[Array, " window"], Signal]:
        """Lines 7 and 8 of Algorithm 1: x_t, each window's step t - 1, and the target, which there is epsilon."""
        step_key, noise_key = jax.random.split(key)
        step = jax.random.randint(step_key, clean.shape[:1], 0, self.steps)
        noise = jax.random.normal(noise_key, clean.shape)
        share = jnp.asarray(self.signal_share, jnp.float32)[step, None, None]
        target = jnp.sqrt(share) * noise - jnp.sqrt(1 - share) * clean if self.target == "velocity" else noise
        return jnp.sqrt(share) * clean + jnp.sqrt(1 - share) * noise, step, target

    def sample(self, denoiser: Denoise, noise: Callable[[Array], Signal], steps: int | None = None) -> Signal:
        """Lines 4 to 8 of Algorithm 2, as one scan. `noise(0)` is x_T, and `noise(i)` is added after the i-th step.

        With fewer `steps` than the schedule's, it visits evenly spaced noise levels, and each step spans those between.
        """
        count = min(steps or self.steps, self.steps)
        levels = np.round(np.linspace(0 if count > 1 else self.steps - 1, self.steps - 1, count)).astype(np.int32)
        share = self.signal_share[levels]
        previous_share = np.append(1.0, share[:-1])
        beta = 1 - share / previous_share
        # The posterior's deviation, which is zero at the last step.
        deviation = np.sqrt(beta * (1 - previous_share) / (1 - share))
        table = jnp.asarray(np.stack([beta / np.sqrt(1 - share), 1 / np.sqrt(1 - beta), deviation], 1), jnp.float32)

        def reverse(noisy: Signal, index: Array) -> tuple[Signal, None]:
            noise_weight, growth, spread = table[index]
            predicted = denoiser(noisy, jnp.full(noisy.shape[:1], jnp.asarray(levels)[index]))
            if self.target == "velocity":
                signal = jnp.asarray(share, jnp.float32)[index]
                predicted = jnp.sqrt(signal) * predicted + jnp.sqrt(1 - signal) * noisy
            return growth * (noisy - noise_weight * predicted) + spread * noise(count - index), None

        return jax.lax.scan(reverse, noise(jnp.int32(0)), jnp.arange(count)[::-1])[0]
