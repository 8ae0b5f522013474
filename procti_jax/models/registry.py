"""The recipes by name."""

from dataclasses import replace

from ml_collections import ConfigDict

from procti_jax.models.fast.recipe import FastRecipe
from procti_jax.models.paper.recipe import PaperRecipe
from procti_jax.models.recipe import Recipe


def make_recipe(config: ConfigDict, features: int, *, every_row: bool = False) -> Recipe:
    """The recipe that a config describes, for data with this many features.

    With `every_row`, it also trains on the ends of series that do not fill a window, as `fast` always does.
    """
    if config.recipe == "paper":
        return replace(PaperRecipe.from_config(config, features), every_row=every_row)
    return FastRecipe.from_config(config, features)
