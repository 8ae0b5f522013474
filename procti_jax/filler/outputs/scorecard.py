"""`procti evaluate`: hide known cells, fit and fill the rest as usual, and compare with simple fills."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from procti_jax.data.gaps import last_and_linear
from procti_jax.data.scaling import Scaler
from procti_jax.data.windows import Windows
from procti_jax.errors import ProctiError
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import plausible_layouts
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.pipeline.fill import fill_table
from procti_jax.filler.pipeline.limits import FillOptions
from procti_jax.filler.prepare import outliers
from procti_jax.filler.prepare.kinds.angles import Angle
from procti_jax.filler.prepare.panels import Clock, panel_of
from procti_jax.filler.tables.columns.kinds import HELD_KINDS
from procti_jax.filler.tables.table import Table
from procti_jax.filler.validate.accuracy import by_column, by_kind, shortest
from procti_jax.filler.validate.hiding import cells_to_hide
from procti_jax.inference import simple_fills

_HIDING_STREAM = 102
_ROWS_AT_ONCE = 256
# That baseline solves a system of this size for every row.
_MOST_REGRESSED = 500


class Scorecard(NamedTuple):
    """The errors by column, each column's deviation, and the errors by kind of gap."""

    columns: pd.DataFrame
    deviation: Float[np.ndarray, " column"]
    kinds: dict[str, dict[str, float]]


def _typical_gaps(panel: Panel, seed: int) -> Bool[np.ndarray, "row column"]:
    """Gaps as real sensors have them, in known cells. Every column keeps at least one value."""
    import jax

    from procti_jax.data import masks

    key = jax.random.fold_in(jax.random.key(seed), _HIDING_STREAM)
    known = ~np.isnan(panel.values)
    hidden = known & ~np.asarray(masks.sensor(key, (1, *known.shape)))[0]
    return hidden & (known & ~hidden).any(axis=0)


def _own_gaps(panel: Panel, seed: int) -> Bool[np.ndarray, "row column"]:
    layout = plausible_layouts(panel)[0].fit(panel, FittedState.empty())
    hidden = cells_to_hide(layout, np.random.default_rng([seed, _HIDING_STREAM]), every_kind=False)
    return layout.to_panel(hidden, False)


def evaluate(
    table: Table, options: FitOptions, level: float, *, own_gaps: bool = False, past_only: bool = False
) -> Scorecard:
    """Score the whole fill, and the simple ones, on typical gaps or on gaps like the table's own."""
    names = table.learnable
    series, panel = table.series(names), panel_of(table, names, Clock.of(table))
    if own_gaps and not np.isnan(panel.values).any():
        raise ProctiError("The table has no gaps of its own to imitate. Leave out --gaps own.")
    compact, own_rows = panel.without_empty_slots()
    hidden = np.zeros(panel.values.shape, bool)
    hidden[own_rows] = (_own_gaps if own_gaps else _typical_gaps)(compact, options.seed)
    hidden &= ~np.isnan(table.readings[:, [table.places[name] for name in names]])
    hidden &= [table.kinds.get(name) not in HELD_KINDS for name in names]
    if not hidden.any():
        raise ProctiError("The table is too small to hide any cell. Give a longer one.")
    shown = series.without(hidden)
    without_hidden = replace(outliers.as_gaps(table, names, hidden), given_schedule=None, fill="all")
    filling = fill_table(without_hidden, options, FillOptions(past_only=past_only))
    domains, bounded, scaler = filling.fitted.domains, filling.distribution, Scaler.fit(shown)
    # From the past only, a series' first cells have nothing to be filled from.
    hidden &= ~np.isnan(bounded.centre)

    scaled = scaler.scale(shown).values
    last, linear = map(np.nan_to_num, last_and_linear(scaled, shown.lengths, panel.positions))
    fills = {"linear": linear, "last": last, "mean": np.nan_to_num(scaled)}
    if len(names) <= _MOST_REGRESSED:
        regression = simple_fills.Regression.fit(scaled)
        blocks = np.array_split(scaled[None], -(-len(hidden) // _ROWS_AT_ONCE), axis=1)
        fills["regression"] = np.vstack([regression.fill(Windows(one, ~np.isnan(one), one, one))[0] for one in blocks])
    fills = {"procti": bounded.centre} | {name: scaler.unscale(fill) for name, fill in fills.items()}
    for feature in (feature for feature, domain in enumerate(domains) if domain.turn):
        around = Angle(panel, shown.values[:, feature], domains[feature].turn).linear()
        fills["linear"][:, feature] = np.where(np.isnan(around), fills["linear"][:, feature], around)
    column, (lower, upper) = np.nonzero(hidden)[1], bounded.interval(level)
    errors = {name: shortest((fill - series.values)[hidden], column, domains) for name, fill in fills.items()}
    # A few cells have more decimals than their column; they are compared at the column's precision.
    truth = [one.beside(series.values[:, n].round(one.decimals), bounded.centre[:, n]) for n, one in enumerate(domains)]
    covered = ((lower <= np.transpose(truth)) & (np.transpose(truth) <= upper))[hidden]
    accuracy = by_column(names, column, errors, covered)
    accuracy["method"] = "past only" if past_only else filling.fitted.accuracy.columns["method"]
    cells = pd.DataFrame(errors).abs().div(scaler.deviation[column], axis=0).assign(coverage=covered)
    layout = filling.fitted.model.method.layout.fit(panel.without(np.isnan(shown.values)), FittedState.empty())
    kind = layout.to_panel(layout.matrix.gap_shapes().kind, 0)[hidden]
    return Scorecard(accuracy, scaler.deviation, by_kind(cells, kind, np.ones(len(kind)), np.bincount(kind)))
