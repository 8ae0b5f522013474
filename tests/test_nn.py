"""The paper's modules, as docs/extending.md uses them."""

import re

import jax
import numpy as np
import pytest
from builders import ROOT

from procti_jax import make_config, nn
from procti_jax.models.paper import diffusion
from procti_jax.models.registry import make_recipe


def test_the_manuals_training_loop_learns_to_fill():
    page = (ROOT / "docs" / "extending.md").read_text().replace("STEPS = 600", "STEPS = 150")
    names = {"__name__": __name__}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
    truth, hidden = names["values"][:8], np.isnan(names["gappy"])
    assert np.abs(names["filled"] - truth)[hidden].mean() < 0.7 * np.abs(truth)[hidden].mean()
    np.testing.assert_allclose(names["filled"][~hidden], truth[~hidden], atol=1e-6)
    changed = names["WithoutHighFrequencies"](features=1, alpha=0.0, variant="C")
    ones = np.ones((1, 2, 1))
    refined = changed.apply({}, ones, ones, ones[0, :1], method="refine")
    assert refined.tolist() == [[[0, 1], [0, 1]]]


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
