"""The paper's modules."""

import jax
import numpy as np
import pytest

from procti_jax import make_config, nn
from procti_jax.models.paper import diffusion
from procti_jax.models.registry import make_recipe


def test_the_modules_defaults_are_the_papers():
    assert nn.ProCTI(features=5) == make_recipe(make_config("paper"), 5).network


@pytest.mark.parametrize("steps", [2, 10, 50])
def test_with_a_perfect_denoiser_any_number_of_steps_reaches_the_signal(steps):
    clean = np.arange(6.0).reshape(1, 3, 2)

    def denoiser(noisy, step):
        share = jax.numpy.asarray(diffusion.SIGNAL_SHARE)[step]
        return (noisy - share**0.5 * clean) / (1 - share) ** 0.5

    drawn = diffusion.sample(denoiser, lambda index: jax.random.normal(jax.random.key(index), clean.shape), steps)
    np.testing.assert_allclose(drawn, clean, atol=1e-3)
