"""Fitting and filling an understood table: the steps that the command and the `Imputer` share."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from procti_jax.errors import ProctiError
from procti_jax.filling.bounds import BoundedDistribution, Limits
from procti_jax.filling.distribution import PredictiveDistribution
from procti_jax.filling.methods.interface import FitOptions
from procti_jax.filling.panel_model import PanelModel
from procti_jax.filling.panels import Clock, panel_of
from procti_jax.filling.table_model import TableModel
from procti_jax.runtime.notices import listed
from procti_jax.tables import edits
from procti_jax.tables.columns.domains import Domain
from procti_jax.tables.columns.kinds import domains_of
from procti_jax.tables.source import Edits
from procti_jax.tables.table import Table

_log = logging.getLogger(__name__)
_VALUES_FOR_A_DOMAIN = 20
Bounds = Mapping[str, Sequence[float | None]]
Cells = Float[np.ndarray, "row column"]


def learnable(table: Table) -> tuple[str, ...]:
    """The columns to fill that have at least one value."""
    names = tuple(name for name, column in table.columns.items() if not np.isnan(column.values).all())
    if not names:
        raise ProctiError("No column has any value to learn from. Check --columns and --na-values.")
    return names


def measured_names(table: Table) -> list[str]:
    """The source's columns that hold what is learned. In a long table, one holds many variables."""
    return [table.source.names[position] for position in sorted({table.columns[n].position for n in learnable(table)})]


def fit_table(table: Table, options: FitOptions) -> tuple[TableModel, PredictiveDistribution]:
    """The model, and its prediction for this table."""
    names, clock = learnable(table), Clock.of(table)
    panel = panel_of(table, names, clock)
    domains = domains_of(names, panel.values, panel.lengths, table.kinds)
    model, accuracy, distribution = PanelModel.fit(panel, names, domains, options)
    return TableModel(names, domains, accuracy, clock, table.schema._replace(measured=names), model), distribution


def resolve_bounds(table: Table, bounds: Bounds) -> dict[str, Sequence[float | None]]:
    """The bounds by the table's own column names, checked."""
    resolved = {}
    for given, pair in bounds.items():
        name = given if given in table.columns else table.source.names[table.source.position(str(given), "--bounds")]
        if name not in table.columns:
            raise ProctiError(f"--bounds names {name!r}, which is not filled. Leave it out, or add it to --columns.")
        known = [end for end in pair if end is not None]
        if len(pair) != 2 or any(map(math.isnan, known)) or known != sorted(known):
            raise ProctiError(f"The bounds of {name!r} are {tuple(pair)}. Give a lower and then a higher one.")
        resolved[name] = pair
    return resolved


def predict_table(fitted: TableModel, table: Table, options: FitOptions) -> PredictiveDistribution:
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
    return fitted.model.predict(panel_of(table, fitted.features, fitted.clock), fitted.domains, options)


def _announce(fitted: TableModel, table: Table) -> None:
    methods, linear = fitted.accuracy.columns["method"].to_dict(), []
    for (name, column), values in zip(table.columns.items(), table.values.T, strict=True):
        if name not in methods:
            reason = "has no values" if np.isnan(column.values).all() else "is new to the model"
            _log.warning("%r %s, so its gaps stay.", name, reason)
        elif methods[name] == "linear" and np.isnan(values).any():
            linear.append(name)
    if linear:
        verb = "gets" if len(linear) == 1 else "get"
        _log.warning("%s %s linear interpolation: on held-out cells the model did no better.", listed(linear), verb)


def _announce_unmeasured(table: Table, names: tuple[str, ...], limits: Limits) -> None:
    lacking = panel_of(table, names, Clock.of(table)).never_measured()
    if len(lacking) < 2 or not limits.extrapolate or not lacking.any():
        return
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
        distribution: PredictiveDistribution,
        table: Table,
        bounds: Bounds,
        limits: Limits,
        rows: edits.Rows,
        marked: tuple[int, ...] = (),
    ) -> None:
        self.fitted, self.table, self.rows, self._marked = fitted, table, rows, marked
        self.gaps: Bool[np.ndarray, "row column"] = edits.gaps(table, self.rows)
        series, bounds = table.series(fitted.features), resolve_bounds(table, bounds)
        _announce(fitted, table)
        _announce_unmeasured(table, fitted.features, limits)
        self.domains: dict[str, Domain] = {}
        for name, learned, values in zip(fitted.features, fitted.domains, series.values.T, strict=True):
            known = values[~np.isnan(values)]
            shows_domain = not fitted.knows_domains and len(known) >= _VALUES_FOR_A_DOMAIN
            domain = Domain.of(known) if shows_domain else learned.admitting(known)
            self.domains[name] = domain.bounded(bounds[name]) if name in bounds else domain
        expected = table.schedule.expected[:, [table.places[name] for name in fitted.features]]
        wanted = expected & ~limits.beyond(series)
        self.distribution = BoundedDistribution(distribution, series, list(self.domains.values()), wanted)

    def _in_gaps(self, on_grid: Cells) -> Cells:
        values, places = np.full(self.gaps.shape, np.nan), self.table.places
        for (name, domain), column in zip(self.domains.items(), on_grid.T, strict=True):
            if len(rows := np.flatnonzero(self.gaps[:, places[name]])):
                # A gap in a repeated row takes its twins' mean, which needs rounding too. A state has its last value.
                twins = self.table.values[self.rows.slot[rows], places[name]]
                found = np.where(np.isnan(twins), column[self.rows.slot[rows]], domain.nearest(twins))
                values[rows, places[name]] = self.table.columns[name].spelling.rounded(found)
        return values

    @cached_property
    def values(self) -> Cells:
        """The fills."""
        return self._in_gaps(self.distribution.centre)

    def interval(self, level: float) -> tuple[Cells, Cells]:
        """The lower and the upper ends of each fill's interval."""
        lower, upper = self.distribution.interval(level)
        return self._in_gaps(lower), self._in_gaps(upper)

    def draws(self, count: int) -> Iterator[Cells]:
        """Plausible sets of fills."""
        return map(self._in_gaps, self.distribution.draws(count))

    def edits(self, values: Cells) -> Edits:
        """The changes that put these values into the source, each at its column's precision."""
        decimals = [self.domains[name].decimals if name in self.domains else 0 for name in self.table.columns]
        return edits.make_edits(self.table, self.rows, values, decimals)._replace(marked=self._marked)

    def prototype_weights(self) -> pd.DataFrame:
        """Each window's attention over the prototypes, by its series and its first row or time."""
        grid, (starts, weights) = self.table.grid, self.distribution.unbounded.prototype_weights()
        series = np.searchsorted(np.cumsum(grid.lengths), starts, side="right")
        first = grid.wall[starts] if self.table.has_calendar and grid.wall is not None else grid.origin[starts]
        index = pd.MultiIndex.from_arrays(
            [np.array(self.table.series_names())[series], first], names=["series", "start"]
        )
        return pd.DataFrame(weights, index).rename_axis(columns="prototype")
