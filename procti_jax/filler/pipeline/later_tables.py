"""Applying a fitted model to a table that it may not have been fitted on, or refusing to."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from procti_jax.data.gaps import last_and_linear
from procti_jax.errors import ProctiError
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.distribution.interface import Distribution
from procti_jax.filler.distribution.relations import Relations
from procti_jax.filler.distribution.spliced import FollowedDistribution, Splice, SplicedDistribution
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.pipeline import past_only
from procti_jax.filler.pipeline.fit import TablePrediction, digest_of
from procti_jax.filler.pipeline.limits import Hindsight
from procti_jax.filler.pipeline.table_model import TableModel
from procti_jax.filler.prepare import companions, levels, outliers
from procti_jax.filler.prepare.companions import LevelStep
from procti_jax.filler.prepare.history import on_the_clock_of, with_history
from procti_jax.filler.prepare.screening.panels import Reasons
from procti_jax.filler.tables import stations
from procti_jax.filler.tables.table import Table
from procti_jax.runtime.notices import listed

_log = logging.getLogger(__name__)
_ONE_DEVIATION = 0.68
_NEVER = -(2**60)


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
    if unknown := [name for name in table.helpers if name not in fitted.helpers + fitted.schema.helpers]:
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
        own = fitted.panel(table)
        joined, rows = _with_history(fitted, own, history)
        last = joined.last_values()[rows[own.first_rows]]
        states = {name: last[:, n] for n, name in enumerate(fitted.features) if table.kinds.get(name) == "state"}
    return replace(table, fitted_schedule=fitted.schedule, earlier_states=states)


def _with_history(
    fitted: TableModel, panel: Panel, history: Table | None, *, past_only: bool = False
) -> tuple[Panel, Int[np.ndarray, " row"]]:
    if history is None:
        return panel, np.arange(len(panel.values))
    _check(fitted, history, "the history")
    earlier = fitted.panel(stations.renamed(history, fitted.model.method.layout.stations), past_only=past_only)
    if history.grid.ahead_of_utc is None and history.grid.step:
        earlier = on_the_clock_of(panel, earlier, history.grid.step.seconds)
    return with_history(panel, earlier)


def _fitted_ends(fitted: TableModel, panel: Panel) -> Int[np.ndarray, " series"]:
    """A model of one series serves a series of any name."""
    only = max(fitted.ends.values()) if len(fitted.ends) == 1 else _NEVER
    return np.array([fitted.ends.get(name, only) for name in panel.names])


def is_fitted_table(fitted: TableModel, table: Table) -> bool:
    """Whether it has just the rows that the model was fitted on."""
    _check(fitted, table, "this table")
    return digest_of(fitted.panel(table)) == fitted.digest


def _first_unfitted(fitted: TableModel, panel: Panel) -> Int[np.ndarray, " series"]:
    """Each series' first tick that the model was not fitted on. The rows before it count only if all are there."""
    ends = _fitted_ends(fitted, panel)
    early = panel.before(ends)
    # A model that kept no digest knows its rows by their times alone.
    is_fitted = early.names and (digest_of(early) == fitted.digest if fitted.digest else panel.timed)
    return ends if is_fitted else np.full(len(ends), _NEVER)


def _from_both_sides(
    fitted: TableModel, panel: Panel, is_own: Bool[np.ndarray, " row"], options: FitOptions
) -> tuple[Distribution, Reasons, list[LevelStep]]:
    """`is_own` marks the table's rows, whose level counts, among those of their history."""
    domains, model, names = fitted.domains + fitted.helper_domains, fitted.model, fitted.model.method.layout.stations
    suspects = np.zeros(panel.values.shape, np.int8)
    if options.outliers != "trust":
        suspects, _ = outliers.screened(panel, domains, fitted.screen, names, model.state)
    panel = panel.without(suspects > 0)
    steps, followed = companions.follow(panel, names, model.state)
    # A later reading tells more of a column's level than another column does.
    is_read_later = pd.DataFrame(~np.isnan(panel.values[::-1])).groupby(panel.series_of_row[::-1]).cummax()[::-1]
    followed[:, is_read_later.to_numpy(bool)], shift = np.nan, companions.shift_of(steps, panel)
    moved, relearn, line_error = levels.change(panel, shift, is_own, domains, names, model.state)
    distribution = model.predict(panel, domains, options, moved, relearn=relearn)
    followed, line_error = followed[..., : panel.targets], np.broadcast_to(line_error, shift.shape)[:, : panel.targets]
    if np.isfinite(line_error).any():
        line = last_and_linear(panel.values[:, : panel.targets], panel.lengths, panel.positions)[1]
        deviation = np.diff(distribution.interval(_ONE_DEVIATION), axis=0)[0] / 2
        followed = np.where(line_error < deviation, [line, deviation], followed)
    return FollowedDistribution(distribution, followed, options.seed), suspects, steps


