"""The paper's two algorithms, training and imputation, as pure functions of a network and its variables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from procti_jax.data import masks
from procti_jax.data.windows import Signal, Windows
from procti_jax.errors import ProctiError
from procti_jax.models.layers import initial_variables
from procti_jax.models.paper import batching
from procti_jax.models.paper.baseline import Statistics, range_of
from procti_jax.models.paper.losses import losses
from procti_jax.models.paper.network import Context, ProCTI
from procti_jax.models.paper.reuse import maps_are_exact
from procti_jax.models.recipe import Variables
from procti_jax.runtime import sharding

DRAWS = 20


def init(model: ProCTI, key: PRNGKeyArray, windows: Windows) -> Variables:
    """The `model`'s initial "params" and "batch_stats", drawn from `key`, for `windows` of this shape.

    With a `baseline` or the guide `cells`, the line's errors are measured on the windows, so give it a few hundred.
    """
    one = windows.take(slice(1))
    # The weights are drawn by small operations, each of which an accelerator would be slow to compile.
    with sharding.on_host():
        variables = initial_variables(model, key, one, one.values, jax.ShapeDtypeStruct((1,), jnp.int32))
        if "baseline" in variables.get("constants", {}):
            variables["constants"] |= {"baseline": jax.jit(Statistics.fit)(windows)._asdict()}
        if "range" in variables.get("constants", {}):
            variables["constants"] |= {"range": jax.jit(range_of)(windows)}
    # PyTorch's encoder starts its layers as copies of one.
    encoder = variables["params"].get("encoder", {})
    encoder |= {name: encoder["layer0"] for name in encoder if name.startswith("layer")}
    return jax.device_put(jax.device_get(variables), may_alias=False)


def loss(
    model: ProCTI,
    variables: Variables,
    key: PRNGKeyArray,
    windows: Windows,
    *,
    rate: float = masks.TRAINING_RATE,
    training: bool = True,
    mask: Callable[[PRNGKeyArray, masks.Shape], masks.Mask] | None = None,
) -> tuple[Float[Array, ""], Variables]:
    """One round of Algorithm 1.

    Args:
        model, variables: The network, and its collections as `init` gives them.
        key: Draws the mask M, the step t, the noise and the dropout.
        windows: A batch, in z-units.
        rate: The share of cells that M hides.
        training: Whether dropout is on, and BatchNorm uses and updates the batch's statistics.
        mask: Draws M from a key and a shape, in place of the paper's Markov chain and its `rate`.

    Returns:
        L_diff, the noise's mean squared error over the hidden cells; and {"batch_stats": ...}, for `variables`. With
        the guide `cells`, the first is the estimate's absolute error, plus a little of the scale's loss and of L_diff.
    """
    found = losses(model, variables, key, windows, training, mask or partial(masks.markov, rate=rate))
    return found.objective, found.updated


def condition(model: ProCTI, variables: Variables, windows: Windows) -> Context:
    """Lines 1 to 3 of Algorithm 2."""
    return model.bind(variables).condition(windows)


def reverse_process(
    model: ProCTI,
    variables: Variables,
    context: Context,
    noise: Callable[[Array, Array], Signal],
    draws: int,
    steps: int | None,
) -> Float[Array, "draw window step feature"]:
    """Lines 4 to 8 of Algorithm 2, once for each draw. `noise(draw, i)` is the i-th noise of that draw."""
    maps = model.bind(variables).attention_maps(context) if maps_are_exact(model, variables, context) else None

    def denoiser(noisy: Signal, step: Array) -> Any:
        return model.apply(variables, context, noisy, step, maps, method="denoise")

    def draw(number: Array) -> Signal:
        return model.draw(denoiser, partial(noise, number), steps)

    return context.restored(batching.map_over_draws(draw, draws, context.conditioning.guide))


@partial(jax.jit, static_argnums=0, static_argnames=("draws", "steps"))
def sample(
    model: ProCTI,
    variables: Variables,
    key: PRNGKeyArray,
    windows: Windows,
    *,
    draws: int = DRAWS,
    steps: int | None = None,
) -> Float[Array, "draw window step feature"]:
    """Algorithm 2. The paper's estimate is the median of the draws.

    Args:
        model, variables: The network, and its trained collections.
        key: Draws the noise.
        windows: A batch with gaps, in z-units.
        draws: How many times each window is completed.
        steps: How many of the schedule's noise levels are visited; by default, all.

    Returns:
        Complete windows, which keep every visible value.
    """

    def noise(draw: Array, index: Array) -> Signal:
        return jax.random.normal(jax.random.fold_in(jax.random.fold_in(key, draw), index), windows.values.shape)

    samples = reverse_process(model, variables, condition(model, variables, windows), noise, draws, steps)
    return jnp.where(windows.visible, windows.values, samples)


@partial(jax.jit, static_argnums=0)
def estimate(model: ProCTI, variables: Variables, windows: Windows) -> Signal:
    """The guide's own estimate, which needs no sampling. Only the guide `cells` has one.

    Args:
        model, variables: The network, and its trained collections.
        windows: A batch with gaps, in z-units.

    Returns:
        Complete windows, which keep every visible value.
    """
    if model.guide != "cells":
        raise ProctiError("The paper's guide makes no estimate of its own. Take the median of nn.sample's draws.")
    start: Any = condition(model, variables, windows).start
    return jnp.where(windows.visible, windows.values, start.centre)
