"""How hard a command is to work, and the process settings that suit it."""

import argparse

from procti_jax.filling.methods.interface import FitOptions
from procti_jax.runtime import process
from procti_jax.tables.table import Table


def prepare(arguments: argparse.Namespace, table: Table) -> FitOptions:
    """Apply the process settings that suit the command, and return its options for fitting."""
    effort = FitOptions.of(arguments.effort, arguments.seed, arguments.steps, for_later=arguments.command == "fit")
    process.reuse_freed_memory()
    if effort.thorough:
        process.compile_in_less_memory()
        process.prepare_process()
        process.favour_compile_time(table.values.size, effort.steps)
    return effort
