"""Muon for the hidden matrices and Adam for the rest, on weights packed into one vector.

`optax.contrib.muon` works leaf by leaf, and compiling its thousands of small kernels outlasts a short fit.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

_MOMENTUM = 0.9
# The quintic Newton-Schulz iteration of Jordan et al. (2024).
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.775, 2.0315


def _orthogonalise(matrix: Float[Array, "inner outer"]) -> Float[Array, "inner outer"]:
    """Nearly equal singular values, sized like an Adam update so that one learning rate serves both."""
    if matrix.shape[0] < matrix.shape[1]:
        return _orthogonalise(matrix.T).T

    def iterate(_: Array, matrix: Array) -> Array:
        gram = matrix.T @ matrix
        return _LINEAR * matrix + matrix @ (_CUBIC * gram + _QUINTIC * gram @ gram)

    unit = matrix / (jnp.linalg.norm(matrix) + 1e-12)
    return 0.2 * math.sqrt(len(matrix)) * jax.lax.fori_loop(0, 4, iterate, unit)


def muon(is_hidden_matrix: Callable[[str], bool]) -> optax.GradientTransformation:
    """`is_hidden_matrix` is asked about each weight's path, such as "stage0/block1/taps/kernel"."""
    adam, momentum = optax.scale_by_adam(_MOMENTUM, 0.99), optax.trace(_MOMENTUM, nesterov=True)

    def pack(tree: Any) -> tuple[dict[str, Array], Array, Callable[[dict[str, Array], Array], Any]]:
        """Matrices stacked by shape, a vector of all else, and the way back."""
        leaves, structure = jax.tree.flatten_with_path(tree)
        shapes = [
            "x".join(map(str, leaf.shape))
            if is_hidden_matrix(jax.tree_util.keystr(path, simple=True, separator="/"))
            else ""
            for path, leaf in leaves
        ]
        groups = {
            shape: [leaf for (_, leaf), own in zip(leaves, shapes, strict=True) if own == shape] for shape in shapes
        }
        rest, unravel = ravel_pytree(groups.pop(""))

        def unpack(stacks: dict[str, Array], rest: Array) -> Any:
            sources = {"": iter(unravel(rest))} | {shape: iter(stack) for shape, stack in stacks.items()}
            return jax.tree.unflatten(structure, [next(sources[shape]) for shape in shapes])

        return {shape: jnp.stack(group) for shape, group in groups.items()}, rest, unpack

    def initialise(params: Any) -> Any:
        stacks, rest, _ = pack(params)
        return momentum.init(stacks), adam.init(rest)

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        stacks, rest, unpack = pack(gradients)
        stacks, matrix_state = momentum.update(stacks, state[0])
        rest, rest_state = adam.update(rest, state[1])
        stacks = {shape: jax.vmap(_orthogonalise)(stack) for shape, stack in stacks.items()}
        return unpack(stacks, rest), (matrix_state, rest_state)

    return optax.GradientTransformation(initialise, update)
