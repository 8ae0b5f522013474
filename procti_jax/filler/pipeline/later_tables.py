"""Applying a fitted model to a table that it may not have been fitted on, or refusing to."""

import logging
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from procti_jax.errors import ProctiError
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.distribution.predictive import PredictiveDistribution
from procti_jax.filler.distribution.relations import Relations
from procti_jax.filler.distribution.spliced import Splice, SplicedDistribution
from procti_jax.filler.methods.causal.model import CausalModel
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.pipeline.fit import TablePrediction
from procti_jax.filler.pipeline.limits import Hindsight
from procti_jax.filler.pipeline.past_only import predict as predict_from_the_past
from procti_jax.filler.pipeline.table_model import TableModel
from procti_jax.filler.prepare import levels, outliers
from procti_jax.filler.prepare.history import on_the_clock_of, with_history
from procti_jax.filler.prepare.kinds.encoding import Encoding
from procti_jax.filler.prepare.panels import panel_of
from procti_jax.filler.prepare.screening import arrivals
from procti_jax.filler.prepare.screening.panels import Reasons, Screen
from procti_jax.filler.tables import stations
from procti_jax.filler.tables.table import Table
from procti_jax.runtime.notices import listed

_log = logging.getLogger(__name__)
_NEVER = 2**62


def _check(fitted: TableModel, table: Table, what: str) -> None:
    if lacking := [name for name in fitted.features if name not in table.columns]:
        raise ProctiError(
            f"The model was fitted with the columns {listed(lacking)}, which {what} lacks. "
            "Add them (empty ones will do), or fit a model on this table."
        )
    for name, domain in zip(fitted.features, fitted.domains, strict=True):
        if table.kinds.get(name, domain.kind) != domain.kind:
            raise ProctiError(f"The model was fitted with {name!r} as {domain.kind}. Fit anew with this --kind.")
    if fitted.needs_dates and not table.has_calendar:
        raise ProctiError(
            f"The model was fitted with a clock, and {what} has no dates. Name them with --time, or fit anew."
        )
    step, own = fitted.clock.step, table.grid.step
    if step and own and own != step and fitted.clock.calendar == table.has_calendar and not fitted.schema.fine_step:
        raise ProctiError(
            f"The model was fitted on steps of {step.label}, and {what} has steps of {own.label}. Fit a model on this "
            "table. If it only lacks rows, give the model's step with --freq."
        )
    if lacking := [name for name in fitted.helpers if name not in table.helpers]:
        raise ProctiError(
            f"The model was fitted with the helpers {listed(lacking)}, which {what} lacks. Add them to it, or give "
            "their file with --with."
        )
    unknown = [name for name in table.helpers if name not in fitted.helpers + fitted.schema.helpers]
    if unknown:
        raise ProctiError(
            f"The model was not fitted with the helpers {listed(unknown)}, so it cannot use them. Leave them out, or "
            "fit anew with them."
        )


def matched(fitted: TableModel, table: Table, history: Table | None = None, *, adds_rows: bool = False) -> Table:
    """The table as the model knows it: with its names for the series and its schedules, and the history's states."""
    _check(fitted, table, "this table")
    names, is_network = fitted.model.method.layout.stations, fitted.model.method.layout.wide
    if len(names) > 1:
        table = stations.renamed(table, names)
        table = stations.completed(table, names, adds_rows=adds_rows) if is_network else table
    states = {}
    if history is not None and table.of_kind("state"):
        own = _panel(fitted, table)
        joined, rows = _with_history(fitted, own, history)
        last = joined.last_values()[rows[own.first_rows]]
        states = {name: last[:, n] for n, name in enumerate(fitted.features) if table.kinds.get(name) == "state"}
    return replace(table, fitted_schedule=fitted.schedule, earlier_states=states)


def _panel(fitted: TableModel, table: Table) -> Panel:
    return panel_of(table, fitted.features, fitted.clock, fitted.helpers, fitted.holidays)


def _with_history(fitted: TableModel, panel: Panel, history: Table) -> tuple[Panel, Int[np.ndarray, " row"]]:
    _check(fitted, history, "the history")
    earlier = _panel(fitted, stations.renamed(history, fitted.model.method.layout.stations))
    if history.grid.ahead_of_utc is None and history.grid.step:
        earlier = on_the_clock_of(panel, earlier, history.grid.step.seconds)
    return with_history(panel, earlier)


def _later_rows(fitted: TableModel, panel: Panel) -> tuple[Panel, Bool[np.ndarray, " row"]]:
    """The rows past the end of the fitted table. A series that is independent of that table has none."""
    ends = fitted.ends
    runs_together = len(ends) == len(panel.names) == 1 or (panel.timed and fitted.model.method.layout.wide)
    turn = np.array([ends.get(name, max(ends.values()) if ends and runs_together else _NEVER) for name in panel.names])
    if not panel.timed:
        # Without times, any rows but the fitted ones are taken to follow them.
        turn = np.where(fitted.digest in ("", panel.digest()), _NEVER, turn)
        panel = replace(panel, starts=np.where(turn == _NEVER, panel.starts, turn))
    return panel, panel.ticks >= turn[panel.series_of_row]


