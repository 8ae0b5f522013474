"""Filling from the past only: by a saved model, or by one that is fitted again as the table's rows add up."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.distribution import past_only
from procti_jax.filler.distribution.bounds import Rules
from procti_jax.filler.distribution.relations import Relations
from procti_jax.filler.distribution.spliced import Splice, SplicedDistribution
from procti_jax.filler.methods.causal.model import CausalModel
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.pipeline.fit import TablePrediction
from procti_jax.filler.pipeline.limits import Hindsight
from procti_jax.filler.pipeline.table_model import TableModel
from procti_jax.filler.prepare import levels, outliers
from procti_jax.filler.prepare.companions import LevelStep, shift_of
from procti_jax.filler.prepare.kinds.encoding import Encoding
from procti_jax.filler.prepare.screening.panels import Reasons, Screen, on_arrival
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.columns.kinds import domains_of
from procti_jax.filler.tables.schedule import ReadingSchedule
from procti_jax.filler.tables.table import NO_EVENT, Table

RowFlags = Bool[np.ndarray, " row"]
# Without a fitted model, one is fitted on the first so many steps, and again whenever they have grown to the next.
_REFITS = (0, 32, 128, *(512 * 2**power for power in range(24)))
# A few readings do not show a column's precision, and none leave it unrounded.
_ENOUGH_READINGS, _SPARE_DECIMALS, _UNROUNDED = 20, 2, 12


def screened(raw: Panel, domains: Sequence[Domain], screen: Screen, options: FitOptions) -> Reasons:
    """The readings that look like faults as they arrive."""
    is_trusted = options.outliers == "trust"
    return np.zeros(raw.values.shape, np.int8) if is_trusted else on_arrival(raw, domains, screen)


def by_model(
    panel: Panel,
    chosen: RowFlags,
    domains: Sequence[Domain],
    model: CausalModel | None,
    state: FittedState,
    seed: int,
    steps: Sequence[LevelStep] = (),
) -> Iterator[Splice]:
    """Fills for the `chosen` rows. Each row knows only of the `steps` that earlier ones have shown."""
    times = sorted({panel.starts.min(), *(step.known for step in steps), panel.ticks.max() + 1})
    for start, end in zip(times, times[1:], strict=False):
        if (rows := (chosen & (start <= panel.ticks) & (panel.ticks < end))[:, None]).any():
            own, kept = panel.before(end), panel.ticks < end
            encoding = Encoding.fit(own, domains, model.stations if model else own.names, state.copy(), past_only=True)
            shift = shift_of([step for step in steps if step.known <= start], own)
            cells = rows[kept] & (np.arange(len(domains)) < panel.targets)
            yield Splice(past_only.predict(model, encoding, state.copy(), cells, seed, shift), kept.cumsum() - 1, rows)


def in_stages(
    raw: Panel, chosen: RowFlags, fitted: TableModel, options: FitOptions, kinds: dict[str, str] | None = None
) -> tuple[list[Splice], Reasons, list[Rules]]:
    """Each stretch by a model of the rows before it. With the user's `kinds`, those rows decide the domains too."""
    parts, stages, suspects = [], [], np.zeros(raw.values.shape, np.int8)
    domains, count = fitted.domains + fitted.helper_domains, raw.targets
    for start, end in _stretches(raw):
        rows, is_earlier, state = (start <= raw.ticks) & (raw.ticks < end), raw.ticks < start, FittedState.empty()
        early = raw.without((suspects > 0) | ~is_earlier[:, None]).before(max(start, raw.starts.min() + 1))
        alike = levels.twins(early, state, fitting=True)
        if kinds is not None:
            found = levels.giving_way(domains_of(early, fitted.features + fitted.helpers, kinds), early, alike)
            domains = tuple(map(_of_few_readings, found, (~np.isnan(early.values)).sum(axis=0)))
        so_far, is_so_far = raw.before(end), raw.ticks < end
        own = screened(so_far, domains, Screen.empty(len(domains)), options)
        suspects[rows], model, relations = own[rows[is_so_far]], None, Relations()
        Encoding.fit(early, domains, early.names, state, past_only=True)
        if is_earlier.any():
            model = past_only.fit(early, domains, state, keep_rows=False)
            relations = Relations.find(early.values[:, :count], early.lengths, domains[:count])
        trusted, wanted = so_far.without(suspects[is_so_far] > 0), rows & chosen
        for distribution, _, _ in by_model(trusted, wanted[is_so_far], domains, model, state, options.seed):
            parts.append(Splice(distribution, np.cumsum(is_so_far) - 1, wanted[:, None]))
        stages.append(Rules(domains[:count], relations, rows))
    return parts, suspects, stages


def from_its_own_past(
    fitted: TableModel, table: Table, options: FitOptions, *, guesses: bool
) -> tuple[Table, TablePrediction]:
    """The model has seen every row, so it decides nothing but, if it `guesses`, the gaps with nothing before them."""
    raw = fitted.panel(table, past_only=True)
    everywhere, count = np.ones(len(raw.values), bool), raw.targets
    parts, suspects, stages = in_stages(raw, everywhere, fitted, options, table.kinds)
    distribution = SplicedDistribution(parts + usual_values(fitted, raw, parts, options) if guesses else parts)
    suspects = outliers.confirmed(suspects[:, :count], raw.values[:, :count], distribution.interval)
    schedule = replace(table, keeps_schedule=True).schedule
    for start, end in [*_stretches(raw)][1:] if table.follows_schedule else ():
        is_earlier, seen = raw.ticks < start, ~np.isnan(table.readings)
        own, cells = ReadingSchedule.always(seen.shape), (~is_earlier & (raw.ticks < end))[:, None]
        table.schedule_to_keep(is_earlier).apply(own, seen, table.grid, table.series_names(), table.places)
        occasional = [name for name in table.occasional_among(is_earlier) if name not in table.kinds]
        own.leave(~seen & np.isin(list(table.columns), occasional), NO_EVENT)
        for reason in own.reasons:
            schedule.leave(own.because(reason) & cells, reason)
    table, known = replace(table, given_schedule=schedule), Hindsight(is_past_only=everywhere)
    return table, TablePrediction(distribution, suspects, stages[-1].relations, known, (), stages)


def usual_values(fitted: TableModel, raw: Panel, parts: list[Splice], options: FitOptions) -> list[Splice]:
    """With nothing before it, a gap gets what the model expects of a row that has no reading at all."""
    cells = np.any([part.cells for part in parts], axis=0) & [domain.kind != "counter" for domain in fitted.domains]
    cells &= np.isnan(SplicedDistribution(parts).centre) & np.isnan(raw.values[:, : raw.targets])
    if not cells.any():
        return []
    one: Int[np.ndarray, " 1"] = np.ones(1, int)
    names = fitted.model.method.layout.stations[:1] or ("",)
    blank = Panel(raw.values[:1] * np.nan, one, 0 * one, names, raw.timed, raw.cycles, helpers=raw.helpers)
    usual = fitted.model.predict(blank, fitted.domains + fitted.helper_domains, options)
    return [Splice(usual, np.zeros(len(cells), int), cells)]


def _stretches(panel: Panel) -> Iterator[tuple[int, int]]:
    times = (panel.starts.min() + np.array(_REFITS)).tolist()
    return itertools.compress(itertools.pairwise(times), np.diff(np.searchsorted(np.sort(panel.ticks), times)))


def _of_few_readings(domain: Domain, readings: int) -> Domain:
    spare = 0 if readings >= _ENOUGH_READINGS or domain.codes else _SPARE_DECIMALS if readings else _UNROUNDED
    return domain._replace(decimals=domain.decimals + spare)
