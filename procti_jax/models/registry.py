"""The recipes by name."""

from ml_collections import ConfigDict

from procti_jax.models.fast.recipe import FastRecipe
from procti_jax.models.paper.recipe import PaperRecipe
from procti_jax.models.recipe import Recipe


def make_recipe(config: ConfigDict, features: int) -> Recipe:
    """The recipe that a config describes, for data with this many features."""
    return (PaperRecipe if config.recipe == "paper" else FastRecipe).from_config(config, features)
