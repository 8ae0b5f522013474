"""Fitting a model to an understood table, and predicting its gaps. The command and the `Imputer` share these steps."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from procti_jax.errors import ProctiError
from procti_jax.filler.data.panel import CellMask, Panel
from procti_jax.filler.filling import calendar, outliers
from procti_jax.filler.filling.accuracy import Accuracy
from procti_jax.filler.filling.distribution import PredictiveDistribution
from procti_jax.filler.filling.limits import Limits
from procti_jax.filler.filling.methods.interface import FitOptions
from procti_jax.filler.filling.panel_model import PanelModel
from procti_jax.filler.filling.panels import Clock, panel_of
from procti_jax.filler.filling.relations import Relations
from procti_jax.filler.filling.screening.panels import Reasons, Screen
from procti_jax.filler.filling.table_model import TableModel
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.columns.kinds import domains_of
from procti_jax.filler.tables.table import Table
from procti_jax.runtime.notices import listed

_log = logging.getLogger(__name__)


class TablePrediction(NamedTuple):
    """For the model's features, on the table's grid."""

    distribution: PredictiveDistribution
    # Each cell's place in `screening.rules.REASONS`; 0 unless its reading is suspect.
    suspects: Reasons
    replaces_suspects: bool
    # Whether the model was fitted on another table.
    is_later: bool = False


def learnable(table: Table) -> tuple[str, ...]:
    """The columns to fill that have at least one value."""
    names = tuple(name for name, column in table.columns.items() if not np.isnan(column.values).all())
    if not names:
        raise ProctiError("No column has any value to learn from. Check --columns and --na-values.")
    return names


def measured_names(table: Table) -> list[str]:
    """The source's columns that hold what is learned. In a long table, one holds many variables."""
    return [table.source.names[position] for position in sorted({table.columns[n].position for n in learnable(table)})]


def fit_table(table: Table, options: FitOptions, limits: Limits | None = None) -> tuple[TableModel, TablePrediction]:
    """The model, and its prediction for this table, which means nothing unless `options.fills` asks for it."""
    names, clock = learnable(table), Clock.of(table)
    helpers = tuple(name for name, values in table.helpers.items() if not np.isnan(values).all())
    if options.holidays and not clock.cycles.times_a_day:
        raise ProctiError(
            "--holidays needs dates, with a step of a day or less. Leave it out, or name the dates with --time."
        )
    if options.holidays:
        calendar.check_code(options.holidays, pd.DatetimeIndex(table.grid.wall).year.unique().tolist())
    raw = panel_of(table, names, clock, helpers, options.holidays)
    expected = table.schedule.expected[:, [table.places[name] for name in names]]
    for cells in limits.left(table, table.series(names), expected, is_later=False).values() if limits else ():
        expected &= ~cells
    found = fit_panel(raw, names + helpers, table.kinds, options, expected)
    count = len(names)
    fitted = TableModel(
        *(names, found.domains[:count], found.accuracy, clock, table.schema._replace(measured=names), found.model),
        helpers=helpers,
        helper_domains=found.domains[count:],
        holidays=options.holidays,
        relations=found.relations,
        screen=found.screen,
    )
    return fitted, found.prediction


class PanelFit(NamedTuple):
    """All that is learned from a panel, and the prediction for it."""

    model: PanelModel
    domains: tuple[Domain, ...]
    accuracy: Accuracy
    relations: Relations
    screen: Screen | None
    prediction: TablePrediction


def fit_panel(
    raw: Panel, names: tuple[str, ...], kinds: Mapping[str, str], options: FitOptions, expected: CellMask | bool = True
) -> PanelFit:
    """Screen the panel, and fit on what is left. `names` include the helpers, and `expected` is the schedule."""
    panel, count = raw, raw.targets
    domains = domains_of(names, raw.values, raw.lengths, kinds)
    suspects, screen = np.zeros(raw.values.shape, np.int8), None
    if options.outliers != "trust":
        suspects, screen = outliers.screened(raw, domains, Screen.empty(len(domains)), raw.names, None)
    if suspects.any():
        panel = raw.without(suspects > 0)
        domains = domains_of(names, panel.values, panel.lengths, kinds)

    wanted = expected & (suspects[:, :count] == 0)
    relations = Relations.find(panel.values[:, :count], panel.lengths, domains[:count], names[:count])
    model, accuracy, distribution = PanelModel.fit(panel, names[:count], domains, options, wanted)
    return PanelFit(model, domains, accuracy, relations, screen, _with_suspects(distribution, raw, suspects, options))


def _with_suspects(
    distribution: PredictiveDistribution, raw: Panel, suspects: Reasons, options: FitOptions
) -> TablePrediction:
    confirmed = outliers.confirmed(suspects[:, : raw.targets], raw.values[:, : raw.targets], distribution)
    return TablePrediction(distribution, confirmed, options.outliers == "replace")


def predict_table(fitted: TableModel, table: Table, options: FitOptions) -> TablePrediction:
    """A model's prediction for a table that it may not have been fitted on."""
    if lacking := [name for name in fitted.features if name not in table.columns]:
        raise ProctiError(
            f"The model was fitted with the columns {listed(lacking)}, which this table lacks. "
            "Add them (empty ones will do), or fit a model on this table."
        )
    for name, domain in zip(fitted.features, fitted.domains, strict=True):
        if table.kinds.get(name, domain.kind) != domain.kind:
            raise ProctiError(f"The model was fitted with {name!r} as {domain.kind}. Fit anew with this --kind.")
    if fitted.needs_dates and not table.has_calendar:
        raise ProctiError(
            "The model was fitted with a clock, and this table has no dates. Name them with --time, or fit anew."
        )
    if fitted.clock.step and table.grid.step and table.grid.step != fitted.clock.step:
        _log.warning(
            "The model was fitted on steps of %s, and this table's are %s, so its fills and intervals may be poor. "
            "Fit a model on this table, or give the step with --freq.",
            fitted.clock.step.label,
            table.grid.step.label,
        )
    if lacking := [name for name in fitted.helpers if name not in table.helpers]:
        raise ProctiError(
            f"The model was fitted with the helpers {listed(lacking)}, which are not here. Add them to the table, or "
            "give their file with --with."
        )
    if options.holidays not in ("", fitted.holidays):
        raise ProctiError(
            f"The model was not fitted with the holidays {options.holidays}. Leave them out, or fit anew."
        )
    raw = panel_of(table, fitted.features, fitted.clock, fitted.helpers, fitted.holidays)
    domains, model = fitted.domains + fitted.helper_domains, fitted.model
    suspects = np.zeros(raw.values.shape, np.int8)
    # A model that was fitted to trust every reading goes on doing so, unless it is asked to replace some.
    screen = fitted.screen or (Screen.empty(len(domains)) if options.outliers == "replace" else None)
    if screen and options.outliers != "trust":
        suspects, _ = outliers.screened(raw, domains, screen, model.method.layout.stations, model.state)
    distribution = model.predict(raw.without(suspects > 0), domains, options)
    return _with_suspects(distribution, raw, suspects, options)._replace(is_later=True)
