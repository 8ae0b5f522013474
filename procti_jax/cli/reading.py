"""Opening the table that a command was given."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.files import read_source
from procti_jax.filler.tables.given import GivenTable
from procti_jax.filler.tables.options import ReadOptions


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    """The flags that say how to read the input."""
    fields = {field.name for field in dataclasses.fields(ReadOptions)} - {"past_only"}
    given: dict[str, Any] = {name: value for name, value in vars(arguments).items() if name in fields}
    given |= {name: tuple(value) for name, value in given.items() if isinstance(value, list)}
    return ReadOptions(**given)


def given_table(arguments: argparse.Namespace, paths: list[Path]) -> GivenTable:
    """The cells of the input, or of its history, with those of the helpers' files."""
    options, others = read_options(arguments), {}
    for path in arguments.with_files:
        try:
            others[str(path)] = read_source(path, ReadOptions())
        except ProctiError as error:
            raise ProctiError(f"In {path}, to which the flags for reading do not apply: {error}") from error
    return GivenTable(read_source(paths, options), options, others)
