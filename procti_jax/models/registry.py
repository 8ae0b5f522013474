"""The recipes by name."""

import pkgutil
from dataclasses import replace

from ml_collections import ConfigDict

from procti_jax.methods import METHODS
from procti_jax.models.recipe import Recipe


def make_recipe(config: ConfigDict, features: int, *, every_row: bool = False) -> Recipe:
    """The recipe that a config describes, for data with this many features.

    With `every_row`, it also trains on the ends of series that do not fill a window, as `fast` always does.
    """
    recipe = pkgutil.resolve_name(METHODS[config.recipe].recipe).from_config(config, features)
    return replace(recipe, every_row=every_row) if hasattr(recipe, "every_row") else recipe
