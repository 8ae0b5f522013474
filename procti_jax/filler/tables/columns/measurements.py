"""The columns to fill. In a long table, each variable's rows make one."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from procti_jax.data import limits
from procti_jax.filler.tables.columns import codes
from procti_jax.filler.tables.columns.numbers import Numbers, Spelling, TextColumn
from procti_jax.filler.tables.names import loosely
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.series.ids import series_of
from procti_jax.filler.tables.source import Source, as_text, is_text
from procti_jax.runtime.notices import listed


class Measurement(NamedTuple):
    """A column to fill, or one variable of a long table."""

    position: int
    # NaN wherever the model must not read the cell.
    values: Float[np.ndarray, " row"]
    # The cells to fill. Stray words and likely sentinels are neither read nor filled.
    missing: Bool[np.ndarray, " row"]
    spelling: Spelling
    # Every cell of the file's column as a number, sentinels too; None if that would lose a stray word or a flag.
    readable: Float[np.ndarray, " row"] | None
    # The rows that belong to it.
    rows: Bool[np.ndarray, " row"]
    # The cells to fill that hold a number, which stays in the output unless they are filled.
    coded: Bool[np.ndarray, " row"]


class VariableColumn(NamedTuple):
    """The column of a long table that names each row's variable."""

    position: int
    names: list[str]
    of_row: Int[np.ndarray, " row"]

    @classmethod
    def of(cls, source: Source, position: int, timed: np.ndarray, slot: np.ndarray, known: Sequence[str]) -> Self:
        """A `known` variable that has no row here is one all the same."""
        labels, spellings = as_text(source.columns[position]), series_of(source, [position], slot)
        # Names that differ only in case go by the commonest.
        labels = labels.groupby(spellings).agg(lambda names: names.mode().iloc[0]).iloc[spellings]
        of_row, names = pd.factorize(labels.where(timed & labels.ne("").to_numpy(bool)))
        return cls(position, list(dict.fromkeys([*names, *known])), of_row)


def _shares(
    source: Source, positions: list[int], timed: np.ndarray, variables: VariableColumn | None
) -> dict[str, tuple[int, np.ndarray]]:
    count = len(positions) * (len(variables.names) if variables else 1)
    limits.check_columns(count)
    limits.check_cells(len(timed), count)
    if variables is None:
        return {source.names[position]: (position, timed) for position in positions}
    return {
        name if len(positions) == 1 else f"{name} {source.names[position]}": (position, variables.of_row == index)
        for index, name in enumerate(variables.names)
        for position in positions
    }


def measurements(
    source: Source,
    numbers: dict[int, Numbers],
    timed: Bool[np.ndarray, " row"],
    variables: VariableColumn | None,
    options: ReadOptions,
    order: Int[np.ndarray, "2 row"] | None,
) -> tuple[dict[str, Measurement], list[str], tuple[str, ...]]:
    """The columns made of these `numbers`, the notices, and the suspected codes that were accepted as gaps."""
    columns, suspects = {}, []

    def is_gap(suspect: codes.SuspectedCode) -> bool:
        if codes.AUTO in options.na_values:
            return not suspect.may_be_reading
        return suspect.is_certain and not options.keep_codes

    shares = _shares(source, list(numbers), timed, variables)
    known = {loosely(name) for name in (*source.names, *shares)}
    for entry in options.na_values:
        if "=" in entry and loosely(entry.rpartition("=")[0]) not in known:
            source.position(entry.rpartition("=")[0], "--na-values")

    for name, (position, rows) in shares.items():
        own, cells = numbers[position], source.columns[position]
        spellings = codes.declared(options.na_values, name) + codes.declared(options.na_values, source.names[position])
        missing, spelling = (own.missing | codes.matching(own.values, spellings)) & rows, own.spelling
        if variables is not None and is_text(cells):
            part = TextColumn(cells[rows], spellings).numbers(spelling.decimal)
            missing[rows], spelling = missing[rows] | part.missing, part.spelling
        values = np.where(missing | ~rows, np.nan, own.values)
        for suspect in codes.suspects(name, values, own.stray & rows & ~missing, cells, order):
            values[suspect.rows], missing[suspect.rows] = np.nan, is_gap(suspect)
            suspects.append(suspect)
        readable = None if own.says_more or (own.stray & ~missing).any() else own.values
        coded = missing & ~np.isnan(own.values)
        columns[name] = Measurement(position, values, missing, spelling, readable, rows, coded)
    left = [suspect for suspect in suspects if not is_gap(suspect)]
    accepted = tuple(f"{one.column}={one.code}" for one in suspects if is_gap(one))
    notices = codes.notices(source, left, {name: column.values for name, column in columns.items()})
    taken = f"Taken as codes for no reading, and so as gaps: {listed(accepted)}. To keep them, add --keep-codes"
    return columns, [taken] * bool(accepted) + notices, accepted
