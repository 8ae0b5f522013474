"""The method that a command is to use, and the process settings that suit it."""

import argparse

from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.tables.given import GivenTable
from procti_jax.methods import METHODS
from procti_jax.runtime import process


def fit_options(arguments: argparse.Namespace) -> FitOptions:
    """The flags that choose and set up the method, checked."""
    has_model = arguments.command == "impute" and arguments.model is not None
    return FitOptions.of(vars(arguments) | {"config": dict(arguments.config)}, fitting=not has_model)


def prepare(options: FitOptions, given: GivenTable) -> None:
    """Apply the process settings that suit the method, and the table that it is fitted on."""
    facts = METHODS[options.trained]
    one_arena = options.config.get("model.guide", facts.settings.get("model", {}).get("guide")) != "cells"
    process.reuse_freed_memory(one_arena=one_arena)
    if facts.diffusion:
        # Imported here, since the mixer does without JAX.
        from procti_jax.filler.methods.recipes.training import PAPER_BATCH

        batch = min(PAPER_BATCH, facts.settings["train"]["batch_size"])
        process.share_batch_among_cores(options.config.get("train.batch_size", batch))
    elif facts.recipe:
        process.compile_in_less_memory()
        cells = len(given.source.lines) * len(given.source.names)
        process.favour_compile_time(cells, options.config.get("train.steps", options.steps))
    if facts.recipe:
        process.prepare_process(one_arena=one_arena)
