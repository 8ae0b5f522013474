"""The paper's two algorithms, training and imputation, as pure functions of a network and its variables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from procti_jax.data import masks
from procti_jax.data.windows import Signal, Windows
from procti_jax.models.paper import batching
from procti_jax.models.paper.baseline import Statistics
from procti_jax.models.paper.blocks import AttentionMaps
from procti_jax.models.paper.network import Context, ProCTI
from procti_jax.models.recipe import Variables, shapes_of

TRAINING_RATE = 0.15
DRAWS = 20


def init(model: ProCTI, key: PRNGKeyArray, windows: Windows) -> Variables:
    """The `model`'s initial "params" and "batch_stats", drawn from `key`, for `windows` of this shape.

    A model with a `baseline` also measures that on the windows, so give it a few hundred.
    """
    one = shapes_of(windows.take(slice(1)))
    variables = dict(model.lazy_init(key, one, one.values, jax.ShapeDtypeStruct((1,), jnp.int32)))
    # PyTorch's encoder starts its layers as copies of one.
    encoder = variables["params"].get("encoder", {})
    encoder |= {name: jax.tree.map(jnp.copy, encoder["layer0"]) for name in encoder if name.startswith("layer")}
    if model.baseline:
        variables["constants"] |= {"baseline": jax.jit(Statistics.fit)(windows)._asdict()}
    return variables


def loss(
    model: ProCTI,
    variables: Variables,
    key: PRNGKeyArray,
    windows: Windows,
    *,
    rate: float = TRAINING_RATE,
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
        L_diff, the noise's mean squared error over the hidden cells; and {"batch_stats": ...}, for `variables`.
    """
    mask_key, noise_key, dropout_key = jax.random.split(key, 3)
    keep = (mask or partial(masks.markov, rate=rate))(mask_key, windows.values.shape)
    shown, targets = windows.hide(keep), jnp.asarray(windows.targets(keep))
    encoder_key, denoiser_key = jax.random.split(dropout_key)
    context, updated = model.apply(
        variables, shown, training, method="condition", rngs={"dropout": encoder_key}, mutable=["batch_stats"]
    )
    clean = jnp.where(windows.visible, context.diffused(windows.values), 0)
    noisy, step, noise = model.schedule.corrupt(noise_key, clean)

    def error_of_window(shared: Any, window: Any) -> Array:
        variables, side = shared
        context, noisy, step, noise, targets, key = jax.tree.map(lambda part: part[None], window)
        inputs = context.with_side(side), noisy, step, None, training
        predicted: Any = model.apply(variables, *inputs, method="denoise", rngs={"dropout": key[0]})
        return jnp.sum(model.error(predicted, noise), where=targets)

    by_window = context.with_side(()), noisy, step, noise, targets, jax.random.split(denoiser_key, len(step))
    error = batching.sum_over_windows(error_of_window, (variables, context.conditioning.side), by_window)
    return error / jnp.maximum(targets.sum(), 1), dict(updated)


def condition(model: ProCTI, variables: Variables, windows: Windows) -> tuple[Context, list[AttentionMaps]]:
    """Lines 1 to 3 of Algorithm 2, with the attention maps that follow from them."""
    bound = model.bind(variables)
    context = bound.condition(windows)
    return context, bound.attention_maps(context)


def reverse_process(
    model: ProCTI,
    variables: Variables,
    conditioned: tuple[Context, list[AttentionMaps]],
    noise: Callable[[Array, Array], Signal],
    draws: int,
    steps: int | None,
) -> Float[Array, "draw window step feature"]:
    """Lines 4 to 8 of Algorithm 2, once for each draw. `noise(draw, i)` is the i-th noise of that draw."""
    context, maps = conditioned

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
