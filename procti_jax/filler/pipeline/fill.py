"""Filling a table, step by step. The command and the `Imputer` both call `fill`."""

import logging
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from procti_jax.filler.distribution.spliced import SplicedDistribution
from procti_jax.filler.methods.interface import Purpose
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.pipeline import later_tables
from procti_jax.filler.pipeline.fit import TablePrediction, fit
from procti_jax.filler.pipeline.limits import Bounds, Hindsight, Limits, resolve_bounds
from procti_jax.filler.pipeline.result import Filling
from procti_jax.filler.pipeline.table_model import TableModel
from procti_jax.filler.prepare import outliers
from procti_jax.filler.prepare.panels import panel_of
from procti_jax.filler.tables.edits import marked_columns, output_rows
from procti_jax.filler.tables.given import GivenTable
from procti_jax.filler.tables.table import Table
from procti_jax.filler.tables.time.periods import period_bounds
from procti_jax.runtime import process
from procti_jax.runtime.notices import counted

_log = logging.getLogger(__name__)


class FillOptions(NamedTuple):
    """The flags of these names."""

    max_gap: int | str | None = None
    extrapolate: bool | str = True
    estimate: str = "median"
    bounds: Bounds = MappingProxyType({})
    mark: bool = False
    # With "auto", the rows that the model was not fitted on.
    past_only: bool | str = False
    per: str | None = None
    # Whether the output gets a row for each time that the table skips.
    adds_rows: bool = False

    def limits_for(self, table: Table) -> Limits:
        """In the table's own terms. Every mistake is found here, before the long work."""
        if self.per:
            period_bounds(table.grid.wall if table.has_calendar else None, table.grid.lengths, self.per)
        limits = Limits.of(table, self.max_gap, self.extrapolate, self.estimate)
        return limits._replace(bounds=resolve_bounds(table, self.bounds))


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
    earlier = history.read(fitted.schema if fitted else None, quietly=bool(fitted)) if history else None
    if earlier and not fitted:
        fitted, _ = fit(earlier, fitting)
    table = given.read(fitted.schema if fitted else None)
    if fitted:
        fitted = fitted.named_after(table)
        adds_series = options.adds_rows and not table.follows_schedule
        table = later_tables.matched(fitted, table, earlier, adds_rows=adds_series)

    limits = options.limits_for(table)
    marked = marked_columns(table, fitted.features if fitted else table.learnable) if options.mark else ()
    process.release_freed_memory()

    if fitted:
        prediction = later_tables.predict_table(fitted, table, fitting, earlier, options.past_only)
        table = replace(table, keeps_schedule=bool(prediction.hindsight.is_past_only.all()))
    else:
        fitted, prediction = fit(table, fitting, Purpose(keeps_model, options.past_only is not True), limits)
        if options.past_only is True:
            prediction = _from_its_own_past(fitted, table, fitting, prediction)
    process.release_freed_memory()

    rows = output_rows(table, insert=options.adds_rows)
    if inserted := int(rows.inserted.sum()):
        _log.warning("Adding %s for times that the file skips. To add none, use --freq none.", counted(inserted, "row"))
    return Filling(fitted, prediction, table, limits, rows, marked, fitting.outliers == "replace")


def _from_its_own_past(
    fitted: TableModel, table: Table, fitting: FitOptions, prediction: TablePrediction
) -> TablePrediction:
    """The model has seen every row, so each fill comes from another that is fitted on the rows before it."""
    raw = panel_of(table, fitted.features, fitted.clock, fitted.helpers, fitted.holidays)
    everywhere, count = np.ones(len(raw.values), bool), raw.targets
    parts, suspects = later_tables.from_the_past(fitted, raw, np.flatnonzero(everywhere), everywhere, fitting, None)
    distribution = SplicedDistribution(parts)
    suspects = outliers.confirmed(suspects[:, :count], raw.values[:, :count], distribution.interval)
    return TablePrediction(distribution, suspects, prediction.relations, Hindsight(is_past_only=everywhere))
