"""Products that must stay exact where a TPU would round them."""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.paper.precision import as_on_a_tpu
from procti_jax.models.fast.regression import CrossRegression
from procti_jax.models.prototypes import PrototypeModule


def test_the_linear_regression_survives_a_tpus_rounding():
    generator = np.random.default_rng(0)
    prices = jnp.asarray(
        6 + generator.standard_normal((1, 16, 1)) + 0.01 * generator.standard_normal((1, 16, 3)), jnp.float32
    )
    inputs = prices, jnp.zeros((1, 16, 2)), jnp.asarray(1.5 * np.eye(3) - 0.5, jnp.float32)
    regression = CrossRegression("float32")
    variables = jax.jit(regression.init)(jax.random.key(0), *inputs)
    with as_on_a_tpu():
        guess = regression.apply(variables, *inputs)
    with as_on_a_tpu(even_exact=True):
        rounded = regression.apply(variables, *inputs)
    exact = (prices.sum(axis=-1, keepdims=True) - prices) / 2
    assert np.abs(guess - exact).max() < 1e-5 < 3e-3 < np.abs(rounded - exact).max()


def test_rounding_one_file_leaves_the_others_exact():
    summary, bank = np.random.default_rng(0).standard_normal((3, 9), "f"), PrototypeModule(4, 4, 8, 2)
    variables = jax.jit(bank.init)(jax.random.key(0), summary)
    exact, errors = jax.jit(bank.apply)(variables, summary)[1], []
    for only in ("prototypes.py", "inputs.py"):
        with as_on_a_tpu(only):
            errors.append(np.abs(bank.apply(variables, summary)[1] - exact).max())
    assert errors[1] < 1e-5 < 1e-4 < errors[0]
