"""Fitting a model to a table. The command and the `Imputer` both call `fit`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from procti_jax.errors import ProctiError
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.panel import CellMask, Panel
from procti_jax.filler.distribution.bounds import Rules
from procti_jax.filler.distribution.interface import Distribution
from procti_jax.filler.distribution.relations import Relations
from procti_jax.filler.methods.interface import MODEL_ONLY, Purpose
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.pipeline.limits import FillOptions, Hindsight
from procti_jax.filler.pipeline.panel_model import PanelModel
from procti_jax.filler.pipeline.table_model import TableModel
from procti_jax.filler.prepare import calendar, levels, outliers
from procti_jax.filler.prepare.companions import LevelStep
from procti_jax.filler.prepare.panels import Clock, panel_of
from procti_jax.filler.prepare.screening.panels import Reasons, Screen
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.columns.kinds import domains_of
from procti_jax.filler.tables.fitted_schedule import FittedSchedule
from procti_jax.filler.tables.table import Table
from procti_jax.filler.validate.accuracy import Accuracy


class TablePrediction(NamedTuple):
    """For the model's features, on the table's grid."""

    distribution: Distribution
    # Each cell's place in `screening.rules.REASONS`; 0 unless its reading is suspect.
    suspects: Reasons
    relations: Relations
    hindsight: Hindsight = Hindsight()
    steps: Sequence[LevelStep] = ()
    # Where each stretch of rows has a model of its own: what those have learned, in the place of the table's model.
    stages: Sequence[Rules] = ()


def fit(
    table: Table, options: FitOptions, purpose: Purpose = MODEL_ONLY, limits: FillOptions | None = None
) -> tuple[TableModel, TablePrediction]:
    """The model, and its prediction for this table, which means nothing unless the `purpose` asks for fills.

    Its accuracy is stated for the gaps that the `limits` would have filled.
    """
    names, clock = table.learnable, Clock.of(table)
    helpers = tuple(name for name, values in table.helpers.items() if not np.isnan(values).all())
    if options.holidays and not clock.cycles.times_a_day:
        raise ProctiError(
            "--holidays needs dates, with a step of a day or less. Leave it out, or name the dates with --time."
        )
    if options.holidays:
        calendar.check_code(options.holidays, pd.DatetimeIndex(table.grid.wall).year.unique().tolist())
    raw = panel_of(table, names, clock, helpers, options.holidays)
    expected = table.schedule.expected[:, [table.places[name] for name in names]]
    for cells in limits.left(table, table.series(names), expected, Hindsight()).values() if limits else ():
        expected &= ~cells
    past = panel_of(table, names, clock, helpers, options.holidays, past_only=True) if table.past_helpers else None
    found, count = fit_panel(raw, names + helpers, table.kinds, options, purpose, expected, past), len(names)
    fitted = TableModel(
        *(names, found.domains[:count], found.accuracy, clock, table.schema._replace(measured=names), found.model),
        helpers=helpers,
        helper_domains=found.domains[count:],
        holidays=options.holidays,
        relations=found.prediction.relations,
        screen=found.screen,
        schedule=table.schedule_to_keep() if purpose.for_later else FittedSchedule(),
        ends=dict(zip(raw.names, (raw.starts + raw.lengths).tolist(), strict=True)),
        digest=digest_of(raw) if purpose.for_later else "",
        rows=len(table.source.original.lines),
    )
    return fitted, found.prediction


def digest_of(panel: Panel) -> str:
    """By which the fitted rows are known again. Helpers from another table may since have grown."""
    return (replace(panel, values=panel.values[:, : panel.targets]) if panel.timed else panel).digest()


class PanelFit(NamedTuple):
    """All that is learned from a panel, and the prediction for it."""

    model: PanelModel
    domains: tuple[Domain, ...]
    accuracy: Accuracy
    screen: Screen
    prediction: TablePrediction


def fit_panel(
    raw: Panel,
    names: tuple[str, ...],
    kinds: Mapping[str, str],
    options: FitOptions,
    purpose: Purpose,
    expected: CellMask | bool = True,
    past: Panel | None = None,
) -> PanelFit:
    """Screen the panel, and fit on what is left. `names` include the helpers, and `expected` is the schedule."""
    panel, count = raw, raw.targets
    domains = domains_of(raw, names, kinds)
    suspects, screen = np.zeros(raw.values.shape, np.int8), Screen.empty(len(domains))
    if options.outliers != "trust":
        suspects, screen = outliers.screened(raw, domains, screen, raw.names, None)
    if suspects.any():
        panel = raw.without(suspects > 0)
        domains = domains_of(panel, names, kinds)
    domains = levels.giving_way(domains, panel, levels.twins(panel, FittedState.empty(), fitting=True))

    wanted = expected & (suspects[:, :count] == 0)
    relations = Relations.find(panel.values[:, :count], panel.lengths, domains[:count])
    past = past and past.without(suspects > 0)
    model, accuracy, distribution = PanelModel.fit(panel, names[:count], domains, options, purpose, wanted, past)
    suspects = outliers.confirmed(suspects[:, :count], raw.values[:, :count], distribution.interval)
    return PanelFit(model, domains, accuracy, screen, TablePrediction(distribution, suspects, relations))