def _from_both_sides(
    fitted: TableModel, panel: Panel, is_own: Bool[np.ndarray, " row"], options: FitOptions
) -> tuple[PredictiveDistribution, Reasons]:
    """`is_own` marks the table's rows, whose level counts, among those of their history."""
    domains, model, suspects = (
        fitted.domains + fitted.helper_domains,
        fitted.model,
        np.zeros(panel.values.shape, np.int8),
    )
    names = model.method.layout.stations
    if options.outliers != "trust":
        suspects, _ = outliers.screened(panel, domains, fitted.screen, names, model.state)
    panel = panel.without(suspects > 0)
    moved, relearn = levels.change(panel.without(~is_own[:, None]), domains, names, model.state)
    shift = moved[panel.series_of_row] if moved.any() else None
    return model.predict(panel, domains, options, shift, relearn=relearn), suspects


def predict_table(
    fitted: TableModel, table: Table, options: FitOptions, history: Table | None, past_only: bool | str
) -> TablePrediction:
    """The model's prediction for a table that `matched` has made, informed by the earlier rows in `history`."""
    if options.holidays not in ("", fitted.holidays):
        raise ProctiError(
            f"The model was not fitted with the holidays {options.holidays}. Leave them out, or fit anew."
        )
    raw = own = _panel(fitted, table)
    rows, known, count = np.arange(len(own.values)), Hindsight(is_later=True), own.targets
    if history is not None:
        raw, rows = _with_history(fitted, own, history)
        has_history = own.starts > raw.starts[: len(own.names)]
        known = known._replace(lead_in=np.where(has_history[:, None], raw.ages()[rows[own.first_rows] - 1, :count], -1))
    is_past_only = np.full(len(raw.values), past_only is True)
    if past_only == "auto":
        raw, is_past_only = _later_rows(fitted, raw)
    known, is_early = known._replace(is_past_only=is_past_only[rows]), ~is_past_only

    parts, suspects = [], np.zeros(raw.values.shape, np.int8)
    if is_early.any():
        early = raw.before(raw.starts + np.add.reduceat(is_early, raw.first_rows, dtype=int))
        is_own = np.isin(np.flatnonzero(is_early), rows)
        distribution, suspects[is_early] = _from_both_sides(fitted, early, is_own, options)
        parts.append(Splice(distribution, np.cumsum(is_early)[rows] - 1, is_early[rows, None].repeat(count, axis=1)))
    if is_past_only.any():
        splices, found = from_the_past(fitted, raw, rows, known.is_past_only, options, fitted.model.causal())
        parts, suspects[is_past_only] = parts + splices, found[is_past_only]
    spliced = SplicedDistribution(parts)
    suspects = outliers.confirmed(suspects[rows, :count], own.values[:, :count], spliced.interval)
    two_sided = np.where((suspects > 0) | known.is_past_only[:, None], np.nan, own.values[:, :count])
    relations = _obeyed(fitted, two_sided, own.lengths)
    return TablePrediction(spliced, suspects, relations, known)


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
    distribution = predict_from_the_past(causal, encoding, model.state, wanted, options.seed)
    parts = [Splice(distribution, rows, cells := wanted[rows, : raw.targets])]
    is_guessable = [domain.kind != "counter" for domain in fitted.domains]
    unknown = np.isnan(distribution.centre[rows]) & np.isnan(panel.values[rows, : raw.targets]) & cells & is_guessable
    if unknown.any():
        # With nothing before it, a gap gets what the model expects of a row that has no reading at all.
        first = raw.select(np.arange(len(raw.names)) == 0).before(raw.starts[0] + 1)
        usual = model.predict(first.without(np.ones(first.values.shape, bool)), domains, options)
        parts.append(Splice(usual, 0 * rows, unknown))
    return parts, suspects


def _obeyed(fitted: TableModel, values: Cells, lengths: Int[np.ndarray, " series"]) -> Relations:
    """The model's relations, without those that the rows break. A model that recorded none takes the rows' own."""
    if fitted.relations is None:
        if np.isnan(values).all(axis=0).any():
            return Relations()
        return Relations.find(values, lengths, fitted.domains, fitted.features)
    kept = fitted.relations.obeyed_by(values, fitted.domains)
    formulas = kept.described(fitted.features)
    if dropped := [one for one in fitted.relations.described(fitted.features) if one not in formulas]:
        _log.warning("The new rows do not obey %s, so the fills are not made to.", listed(dropped))
    return kept
