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
from procti_jax.models.paper import batching
from procti_jax.models.paper.baseline import Statistics
from procti_jax.models.paper.blocks import AttentionMaps
from procti_jax.models.paper.network import Context, ProCTI
from procti_jax.models.recipe import Loss, Variables, shapes_of
from procti_jax.runtime import sharding

DRAWS = 20
# Beside the error of the estimate, in z-units.
_SCALE_WEIGHT, _DENOISER_WEIGHT = 0.05, 0.1


def init(model: ProCTI, key: PRNGKeyArray, windows: Windows) -> Variables:
    """The `model`'s initial "params" and "batch_stats", drawn from `key`, for `windows` of this shape.

    A model with a `baseline` or the guide `cells` also measures the line's errors on the windows, so give it a few hundred.
    """
    one = shapes_of(windows.take(slice(1)))
    # The weights are made by hundreds of small operations, each of which an accelerator would be slow to compile.
    with sharding.on_host():
        variables = dict(model.lazy_init(key, one, one.values, jax.ShapeDtypeStruct((1,), jnp.int32)))
        if "baseline" in variables.get("constants", {}):
            variables["constants"] |= {"baseline": jax.jit(Statistics.fit)(windows)._asdict()}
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


def losses(
    model: ProCTI,
    variables: Variables,
    key: PRNGKeyArray,
    windows: Windows,
    training: bool,
    mask: Callable[[PRNGKeyArray, masks.Shape], masks.Mask],
    denoised_share: float = 1.0,
) -> Loss:
    """As `loss`, with the score to report. Under the guide `cells`, the denoiser trains on a share of the keys only."""
    mask_key, noise_key, dropout_key = jax.random.split(key, 3)
    keep = mask(mask_key, windows.values.shape)
    if model.guide == "cells":
        term, updated = partial(_window_by_cells, model, training, denoised_share), {}
        shared, by_window = (variables, jax.random.uniform(noise_key)), (windows, keep)
    else:
        encoder_key, dropout_key = jax.random.split(dropout_key)
        # BatchNorm needs the windows side by side.
        inputs, rngs = (windows.hide(keep), training), {"dropout": encoder_key}
        context, updated = model.apply(variables, *inputs, method="condition", rngs=rngs, mutable=["batch_stats"])
        corrupted = model.schedule.corrupt(noise_key, jnp.where(windows.visible, context.diffused(windows.values), 0))
        term, shared = partial(_window_by_steps, model, training), (variables, context.conditioning.side)
        by_window = context.with_side(()), corrupted, windows.targets(keep)
    sums = batching.sum_over_windows(term, shared, (by_window, jax.random.split(dropout_key, len(keep))))
    objective, score = (total / jnp.maximum(windows.targets(keep).sum(), 1) for total in sums)
    return Loss(objective, score, dict(updated))


def _as_batch(window: Any) -> Any:
    return jax.tree.map(lambda part: part[None], window)


def _window_by_steps(model: ProCTI, training: bool, shared: Any, window: Any) -> batching.Sums:
    (variables, side), (context, corrupted, targets), key = shared, _as_batch(window[0]), window[1]
    error = _denoising_error(model, variables, key, context.with_side(side), corrupted, targets, training)
    return error, error


def _window_by_cells(model: ProCTI, training: bool, denoised_share: float, shared: Any, window: Any) -> batching.Sums:
    (variables, chance), (windows, keep) = shared, _as_batch(window[0])
    guide_key, gap_key, noise_key, denoiser_key = jax.random.split(window[1], 4)
    context: Any = model.apply(variables, windows.hide(keep), training, method="condition", rngs={"dropout": guide_key})
    truth, targets = jnp.where(windows.visible, windows.values, 0), windows.targets(keep)

    def denoising() -> Array:
        # A natural gap has no truth. Noise is more like what the sampler meets there than 0 is.
        clean = jnp.where(windows.visible, context.diffused(truth), jax.random.normal(gap_key, truth.shape))
        corrupted = model.schedule.corrupt(noise_key, jax.lax.stop_gradient(clean))
        return _denoising_error(model, variables, denoiser_key, context, corrupted, targets, training)

    errors = model.estimate_error(context.start.centre, truth) + _SCALE_WEIGHT * context.start.scale_error(truth)
    objective = jnp.sum(errors, where=targets)
    if denoised_share:
        of_denoiser = jax.lax.cond(chance < denoised_share, denoising, lambda: 0.0) if denoised_share < 1 else denoising()
        objective += _DENOISER_WEIGHT * of_denoiser
    return objective, jnp.sum(jnp.abs(context.start.centre - truth), where=targets)


def _denoising_error(
    model: ProCTI,
    variables: Variables,
    key: PRNGKeyArray,
    context: Context,
    corrupted: tuple[Signal, Array, Signal],
    targets: masks.Mask,
    training: bool,
) -> Float[Array, ""]:
    noisy, step, target = corrupted
    inputs = context, noisy, step, None, training
    predicted: Any = model.apply(variables, *inputs, method="denoise", rngs={"dropout": key})
    return jnp.sum(model.error(predicted, target), where=targets)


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
    context: Any = model.apply(variables, windows, method="condition")
    return jnp.where(windows.visible, windows.values, context.start.centre)
