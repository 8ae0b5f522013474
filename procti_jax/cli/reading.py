"""Opening the table that a command was given."""

import argparse
import dataclasses
import logging
from typing import Any

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.files import read_source
from procti_jax.filler.tables.helpers import with_other
from procti_jax.filler.tables.options import FittedSchema, ReadOptions
from procti_jax.filler.tables.table import Table
from procti_jax.filler.tables.understanding import understand

_log = logging.getLogger(__name__)


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    """The flags that say how to read the input."""
    given: dict[str, Any] = {field.name: getattr(arguments, field.name) for field in dataclasses.fields(ReadOptions)}
    given |= {name: tuple(value) for name, value in given.items() if isinstance(value, list)}
    return ReadOptions(**given)


def open_table(arguments: argparse.Namespace, schema: FittedSchema | None = None, *, history: bool = False) -> Table:
    """Read the input, or its `history`. With a fitted model's `schema`, it is read as the fitted table was."""
    options = read_options(arguments)
    table = understand(
        read_source(arguments.history if history else arguments.inputs, options), options, schema or FittedSchema()
    )
    for path in arguments.with_files:
        try:
            other = understand(read_source(path, ReadOptions()), ReadOptions(), FittedSchema(numeric=True))
        except ProctiError as error:
            raise ProctiError(f"In {path}, to which the flags for reading do not apply: {error}") from error
        table = with_other(table, other, str(path))
    for notice in table.notices if not (history and schema) else ():
        _log.warning(notice)
    return table
