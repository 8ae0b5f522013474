"""Sampling noise that belongs to a row of the data, not to a place in a batch.

A result therefore does not depend on chunks or devices, and overlapping windows share their noise.
"""

import jax
from jaxtyping import Array, ArrayLike, Float, Key


def row_noise(
    keys: Key[Array, "window step"], features: int, *labels: ArrayLike
) -> Float[Array, "window step feature"]:
    """Standard normal noise, independent for each value of `labels` (the draw, the diffusion step)."""

    def one_row(key: Key[Array, ""]) -> Float[Array, " feature"]:
        for label in labels:
            key = jax.random.fold_in(key, label)
        return jax.random.normal(key, (features,))

    return jax.vmap(jax.vmap(one_row))(keys)
