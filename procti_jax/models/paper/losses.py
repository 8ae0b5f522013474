"""Algorithm 1's loss under each guide, as a sum over the windows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from procti_jax.data import masks
from procti_jax.data.windows import Signal, Windows
from procti_jax.models.paper import batching
from procti_jax.models.paper.network import Context, ProCTI
from procti_jax.models.recipe import Loss, Variables

# Beside the error of the estimate, in z-units.
_SCALE_WEIGHT, _DENOISER_WEIGHT = 0.05, 0.1


def losses(
    model: ProCTI,
    variables: Variables,
    key: PRNGKeyArray,
    windows: Windows,
    training: bool,
    mask: Callable[[PRNGKeyArray, masks.Shape], masks.Mask],
    denoised_share: float = 1.0,
) -> Loss:
    """As `algorithms.loss`, with a score. Under the guide `cells`, the denoiser trains on a share of the keys."""
    mask_key, noise_key, dropout_key = jax.random.split(key, 3)
    keep = mask(mask_key, windows.values.shape)
    by_window: Any
    updated: Variables
    if model.guide == "cells":
        term, updated = partial(_window_by_cells, model, training, denoised_share), {}
        shared, by_window = (variables, jax.random.uniform(noise_key)), (windows, keep)
    else:
        encoder_key, dropout_key = jax.random.split(dropout_key)
        # BatchNorm needs the windows side by side.
        context, penalty, updated = _conditioned(model, variables, encoder_key, windows, keep, training)
        corrupted = model.schedule.corrupt(noise_key, jnp.where(windows.visible, context.diffused(windows.values), 0))
        term, shared = partial(_window_by_steps, model, training), (variables, context.conditioning.side)
        by_window = context.with_side(()), corrupted, windows.targets(keep), penalty
    sums = batching.sum_over_windows(term, shared, (by_window, jax.random.split(dropout_key, len(keep))))
    objective, score = (total / jnp.maximum(windows.targets(keep).sum(), 1) for total in sums)
    return Loss(objective, score, updated)


def _conditioned(
    model: ProCTI, variables: Variables, key: PRNGKeyArray, windows: Windows, keep: masks.Mask, training: bool
) -> tuple[Any, Float[Array, " window"], Variables]:
    """The context, each window's penalty once for each of its targets, and the new batch statistics."""

    def both(bound: ProCTI) -> tuple[Context, Array]:
        context = bound.condition(windows.hide(keep), training)
        return context, bound.penalty(context) * windows.targets(keep).sum(axis=(1, 2))

    (context, penalty), updated = model.apply(variables, method=both, rngs={"dropout": key}, mutable=["batch_stats"])
    return context, penalty, dict(updated)


def _as_batch(window: Any) -> Any:
    return jax.tree.map(lambda part: part[None], window)


def _window_by_steps(model: ProCTI, training: bool, shared: Any, window: Any) -> batching.Sums:
    (variables, side), (context, corrupted, targets, penalty), key = shared, _as_batch(window[0]), window[1]
    error = _denoising_error(model, variables, key, context.with_side(side), corrupted, targets, training)
    return error + penalty[0], error


def _window_by_cells(model: ProCTI, training: bool, denoised_share: float, shared: Any, window: Any) -> batching.Sums:
    (variables, chance), (windows, keep) = shared, _as_batch(window[0])
    guide_key, gap_key, noise_key, denoiser_key = jax.random.split(window[1], 4)
    context, penalty, _ = _conditioned(model, variables, guide_key, windows, keep, training)
    truth, targets = jnp.where(windows.visible, windows.values, 0), windows.targets(keep)

    def denoising() -> Array:
        # A natural gap has no truth. Noise is more like what the sampler meets there than 0 is.
        clean = jnp.where(windows.visible, context.diffused(truth), jax.random.normal(gap_key, truth.shape))
        corrupted = model.schedule.corrupt(noise_key, jax.lax.stop_gradient(clean))
        return _denoising_error(model, variables, denoiser_key, context, corrupted, targets, training)

    errors = model.estimate_error(context.start.centre, truth) + _SCALE_WEIGHT * context.start.scale_error(truth)
    objective = jnp.sum(errors, where=targets) + penalty[0]
    if denoised_share:
        of_denoiser = (
            jax.lax.cond(chance < denoised_share, denoising, lambda: 0.0) if denoised_share < 1 else denoising()
        )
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
    return jnp.sum(model.step_weight(step)[:, None, None] * model.error(predicted, target), where=targets)
