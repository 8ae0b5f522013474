"""Training a model that works on windows, on one user's table."""

import math

import numpy as np
from ml_collections import ConfigDict

from procti_jax.config import make_config
from procti_jax.data.series import Series
from procti_jax.inference.trained import Model
from procti_jax.models.recipe import Recipe
from procti_jax.models.registry import make_recipe
from procti_jax.training import loop
from procti_jax.training.seed_run import SeedRun

LONGEST_WINDOW = 96
# A window is halved, twice at most, unless the typical series fills this share of it and the table holds this many.
_LEAST_FILLED_SHARE = 0.7
_FEWEST_WINDOWS = 8
# Below this many rows, a second stage has nothing to add but compile time.
_TWO_STAGE_ROWS = 2000
# The steps of `fast` grow with the root of the rows, up to about a minute's work for two cores. A step's cost is
# about proportional to its features, plus a fixed part.
_STEPS_PER_ROOT_ROW = 6
_AFFORDABLE_FEATURE_STEPS = 25_000
_FIXED_COST_IN_FEATURES = 20
_STEP_RANGE = (100, 900)


def fast_steps(rows: int, features: int) -> int:
    """The number of training steps that `fast` gets on a table of this size."""
    affordable = _AFFORDABLE_FEATURE_STEPS / (_FIXED_COST_IN_FEATURES + features)
    return round(np.clip(min(_STEPS_PER_ROOT_ROW * math.sqrt(rows), affordable), *_STEP_RANGE))


def fast_config(series: Series, seed: int, steps: int) -> ConfigDict:
    """The settings of `fast` that suit this table. With `steps` of 0, its size decides them."""
    config = make_config("fast")
    config.seeds = (seed,)
    config.data.update(name="table", window=_padded_window(series))
    config.train.steps = steps or fast_steps(*series.values.shape)
    config.model.stages = 1 if len(series.values) < _TWO_STAGE_ROWS else 2
    config.eval.calibrate = False
    return config


def train(config: ConfigDict, series: Series, recipe: Recipe | None = None) -> Model:
    """Train on every row, and keep the last weights. The caller has hidden the cells that it validates on."""
    names = tuple(map(str, range(series.values.shape[1])))
    run = SeedRun(config, recipe or make_recipe(config, len(names)), config.seeds[0], series, series, names)
    run.plan = run.plan._replace(validation=run.plan.validation[:1], validate_every=run.plan.steps, patience=0)
    loop.train(run.model.recipe, [run], config.train.checkpoint_every)
    return run.model


def _padded_window(series: Series) -> int:
    """Shorter for short series and small tables, where a long window would be padding or all the data."""
    typical_length = np.average(series.lengths, weights=series.lengths)
    for window in (LONGEST_WINDOW, LONGEST_WINDOW // 2):
        if _LEAST_FILLED_SHARE * window <= typical_length and _FEWEST_WINDOWS * window <= len(series.values):
            return window
    return LONGEST_WINDOW // 4
