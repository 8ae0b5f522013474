"""Fitting and filling an understood table: the steps that the command and the `Imputer` share."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from procti_jax.data.series import Series
from procti_jax.errors import ProctiError
from procti_jax.filling import table_model
from procti_jax.filling.posterior import Limits, Posterior
from procti_jax.filling.table_model import TableModel
from procti_jax.tables import edits
from procti_jax.tables.columns.domains import Domain
from procti_jax.tables.source import Edits
from procti_jax.tables.table import Table

_log = logging.getLogger(__name__)
Bounds = Mapping[str, Sequence[float | None]]
Cells = Float[np.ndarray, "row column"]


def learnable(table: Table) -> tuple[str, ...]:
    names = tuple(name for name, column in table.columns.items() if not np.isnan(column.values).all())
    if not names:
        raise ProctiError("No column has any value to learn from. Check --columns and --na-values.")
    return names


def fit_table(table: Table, seed: int, steps: int) -> TableModel:
    return table_model.fit(table.series(learnable(table)), learnable(table), seed, steps)


def resolve_bounds(table: Table, bounds: Bounds) -> dict[str, Sequence[float | None]]:
    """The bounds by the table's own column names, checked."""
    resolved = {}
    for given, pair in bounds.items():
        name = table.source.names[table.source.position(str(given), "--bounds")]
        if name not in table.columns:
            raise ProctiError(f"--bounds names {name!r}, which is not filled. Leave it out, or add it to --columns.")
        known = [end for end in pair if end is not None]
        if len(pair) != 2 or any(map(math.isnan, known)) or known != sorted(known):
            raise ProctiError(f"The bounds of {name!r} are {tuple(pair)}. Give a lower and then a higher one.")
        resolved[name] = pair
    return resolved


def _series_for(fitted: TableModel, table: Table) -> Series:
    names = fitted.model.features
    if lacking := [name for name in names if name not in table.columns]:
        raise ProctiError(
            f"The model was fitted with the columns {', '.join(map(repr, lacking))}, which this table lacks. "
            "Add them (empty ones will do), or fit a model on this table."
        )
    if fitted.model.scaler.cycles.any() and not table.has_calendar:
        raise ProctiError(
            "The model was fitted with a clock, and this table has no dates. Name them with --time, or fit anew."
        )
    for name, column in table.columns.items():
        if name not in names:
            reason = "has no values" if np.isnan(column.values).all() else "is new to the model"
            _log.warning("%r %s, so its gaps stay.", name, reason)
    for name in fitted.accuracy.index[fitted.linear_columns]:
        if np.isnan(table.values[:, list(table.columns).index(str(name))]).any():
            _log.warning("%r gets linear interpolation: on held-out cells the model did no better.", name)
    return table.series(names)


class Filling:
    """Arrays have the output's rows and the table's measured columns, and are NaN except in filled cells."""

    def __init__(
        self, fitted: TableModel, table: Table, bounds: Bounds, limits: Limits, seed: int, *, insert: bool
    ) -> None:
        self.fitted, self.table = fitted, table
        self.rows = edits.output_rows(table, insert=insert)
        self.gaps: Bool[np.ndarray, "row column"] = edits.gaps(table, self.rows)
        series, bounds = _series_for(fitted, table), resolve_bounds(table, bounds)
        self._domains = {}
        for name, learned, column in zip(fitted.model.features, fitted.domains, series.values.T, strict=True):
            domain = learned.joined(Domain.of(column[~np.isnan(column)]))
            self._domains[name] = domain.bounded(bounds[name]) if name in bounds else domain
        self.posterior = Posterior(fitted, series, list(self._domains.values()), limits, seed)

    def _in_gaps(self, on_grid: Cells) -> Cells:
        values = np.full(self.gaps.shape, np.nan)
        for (name, domain), column in zip(self._domains.items(), on_grid.T, strict=True):
            # A gap in a repeated row takes its twins' mean, which needs rounding too.
            values[:, list(self.table.columns).index(name)] = domain.nearest(column[self.rows.slot])
        return np.where(self.gaps, values, np.nan)

    @cached_property
    def values(self) -> Cells:
        return self._in_gaps(self.posterior.centre)

    def interval(self, level: float) -> tuple[Cells, Cells]:
        lower, upper = self.posterior.interval(level)
        return self._in_gaps(lower), self._in_gaps(upper)

    def draws(self, count: int) -> Iterator[Cells]:
        return map(self._in_gaps, self.posterior.draws(count))

    def edits(self, values: Cells) -> Edits:
        decimals = [self._domains[name].decimals if name in self._domains else 0 for name in self.table.columns]
        return edits.make_edits(self.table, self.rows, values, decimals)

    def windows(self) -> pd.DataFrame:
        """Each window's attention over the prototypes, by its series and its first row or time."""
        grid, starts = self.table.grid, self.posterior.spans[:, 0]
        series = np.searchsorted(np.cumsum(grid.lengths), starts, side="right")
        first = grid.wall[starts] if self.table.has_calendar and grid.wall is not None else grid.origin[starts]
        index = pd.MultiIndex.from_arrays(
            [np.array(self.table.series_names())[series], first], names=["series", "start"]
        )
        return pd.DataFrame(self.posterior.prototype_weights, index).rename_axis(columns="prototype")
