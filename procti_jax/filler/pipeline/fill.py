"""Filling a table, step by step. The command and the `Imputer` both call `fill`."""

import logging
from dataclasses import replace

import numpy as np

from procti_jax.filler.methods.interface import Purpose
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.pipeline import later_tables
from procti_jax.filler.pipeline.fit import fit
from procti_jax.filler.pipeline.limits import FillOptions
from procti_jax.filler.pipeline.past_only import from_its_own_past
from procti_jax.filler.pipeline.result import Filling
from procti_jax.filler.pipeline.table_model import TableModel
from procti_jax.filler.tables.edits import marked_columns, output_rows
from procti_jax.filler.tables.given import GivenTable
from procti_jax.filler.tables.table import Table
from procti_jax.runtime import process
from procti_jax.runtime.notices import counted, listed

_log = logging.getLogger(__name__)
# For a smaller table, handing memory back would take longer than it is worth in a large process.
_CELLS_WORTH_RELEASING = 100_000


def fill(
    given: GivenTable,
    fitting: FitOptions,
    options: FillOptions,
    fitted: TableModel | None = None,
    history: GivenTable | None = None,
    *,
    keeps_model: bool = False,
) -> Filling:
    """Without a `fitted` model, one is fitted on the `history`, or else on the table."""
    past_only = bool(options.past_only)
    if history and not fitted:
        # Rows of the history that overlap the table would show the model the future.
        times = given.read(quietly=True).grid.wall if past_only else None
        fitted, _ = fit((history if times is None else history.before(times.min())).read(), fitting)
    if not fitted:
        return fill_table(given.read(past_only=past_only), fitting, options, keeps_model=keeps_model)
    if options.past_only == "auto" and len(given.source.lines) == fitted.rows:
        past_only = not later_tables.is_fitted_table(fitted, given.read(fitted.schema, quietly=True))
        options = options._replace(past_only=past_only and "auto")
    table = given.read(fitted.schema, past_only=past_only)
    earlier = history.read(fitted.schema, past_only=past_only, quietly=True) if history else None
    fitted = fitted.named_after(table)
    table = later_tables.matched(fitted, table, earlier, adds_rows=options.adds_rows and not table.follows_schedule)
    return fill_table(table, fitting, options, fitted, earlier)


def fill_table(
    table: Table,
    fitting: FitOptions,
    options: FillOptions,
    fitted: TableModel | None = None,
    earlier: Table | None = None,
    *,
    keeps_model: bool = False,
) -> Filling:
    """The rest of `fill`, once the table and its history are read."""
    options = options.for_table(table)
    marked = marked_columns(table, fitted.features if fitted else table.learnable) if options.mark else ()
    _release_memory(table)

    if fitted:
        prediction = later_tables.predict_table(fitted, table, fitting, earlier, options.past_only)
        table = replace(table, keeps_schedule=bool(prediction.hindsight.is_past_only.all()))
    else:
        fitted, prediction = fit(table, fitting, Purpose(keeps_model, options.past_only is not True), options)
        if options.past_only is True:
            table, prediction = from_its_own_past(fitted, table, fitting, guesses=keeps_model)
    _release_memory(table)

    rows = output_rows(table, insert=options.adds_rows)
    if inserted := int(rows.inserted.sum()):
        _log.warning("Adding %s for times that the file skips. To add none, use --freq none.", counted(inserted, "row"))
    if len(table.grid.lengths) > 1 and table.dates is not None:
        added = rows.slot[rows.inserted & table.unrecorded[rows.slot]]
        times, series = np.unique(table.dates[added].astype("datetime64[m]"), return_counts=True)
        if shared := np.datetime_as_string(times[series > 1], "auto").tolist():
            _log.warning("No series has a row at %s. If nothing happened then, add --fill recorded", listed(shared))
    return Filling(fitted, prediction, table, options, rows, marked, fitting.outliers == "replace")


def _release_memory(table: Table) -> None:
    if table.readings.size > _CELLS_WORTH_RELEASING:
        process.release_freed_memory()
