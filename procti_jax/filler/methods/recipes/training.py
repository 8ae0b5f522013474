"""Training a model that works on windows, on one user's table."""

import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool
from ml_collections import ConfigDict

from procti_jax import config as configuration
from procti_jax.data.series import Series, Splits
from procti_jax.data.windows import covering
from procti_jax.errors import ProctiError
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.methods.recipes import training_cache
from procti_jax.filler.methods.recipes.stitching import spans_and_need
from procti_jax.inference.trained import Model
from procti_jax.methods import METHODS
from procti_jax.models.registry import make_recipe
from procti_jax.training import loop
from procti_jax.training.forecast import Forecast
from procti_jax.training.seed_run import SeedRun

_log = logging.getLogger(__name__)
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
_CHECKPOINT_SECONDS = 20.0
# The paper's batches run from 8 to 64. On a small table its 50 epochs would be only 50 steps, so it gets more.
PAPER_BATCH = 16
_FEWEST_PAPER_STEPS = 300
# A small table has less to teach, and is sooner learned by heart.
_TUNED_STEPS_PER_ROOT_ROW = 25


def fast_steps(rows: int, features: int) -> int:
    """The number of training steps that `fast` gets on a table of this size."""
    affordable = _AFFORDABLE_FEATURE_STEPS / (_FIXED_COST_IN_FEATURES + features)
    return round(np.clip(min(_STEPS_PER_ROOT_ROW * math.sqrt(rows), affordable), *_STEP_RANGE))


def blended_config(series: Series, options: FitOptions) -> ConfigDict:
    """The settings of `fast` within a thorough fill."""
    return _with_users_settings(_fast_config(options, series, _padded_window(series)), series, options)


def method_config(series: Series, options: FitOptions) -> ConfigDict:
    """The settings of a method that trains, which suit this table, under those that the user gave."""
    longest = int(series.lengths.max())
    takes_whole_series = longest <= LONGEST_WINDOW and len(series.lengths) >= _FEWEST_WINDOWS
    window = max(longest if takes_whole_series else min(_padded_window(series), longest), configuration.SHORTEST_WINDOW)
    if not METHODS[options.method].diffusion:
        return _with_users_settings(_fast_config(options, series, window), series, options)
    config = configuration.make_config(options.method)
    config.data.window = options.config.get("data.window") or window
    windows = len(covering(series.lengths, config.data.window, stride=config.data.window))
    config.train.batch_size = min(PAPER_BATCH, config.train.batch_size)
    if not config.train.crops:
        config.train.batch_size = min(config.train.batch_size, windows)
    if "train.epochs" in options.config:
        config.train.steps = 0
    elif config.train.steps:
        steps = round(_TUNED_STEPS_PER_ROOT_ROW * math.sqrt(len(series.values)))
        config.train.steps = min(max(steps, _FEWEST_PAPER_STEPS), config.train.steps)
    else:
        steps_per_epoch = math.ceil(windows / options.config.get("train.batch_size", config.train.batch_size))
        config.train.epochs = max(config.train.epochs, math.ceil(_FEWEST_PAPER_STEPS / steps_per_epoch))
    return _with_users_settings(config, series, options)


def train(config: ConfigDict, series: Series, folder: Path | None = None, forecast: Forecast | None = None) -> Model:
    """Train on every row, and keep the last weights. The caller has hidden the cells that it validates on."""
    names = tuple(map(str, range(series.values.shape[1])))
    recipe = make_recipe(config, len(names), every_row=True)
    run = SeedRun(config, recipe, config.seeds[0], Splits(series, series, series, names), folder)
    run.plan = run.plan._replace(validation=run.plan.validation[:0], validate_every=run.plan.steps, patience=0)
    if run.progress.step:
        _log.info("Training resumes from step %d of %d.", run.progress.step, run.plan.steps)
    loop.train(recipe, [run], forecast)
    return replace(run.model, config=config)


def train_resumably(config: ConfigDict, series: Series, rows_to_fill: Bool[np.ndarray, "fill row"]) -> Model:
    """Like `train`, with checkpoints in the cache folder. `rows_to_fill` only serves to forecast the time."""
    windows = sum(int(spans_and_need(series.lengths, config.data.window, rows)[1].sum()) for rows in rows_to_fill)
    other_choices = "The method fast takes about a minute, and the mixer seconds."
    forecast = Forecast(config, windows, lambda key, value: f"--config {key}={value}", other_choices)
    with training_cache.claimed_folder(config, series) as folder:
        return train(config, series, folder=folder, forecast=forecast)


def _fast_config(options: FitOptions, series: Series, window: int) -> ConfigDict:
    config = configuration.make_config(options.trained)
    config.data.window = window
    config.train.update(steps=fast_steps(*series.values.shape), checkpoint_seconds=_CHECKPOINT_SECONDS)
    config.model.stages = 1 if len(series.values) < _TWO_STAGE_ROWS else 2
    return config


def _with_users_settings(config: ConfigDict, series: Series, options: FitOptions) -> ConfigDict:
    longest = int(series.lengths.max())
    if options.config.get("data.window", 0) > max(longest, configuration.SHORTEST_WINDOW):
        raise ProctiError(
            f"The table is shorter than one window: its longest series has {longest} rows, and data.window is "
            f"{options.config['data.window']}. Lower data.window, or leave it out to have it chosen."
        )
    # Steps of 0 ask for the table's own budget.
    given = {key: value for key, value in options.config.items() if value or key != "train.steps"}
    fixed = {"seeds": (options.seed,), "data.name": "table", "eval.calibrate": False}
    return configuration.overridden(config, {"train.steps": options.steps or config.train.steps} | given | fixed)


def _padded_window(series: Series) -> int:
    """Shorter for short series and small tables, where a long window would be padding or all the data."""
    typical_length = np.average(series.lengths, weights=series.lengths)
    for window in (LONGEST_WINDOW, LONGEST_WINDOW // 2):
        if _LEAST_FILLED_SHARE * window <= typical_length and _FEWEST_WINDOWS * window <= len(series.values):
            return window
    return LONGEST_WINDOW // 4
