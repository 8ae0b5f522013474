"""A table as the command or the `Imputer` hands it over."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.helpers import with_other
from procti_jax.filler.tables.options import FittedSchema, ReadOptions
from procti_jax.filler.tables.source import Source
from procti_jax.filler.tables.table import Table
from procti_jax.filler.tables.understanding import understand

_log = logging.getLogger(__name__)


class GivenTable(NamedTuple):
    """Its cells, and all that the user has said about them."""

    source: Source
    options: ReadOptions
    # The tables that its helpers come from, by their names in messages.
    others: Mapping[str, Source] = MappingProxyType({})
    # Whether every column of numbers is to be filled, flags too, as the next step of a pipeline expects.
    numeric: bool = False

    def before(self, time: np.datetime64) -> "GivenTable":
        """Only the rows that are earlier than a `time` on the table's own clock."""
        table = understand(self.source, self.options)
        if table.grid.wall is None or not len(rows := np.flatnonzero(table.grid.wall[table.grid.slot] < time)):
            return self
        columns = [column.iloc[rows].reset_index(drop=True) for column in table.source.columns]
        return self._replace(source=replace(table.source, columns=columns, lines=table.source.lines[rows]))

    def read(self, schema: FittedSchema | None = None, *, past_only: bool = False, quietly: bool = False) -> Table:
        """With a fitted model's `schema`, it is read as the fitted table was."""
        schema = (schema or FittedSchema())._replace(numeric=self.numeric)
        table = understand(self.source, replace(self.options, past_only=past_only), schema)
        for name, source in self.others.items():
            try:
                other = understand(source, ReadOptions(past_only=past_only), FittedSchema(numeric=True))
            except ProctiError as error:
                raise ProctiError(f"In {name}, to which the flags for reading do not apply: {error}") from error
            table = with_other(table, other, name)
        for notice in () if quietly else table.notices:
            _log.warning(notice)
        return table