def _from_the_past(
    fitted: TableModel, raw: Panel, chosen: Bool[np.ndarray, " row"], options: FitOptions
) -> tuple[Distribution, Reasons, list[LevelStep]]:
    domains, model = fitted.domains + fitted.helper_domains, fitted.model
    steps: list[LevelStep] = []
    followed = np.full((2, *raw.values.shape), np.nan)
    if causal := model.causal():
        suspects = past_only.screened(raw, domains, fitted.screen, options)
        steps, followed = companions.follow(panel := raw.without(suspects > 0), causal.stations, model.state)
        parts = list(past_only.by_model(panel, chosen, domains, causal, model.state, options.seed, steps))
    else:
        # Such a model has no regressions of its own. Series that it does not know together each learn alone.
        parts, suspects, series = [], np.zeros(raw.values.shape, np.int8), np.arange(len(raw.names))
        for own in [series >= 0] if model.method.layout.wide else (series == one for one in series):
            rows = own[raw.series_of_row]
            found, suspects[rows], _ = past_only.in_stages(raw.select(own), chosen[rows], fitted, options)
            if found:
                parts.append(Splice(SplicedDistribution(found), np.cumsum(rows) - 1, (rows & chosen)[:, None]))
    spliced = SplicedDistribution(parts + past_only.usual_values(fitted, raw, parts, options))
    return FollowedDistribution(spliced, followed[..., : raw.targets], options.seed), suspects, steps


def predict_table(
    fitted: TableModel, table: Table, options: FitOptions, history: Table | None, from_the_past: bool | str
) -> TablePrediction:
    """The model's prediction for a table that `matched` has made, informed by the earlier rows in `history`."""
    if options.holidays not in ("", fitted.holidays):
        raise ProctiError(
            f"The model was not fitted with the holidays {options.holidays}. Leave them out, or fit anew."
        )
    own = fitted.panel(table)
    (raw, rows), known, count = _with_history(fitted, own, history), Hindsight(is_later=True), own.targets
    if history is not None:
        has_history = own.starts > raw.starts[: len(own.names)]
        known = known._replace(lead_in=np.where(has_history[:, None], raw.ages()[rows[own.first_rows] - 1, :count], -1))
    is_early = np.full(len(raw.values), not from_the_past)
    if from_the_past == "auto":
        is_early = raw.ticks < (turn := _first_unfitted(fitted, raw))[raw.series_of_row]
    known = known._replace(is_past_only=~is_early[rows])

    parts, suspects, is_own = [], np.zeros(raw.values.shape, np.int8), np.isin(np.arange(len(is_early)), rows)
    steps: list[LevelStep] = []
    if is_early.any():
        early = raw.before(raw.starts + np.add.reduceat(is_early, raw.first_rows, dtype=int))
        distribution, suspects[is_early], steps = _from_both_sides(fitted, early, is_own[is_early], options)
        parts.append(Splice(distribution, np.cumsum(is_early)[rows] - 1, is_early[rows, None]))
    if known.is_past_only.any():
        raw, _ = _with_history(fitted, fitted.panel(table, past_only=True), history, past_only=True)
        if from_the_past == "auto" and not raw.timed:
            # Without times, any rows but the fitted ones are taken to follow them.
            raw = replace(raw, starts=raw.starts + np.where(turn == _NEVER, _fitted_ends(fitted, raw).clip(min=0), 0))
        distribution, found, steps = _from_the_past(fitted, raw, is_own & ~is_early, options)
        suspects[~is_early] = found[~is_early]
        parts.append(Splice(distribution, rows, known.is_past_only[:, None]))
    spliced = SplicedDistribution(parts)
    suspects = outliers.confirmed(suspects[rows, :count], own.values[:, :count], spliced.interval)
    two_sided = np.where((suspects > 0) | known.is_past_only[:, None], np.nan, own.values[:, :count])
    return TablePrediction(spliced, suspects, _obeyed(fitted, two_sided, own.lengths), known, steps)


def _obeyed(fitted: TableModel, values: Cells, lengths: Int[np.ndarray, " series"]) -> Relations:
    """The model's relations, without those that the rows break. A model that recorded none takes the rows' own."""
    if fitted.relations is None:
        return Relations() if np.isnan(values).all(axis=0).any() else Relations.find(values, lengths, fitted.domains)
    kept = fitted.relations.obeyed_by(values, fitted.domains)
    formulas = kept.described(fitted.features)
    if dropped := [one for one in fitted.relations.described(fitted.features) if one not in formulas]:
        _log.warning("The new rows do not obey %s, so the fills are not made to.", listed(dropped))
    return kept
