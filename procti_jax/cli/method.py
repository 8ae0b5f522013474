"""The method that a command is to use, and the process settings that suit it."""

import argparse

from procti_jax.filler.filling.methods.interface import FitOptions
from procti_jax.filler.tables.table import Table
from procti_jax.methods import METHODS
from procti_jax.runtime import process


def fit_options(arguments: argparse.Namespace) -> FitOptions:
    """The flags that choose and set up the method, checked."""
    choices = arguments.method, arguments.effort, arguments.seed, arguments.steps, dict(arguments.config)
    has_model = arguments.command == "impute" and arguments.model is not None
    options = FitOptions.of(*choices, for_later=arguments.command == "fit", fitting=not has_model)
    flags = vars(arguments)
    options = options._replace(past_only=flags.get("past_only", False), keep_rows=flags.get("keep_rows", False))
    return options.with_context(arguments.outliers, arguments.holidays)


def prepare(options: FitOptions, table: Table) -> None:
    """Apply the process settings that suit the method."""
    process.release_freed_memory()
    facts = METHODS[options.trained]
    one_arena = options.config.get("model.guide", facts.settings.get("model", {}).get("guide")) != "cells"
    process.reuse_freed_memory(one_arena=one_arena)
    if facts.diffusion:
        # Imported here, since the mixer does without JAX.
        from procti_jax.filler.filling.methods.window_training import PAPER_BATCH

        batch = min(PAPER_BATCH, facts.settings["train"]["batch_size"])
        process.share_batch_among_cores(options.config.get("train.batch_size", batch))
    elif facts.recipe:
        process.compile_in_less_memory()
        process.favour_compile_time(table.values.size, options.config.get("train.steps", options.steps))
    if facts.recipe:
        process.prepare_process(one_arena=one_arena)
