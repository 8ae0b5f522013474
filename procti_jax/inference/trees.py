"""Nested dictionaries of arrays, without JAX."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

Tree = dict[str, Any]
Leaves = dict[tuple[str, ...], np.ndarray]


def leaves(tree: Mapping[str, Any], path: tuple[str, ...] = ()) -> Leaves:
    """Every array by its path, in the order of the paths."""
    found: Leaves = {}
    for key, part in sorted(tree.items()):
        found |= leaves(part, (*path, key)) if isinstance(part, Mapping) else {(*path, key): np.asarray(part)}
    return found


def of_leaves(arrays: Leaves) -> Tree:
    """The inverse of `leaves`."""
    tree: Tree = {}
    for (*parents, key), leaf in arrays.items():
        functools.reduce(lambda node, name: node.setdefault(name, {}), parents, tree)[key] = leaf
    return tree
