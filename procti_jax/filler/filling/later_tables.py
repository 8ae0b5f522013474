"""Applying a fitted model to a table that it may not have been fitted on, or refusing to."""

import logging
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from procti_jax.errors import ProctiError
from procti_jax.filler.data.panel import Panel
from procti_jax.filler.filling import levels, outliers
from procti_jax.filler.filling.history import on_the_clock_of, with_history
from procti_jax.filler.filling.job import TablePrediction, from_the_past
from procti_jax.filler.filling.limits import Hindsight
from procti_jax.filler.filling.methods.interface import FitOptions
from procti_jax.filler.filling.panels import panel_of
from procti_jax.filler.filling.relations import Relations
from procti_jax.filler.filling.spliced import Splice, SplicedDistribution
from procti_jax.filler.filling.table_model import TableModel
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


def _first_later_ticks(fitted: TableModel, panel: Panel, own: Panel) -> Int[np.ndarray, " series"]:
    """Where each series passes the end of the fitted table. One that is independent of that table never does."""
    ends = fitted.ends
    runs_together = len(ends) == len(own.names) == 1 or (own.timed and fitted.model.method.layout.wide)
    unknown = max(ends.values()) if ends and runs_together else _NEVER
    ticks = np.array([ends.get(name, unknown) for name in panel.names])
    if own.timed:
        return ticks
    # Without times, any rows but the fitted ones are taken to follow them.
    return np.where((ticks == _NEVER) | (fitted.digest in ("", own.digest())), _NEVER, -_NEVER)


def predict_table(
    fitted: TableModel, table: Table, options: FitOptions, history: Table | None = None
) -> TablePrediction:
    """The model's prediction for a table that `matched` has made, informed by the earlier rows in `history`."""
    if options.holidays not in ("", fitted.holidays):
        raise ProctiError(
            f"The model was not fitted with the holidays {options.holidays}. Leave them out, or fit anew."
        )
    raw = own = _panel(fitted, table)
    rows, domains, model = np.arange(len(own.values)), fitted.domains + fitted.helper_domains, fitted.model
    if history is not None:
        raw, rows = _with_history(fitted, own, history)
    turn = np.full(len(raw.names), -_NEVER if options.past_only else _NEVER)
    turn = _first_later_ticks(fitted, raw, own) if options.past_only == "auto" else turn
    is_past_only = raw.ticks >= turn[raw.series_of_row]

    parts, suspects = [], np.zeros(raw.values.shape, np.int8)
    every_column = np.ones((1, raw.targets), bool)
    if not is_past_only[rows].all():
        early = raw.before(turn) if is_past_only.any() else raw
        if options.outliers != "trust":
            found = outliers.screened(early, domains, fitted.screen, model.method.layout.stations, model.state)[0]
            suspects[~is_past_only] = found
        early = early.without(suspects[~is_past_only] > 0)
        # The level is that of the table's own rows, and not of their history.
        is_own = np.isin(np.flatnonzero(~is_past_only), rows)
        moved, relearn = levels.change(
            early.without(~is_own[:, None]), domains, model.method.layout.stations, model.state
        )
        shift = moved[early.series_of_row] if moved.any() else None
        distribution = model.predict(early, domains, options._replace(relearn=relearn), shift)
        parts.append(Splice(distribution, np.cumsum(~is_past_only)[rows] - 1, ~is_past_only[rows, None] & every_column))
    if is_past_only[rows].any():
        splices, found = from_the_past(fitted, raw, rows, is_past_only[rows], options, model.causal())
        parts, suspects[is_past_only] = parts + splices, found[is_past_only]
    spliced = SplicedDistribution(parts)
    suspects = outliers.confirmed(suspects[rows, : raw.targets], own.values[:, : raw.targets], spliced)
    relations = _obeyed(fitted, own.without(np.pad(suspects > 0, ((0, 0), (0, raw.helpers)))), is_past_only[rows])
    earlier = rows[own.first_rows] - 1
    lead_in = np.where((own.starts > raw.starts[: len(own.names)])[:, None], raw.ages()[earlier], -1)
    hindsight = Hindsight(True, is_past_only[rows], lead_in[:, : raw.targets])
    return TablePrediction(spliced, suspects, options.outliers == "replace", relations, hindsight)


def _obeyed(fitted: TableModel, panel: Panel, is_past_only: Bool[np.ndarray, " row"]) -> Relations:
    """The model's relations, without those that the rows break. A model that recorded none takes the rows' own."""
    values = np.where(is_past_only[:, None], np.nan, panel.values[:, : panel.targets])
    if fitted.relations is None:
        if np.isnan(values).all(axis=0).any():
            return Relations()
        return Relations.find(values, panel.lengths, fitted.domains, fitted.features)
    kept = fitted.relations.obeyed_by(values, fitted.domains)
    if dropped := [
        one for one in fitted.relations.described(fitted.features) if one not in kept.described(fitted.features)
    ]:
        _log.warning("The new rows do not obey %s, so the fills are not made to.", listed(dropped))
    return kept
