"""Whether a sampler may make the attention maps once, and use them for every step and draw.

That is exact for the published blocks. An edit may break it, by a guide that depends on the stream or a `mix` that is
not linear. So the denoiser is tried with the maps and without, on random weights.
"""

import logging
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from procti_jax.models.paper.network import Context, ProCTI
from procti_jax.models.recipe import Variables, shapes_of
from procti_jax.runtime import sharding
from procti_jax.runtime.compiled import FOR_ONE_CALL

_log = logging.getLogger(__name__)
_TOLERANCE = 1e-3
# The second window's numbers are large, to meet a change that only touches those.
_SIZES = np.array([1, 10], np.float32)


def maps_are_exact(model: ProCTI, variables: Variables, context: Context) -> bool:
    """Only the shapes of the arguments count, so this may be asked while tracing."""
    resized = jax.tree.map(lambda x: jax.ShapeDtypeStruct((len(_SIZES), *x.shape[1:]), x.dtype), context.with_side(()))
    leaves, structure = jax.tree.flatten(
        (shapes_of(variables), resized.with_side(shapes_of(context.conditioning.side)))
    )
    return _tried(model.clone(dtype="float32"), structure, tuple((leaf.shape, leaf.dtype == bool) for leaf in leaves))


@cache
def _tried(model: ProCTI, structure: Any, leaves: tuple[tuple[tuple[int, ...], bool], ...]) -> bool:
    generator = np.random.default_rng(0)
    variables, context = structure.unflatten(
        generator.random(shape) < 0.5 if is_mask else generator.standard_normal(shape, np.float32)
        for shape, is_mask in leaves
    )
    variables = jax.tree.map(lambda leaf: 1.5 * leaf / len(leaf) ** 0.5 if leaf.ndim > 1 else abs(leaf), variables)
    noisy = _SIZES[:, None, None] * generator.standard_normal(context.high.shape, np.float32)

    def both(variables: Variables, context: Context) -> list[Any]:
        bound, step = model.bind(variables), jnp.array([0, model.schedule.steps - 1])
        return [bound.denoise(context, noisy, step, maps) for maps in (None, bound.attention_maps(context))]

    # Compiled ahead, so that it runs now and is no part of a program that is being traced.
    with sharding.on_host(), jax.default_matmul_precision("highest"):
        plain, quick = map(
            np.asarray, jax.jit(both).lower(variables, context).compile(FOR_ONE_CALL)(variables, context)
        )
    if not (exact := bool(np.abs(quick - plain).max() <= _TOLERANCE * plain.std())):
        _log.info("This network's attention changes from step to step, so sampling computes it each time.")
    return exact
