"""The recipes by name."""

from ml_collections import ConfigDict

from procti_jax.recipes.fast import FastRecipe
from procti_jax.recipes.interface import Recipe
from procti_jax.recipes.paper import PaperRecipe


def make_recipe(config: ConfigDict, features: int) -> Recipe:
    return (PaperRecipe if config.recipe == "paper" else FastRecipe).from_config(config, features)
