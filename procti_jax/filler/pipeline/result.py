"""A finished fill: the values, intervals and draws of a table's gaps, in its own rows and precision."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from procti_jax.data.series import Series
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.matrix import Column
from procti_jax.filler.core.panel import CellMask, Cells
from procti_jax.filler.distribution.bounds import PLAIN_MEAN, BoundedDistribution, Rules
from procti_jax.filler.distribution.interface import Distribution
from procti_jax.filler.pipeline.fit import TablePrediction
from procti_jax.filler.pipeline.limits import UNCHECKED, FillOptions, GapPlaces
from procti_jax.filler.pipeline.table_model import TableModel
from procti_jax.filler.prepare import levels, outliers
from procti_jax.filler.prepare.kinds.counters import Counter
from procti_jax.filler.prepare.panels import Clock, panel_of
from procti_jax.filler.tables import edits
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.schedule import ReadingSchedule
from procti_jax.filler.tables.source import Edits
from procti_jax.filler.tables.table import Table
from procti_jax.runtime.notices import listed

_log = logging.getLogger(__name__)
_VALUES_FOR_A_DOMAIN = 20
# A gap that is this many times as long as those that were checked stays empty, unless the rest of the table narrows its
# intervals to less than this share of the column's usual range.
_UNCHECKED_TIMES, _UNINFORMED_WIDTH = 4, 0.6
STATUSES = ("read", "filled", "replaced", "suspect", "empty")
FILLED, REPLACED, SUSPECT, EMPTY = range(1, len(STATUSES))


def _announce(fitted: TableModel, table: Table, *, two_sided: bool) -> None:
    methods = fitted.accuracy.columns["method"].to_dict()
    others = [name for name in table.columns if name not in methods]
    for is_empty, reason in ((True, "there are no values"), (False, "the model was fitted on other columns")):
        if names := [name for name in others if np.isnan(table.columns[name].values).all() == is_empty]:
            _log.warning("Not filled, because %s: %s.", reason, listed(names))
    gappy = itertools.compress(table.columns, np.isnan(table.values).any(axis=0))
    if two_sided and (linear := [name for name in gappy if methods.get(name) == "linear"]):
        reason = "when known values were hidden, the model filled them no better"
        _log.warning("%s %s linear interpolation: %s.", listed(linear), "gets" if len(linear) == 1 else "get", reason)


def _announce_unmeasured(table: Table, names: tuple[str, ...]) -> None:
    if len(table.grid.lengths) > 1 and (lacking := panel_of(table, names, Clock.of(table)).never_measured()).any():
        stations, variables = np.array(table.series_names())[lacking.any(axis=1)], np.array(names)[lacking.any(axis=0)]
        _log.warning(
            "%s never measured %s%s. Those cells are filled from how the variables relate in the other series, "
            "with wide intervals; --no-extrapolate leaves them empty.",
            listed(stations.tolist()),
            "" if lacking.sum() == len(stations) * len(variables) else "some of ",
            listed(variables.tolist()),
        )


class Filling:
    """Arrays have the output's rows and the table's measured columns, and are NaN except in filled cells."""

    def __init__(
        self,
        fitted: TableModel,
        prediction: TablePrediction,
        table: Table,
        limits: FillOptions,
        rows: edits.OutputRows,
        marked: tuple[int, ...],
        replaces_suspects: bool,
    ) -> None:
        self.suspects, self.relations, self.hindsight = prediction.suspects, prediction.relations, prediction.hindsight
        is_past_only = np.broadcast_to(self.hindsight.is_past_only, len(self.suspects))
        self.as_read = table
        if replaces_suspects and self.suspects.any():
            table = outliers.as_gaps(table, fitted.features, self.suspects)
        self.fitted, self.table, self.rows, self._marked = fitted, table, rows, marked
        self.gaps: Bool[np.ndarray, "row column"] = edits.gaps(table, self.rows)
        series, unbounded = table.series(fitted.features), prediction.distribution
        _announce(fitted, table, two_sided=not is_past_only.all())
        if not self.hindsight.is_later and limits.extrapolate is True:
            _announce_unmeasured(table, fitted.features)
        self.trusted, self.steps, self.limits = series.without(self.suspects > 0), prediction.steps, limits
        self._rules = list(self._rules_of_rows(prediction.stages, is_past_only))
        self.domains = dict(zip(fitted.features, self._rules[0].domains, strict=True))
        # What is written has room for the digits of every stretch's fills.
        for own in prediction.stages:
            for (name, domain), early in zip(self.domains.items(), own.domains, strict=True):
                if domain.decimals < early.decimals:
                    self.domains[name] = domain._replace(decimals=early.decimals)
        self.places = [table.places[name] for name in fitted.features]
        # Why each cell of the model's features stays, if it is empty.
        self.left = ReadingSchedule(table.schedule.reason_of_cell[:, self.places], list(table.schedule.reasons))
        for reason, cells in limits.left(table, series, self.left.expected, self.hindsight).items():
            self.left.leave(cells, reason)
        if limits.extrapolate == "auto":
            self.left.leave(self._unchecked(unbounded, series) & ~is_past_only[:, None], UNCHECKED)
        self._bounded = partial(BoundedDistribution, suspect=self.suspects > 0, is_past_only=is_past_only)
        self.distribution = self._bounded(unbounded, series, self._rules, self.left.expected, limits.estimate)

    def _within_limits(self, domains: Sequence[Domain]) -> list[Domain]:
        """Within the user's bounds, and what each column's type can store."""
        table, bounds, found = self.table, self.limits.bounds, []
        for name, domain in zip(self.fitted.features, domains, strict=True):
            domain = domain.bounded(bounds[name]) if name in bounds else domain
            found.append(domain.held_by(table.source.columns[table.columns[name].position].dtype))
        return found

    def _rules_of_rows(self, stages: Sequence[Rules], is_past_only: np.ndarray) -> Iterator[Rules]:
        fitted, values = self.fitted, self.trusted.values
        panel, learned = replace(fitted.panel(self.table), values=values), []
        alike = levels.twins(panel, fitted.model.state)
        for domain, column in zip(fitted.domains, values.T, strict=True):
            known = column[~np.isnan(column) & ~is_past_only]
            shows_domain = not fitted.knows_domains and len(known) >= _VALUES_FOR_A_DOMAIN
            learned.append(Domain.of(known) if shows_domain else domain.admitting(known))
        two_sided = levels.giving_way(learned, panel.without(is_past_only[:, None]), alike)
        yield Rules(self._within_limits(two_sided), self.relations, ~is_past_only)
        # A row that is filled from the past keeps to what was learned, until a reading has passed a bound.
        alike = np.eye(len(alike), dtype=bool) if stages else alike
        for domains, relations, rows in (stages or [Rules(two_sided, self.relations)]) if is_past_only.any() else ():
            is_free = levels.passed(panel, domains, alike).any(axis=1)
            free = [one._replace(low=-np.inf, high=np.inf, codes=(), smallest=0) for one in domains]
            yield Rules(self._within_limits(domains), relations, rows & is_past_only & ~is_free)
            yield Rules(self._within_limits(free), relations, rows & is_past_only & is_free)

    def _unchecked(self, distribution: Distribution, series: Series) -> CellMask:
        places = GapPlaces.of(series, self.left.expected)
        cells = (places.length > _UNCHECKED_TIMES * self.fitted.model.calibration.checked) & self.left.expected
        if not cells.any():
            return cells
        lower, upper = distribution.interval(0.9)
        gap = np.cumsum(~np.isnan(series.values), axis=0) + self.table.grid.series[:, None]
        for column in np.flatnonzero(cells.any(axis=0)):
            rows, usual = np.flatnonzero(cells[:, column]), pd.Series(series.values[:, column]).quantile([0.05, 0.95])
            widths = pd.Series(upper[rows, column] - lower[rows, column]).groupby(gap[rows, column]).transform("mean")
            has_company = (~np.isnan(series.values[rows])).any() or len(series.lengths) > 1 or bool(self.fitted.helpers)
            cells[rows, column] = (widths > _UNINFORMED_WIDTH * np.ptp(usual)) | (not has_company)
        return cells

    @cached_property
    def written(self) -> CellMask:
        """On the grid, true for the features' cells that are filled in the output, or in a row that it could have."""
        rows, written = edits.output_rows(self.table, insert=True), np.zeros(self.left.expected.shape, bool)
        for column, gaps in zip(written.T, edits.gaps(self.table, rows).T[self.places], strict=True):
            column[rows.slot[gaps]] = True
        return written & self.left.expected & ~np.isnan(self.distribution.centre)

    @property
    def has_estimates(self) -> bool:
        """Whether the model has filled any cell. Without one, its accuracy says nothing."""
        return bool((self.written & np.isnan(self.trusted.values)).any())

    @property
    def formulas(self) -> list[str]:
        """The relations that every fill keeps."""
        kept = self.relations
        if self.hindsight.is_past_only.any():
            kept = kept.obeyed_by(self.trusted.values, self.fitted.domains)._replace(accumulations=())
        return kept.described(self.fitted.features)

    def expected_values(self, left_out: CellMask, wanted: CellMask) -> BoundedDistribution:
        """With the mean in the `wanted` gaps, and in the place of the readings that are `left_out`."""
        series = self.as_read.series(self.fitted.features).without(left_out)
        return self._bounded(self.distribution.unbounded, series, self._rules, wanted | left_out, PLAIN_MEAN)

    def counter(self, readings: Column) -> Counter:
        """A counter's swaps, resets and rises, as this table alone shows them."""
        panel = panel_of(self.table, self.fitted.features[:1], Clock.of(self.table))
        return Counter(panel, readings, panel.names, FittedState.empty())

    @cached_property
    def status(self) -> Int[np.ndarray, "row column"]:
        """Each cell's place in `STATUSES`. All that is said or written about a cell follows from it."""
        origin, is_new, is_filled = self.rows.origin, self.rows.inserted, ~np.isnan(self.values)
        status = np.where(is_filled, np.int8(FILLED), self.gaps * np.int8(EMPTY))
        suspect = dict(zip(self.places, self.suspects.T, strict=True))
        for place, column in enumerate(self.as_read.columns.values()):
            is_faulty = suspect[place][self.rows.slot] > 0 if place in suspect else False
            doubted = (column.rows & ~column.missing)[origin] & ~is_new & (is_faulty | np.isnan(column.values[origin]))
            status[doubted, place] = np.where(is_filled[doubted, place], REPLACED, SUSPECT)
            status[column.coded[origin] & ~is_new & ~is_filled[:, place], place] = SUSPECT
        return status

    def count(self, *statuses: int) -> int:
        return int(np.isin(self.status, statuses).sum())

    def _in_gaps(self, on_grid: Cells) -> Cells:
        values, places = np.full(self.gaps.shape, np.nan), self.table.places
        for (name, domain), column, wanted in zip(self.domains.items(), on_grid.T, self.left.expected.T, strict=True):
            if len(rows := np.flatnonzero(self.gaps[:, places[name]] & wanted[self.rows.slot])):
                # A gap in a repeated row takes its twins' mean, which needs rounding too. A state has its last value.
                twins = self.table.values[self.rows.slot[rows], places[name]]
                found = np.where(np.isnan(twins), column[self.rows.slot[rows]], domain.nearest(twins))
                values[rows, places[name]] = self.table.columns[name].spelling.rounded(found)
        return values

    @cached_property
    def values(self) -> Cells:
        return self._in_gaps(self.distribution.centre)

    def interval(self, level: float) -> tuple[Cells, Cells]:
        lower, upper = self.distribution.interval(level)
        return self._in_gaps(lower), self._in_gaps(upper)

    def draws(self, count: int) -> Iterator[Cells]:
        return map(self._in_gaps, self.distribution.draws(count))

    def edits(self, values: Cells) -> Edits:
        """The changes that put these values into the source, each at its column's precision."""
        decimals = [self.domains[name].decimals if name in self.domains else 0 for name in self.table.columns]
        return edits.make_edits(self.table, self.rows, values, decimals)._replace(marked=self._marked)

    def prototype_weights(self) -> pd.DataFrame:
        """Each window's attention over the prototypes, by its series and its first row or time."""
        grid, (starts, weights) = self.table.grid, self.distribution.prototype_weights()
        first = (grid.origin if self.table.dates is None else self.table.dates)[starts]
        series = np.array(self.table.series_names())[grid.series[starts]]
        index = pd.MultiIndex.from_arrays([series, first], names=["series", "start"])
        return pd.DataFrame(weights, index).rename_axis(columns="prototype")
