"""Fitting a model to an understood table, and predicting its own gaps, for the command and the `Imputer` alike."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from procti_jax.errors import ProctiError
from procti_jax.filler.causal.model import CausalModel
from procti_jax.filler.data.panel import CellMask, Panel
from procti_jax.filler.filling import calendar, outliers, past_only
from procti_jax.filler.filling.accuracy import Accuracy
from procti_jax.filler.filling.kinds.encoding import Encoding
from procti_jax.filler.filling.limits import Hindsight, Limits
from procti_jax.filler.filling.methods.interface import FitOptions
from procti_jax.filler.filling.panel_model import PanelModel
from procti_jax.filler.filling.panels import Clock, panel_of
from procti_jax.filler.filling.relations import Relations
from procti_jax.filler.filling.screening import arrivals
from procti_jax.filler.filling.screening.panels import Reasons, Screen
from procti_jax.filler.filling.spliced import Distribution, Splice, SplicedDistribution
from procti_jax.filler.filling.table_model import TableModel
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.columns.kinds import domains_of
from procti_jax.filler.tables.fitted_schedule import FittedSchedule
from procti_jax.filler.tables.table import Table


class TablePrediction(NamedTuple):
    """For the model's features, on the table's grid."""

    distribution: Distribution
    # Each cell's place in `screening.rules.REASONS`; 0 unless its reading is suspect.
    suspects: Reasons
    replaces_suspects: bool
    relations: Relations
    hindsight: Hindsight = Hindsight()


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
    for cells in limits.left(table, table.series(names), expected, Hindsight()).values() if limits else ():
        expected &= ~cells
    is_past_only = options.past_only is True and options.fills
    found = fit_panel(
        raw, names + helpers, table.kinds, options._replace(fills=options.fills and not is_past_only), expected
    )
    count = len(names)
    fitted = TableModel(
        *(names, found.domains[:count], found.accuracy, clock, table.schema._replace(measured=names), found.model),
        helpers=helpers,
        helper_domains=found.domains[count:],
        holidays=options.holidays,
        relations=found.relations,
        screen=found.screen,
        schedule=table.schedule_to_keep() if options.for_later else FittedSchedule(),
        ends=dict(zip(raw.names, (raw.starts + raw.lengths).tolist(), strict=True)),
        digest=raw.digest() if options.for_later and not raw.timed else "",
    )
    if not is_past_only:
        return fitted, found.prediction
    # The model has seen every row, so each fill comes from another that is fitted on the rows before it.
    everywhere = np.ones(len(raw.values), bool)
    parts, suspects = from_the_past(fitted, raw, np.flatnonzero(everywhere), everywhere, options, None)
    distribution = SplicedDistribution(parts)
    suspects = outliers.confirmed(suspects[:, :count], raw.values[:, :count], distribution)
    return fitted, found.prediction._replace(
        distribution=distribution, suspects=suspects, hindsight=Hindsight(is_past_only=everywhere)
    )


class PanelFit(NamedTuple):
    """All that is learned from a panel, and the prediction for it."""

    model: PanelModel
    domains: tuple[Domain, ...]
    accuracy: Accuracy
    relations: Relations
    screen: Screen
    prediction: TablePrediction


def fit_panel(
    raw: Panel, names: tuple[str, ...], kinds: Mapping[str, str], options: FitOptions, expected: CellMask | bool = True
) -> PanelFit:
    """Screen the panel, and fit on what is left. `names` include the helpers, and `expected` is the schedule."""
    panel, count = raw, raw.targets
    domains = domains_of(names, raw.values, raw.lengths, kinds)
    suspects, screen = np.zeros(raw.values.shape, np.int8), Screen.empty(len(domains))
    if options.outliers != "trust":
        suspects, screen = outliers.screened(raw, domains, screen, raw.names, None)
    if suspects.any():
        panel = raw.without(suspects > 0)
        domains = domains_of(names, panel.values, panel.lengths, kinds)

    wanted = expected & (suspects[:, :count] == 0)
    relations = Relations.find(panel.values[:, :count], panel.lengths, domains[:count], names[:count])
    model, accuracy, distribution = PanelModel.fit(panel, names[:count], domains, options, wanted)
    suspects = outliers.confirmed(suspects[:, :count], raw.values[:, :count], distribution)
    prediction = TablePrediction(distribution, suspects, options.outliers == "replace", relations)
    return PanelFit(model, domains, accuracy, relations, screen, prediction)


def from_the_past(
    fitted: TableModel,
    raw: Panel,
    rows: Int[np.ndarray, " row"],
    chosen: Bool[np.ndarray, " row"],
    options: FitOptions,
    causal: CausalModel | None,
) -> tuple[list[Splice], Reasons]:
    """Fills from the past only for the `chosen` ones of the table's `rows` of a panel, and the panel's suspects."""
    domains, model = fitted.domains + fitted.helper_domains, fitted.model
    suspects, wanted = np.zeros(raw.values.shape, np.int8), np.zeros(raw.values.shape, bool)
    if options.outliers != "trust":
        suspects = arrivals.screened(raw, domains, fitted.screen if causal else Screen.empty(len(domains)))
    wanted[rows[chosen], : raw.targets] = True
    stations, panel = model.method.layout.stations, raw.without(suspects > 0)
    encoding = Encoding.fit(panel, domains, stations, model.state.copy(), past_only=True)
    distribution = past_only.predict(causal, encoding, model.state, wanted, options.seed)
    parts = [Splice(distribution, rows, cells := wanted[rows, : raw.targets])]
    is_guessable = [domain.kind != "counter" for domain in fitted.domains]
    unknown = np.isnan(distribution.centre[rows]) & np.isnan(panel.values[rows, : raw.targets]) & cells & is_guessable
    if unknown.any():
        # With nothing before it, a gap gets what the model expects of a row that has no reading at all.
        first = raw.select(np.arange(len(raw.names)) == 0).before(raw.starts[0] + 1)
        usual = model.predict(first.without(np.ones(first.values.shape, bool)), domains, options._replace(fills=True))
        parts.append(Splice(usual, 0 * rows, unknown))
    return parts, suspects
