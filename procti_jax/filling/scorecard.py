"""`procti evaluate`: hide known cells, fit and fill the rest as usual, and compare with simple fills."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from procti_jax.data import masks
from procti_jax.data.gaps import last_and_linear
from procti_jax.data.scaling import Scaler
from procti_jax.data.series import Series
from procti_jax.data.windows import Windows
from procti_jax.errors import ProctiError
from procti_jax.filling import sheet_model
from procti_jax.filling.accuracy import by_column
from procti_jax.filling.job import domains_of, learnable
from procti_jax.filling.panels import Clock, panel_of
from procti_jax.filling.posterior import Limits, Posterior
from procti_jax.filling.sheet_model import Effort
from procti_jax.inference import simple_fills
from procti_jax.tables.table import Table

_HIDING_STREAM = 102
_ROWS_AT_ONCE = 256
# That baseline solves a system of this size for every row.
_MOST_REGRESSED = 500


def cells_to_hide(series: Series, seed: int) -> Bool[np.ndarray, "row column"]:
    """Gaps as real sensors have them, in known cells. Every column keeps at least one value."""
    key = jax.random.fold_in(jax.random.key(seed), _HIDING_STREAM)
    known = ~np.isnan(series.values)
    hidden = known & ~np.asarray(masks.sensor(key, (1, *known.shape)))[0]
    return hidden & (known & ~hidden).any(axis=0)


def evaluate(table: Table, effort: Effort, level: float) -> tuple[pd.DataFrame, Float[np.ndarray, " column"]]:
    """The accuracy of each column, and the columns' deviations."""
    names = learnable(table)
    series, panel = table.series(names), panel_of(table, names, Clock.of(table))
    hidden = cells_to_hide(series, effort.seed)
    if not hidden.any():
        raise ProctiError("The table is too small to hide any cell. Give a longer one.")
    shown = series.without(hidden)
    domains, scaler = domains_of(shown.values), Scaler.fit(shown)
    _, checked, belief = sheet_model.fit(panel.without(hidden), names, domains, effort)
    posterior = Posterior(belief, shown, domains, Limits())

    scaled = scaler.scale(shown).values
    last, linear = map(np.nan_to_num, last_and_linear(scaled, shown.lengths))
    fills = {"linear": linear, "last": last, "mean": np.nan_to_num(scaled)}
    if len(names) <= _MOST_REGRESSED:
        regression = simple_fills.Regression.fit(scaled)
        blocks = (rows[None] for rows in np.array_split(scaled, -(-len(hidden) // _ROWS_AT_ONCE)))
        fills["regression"] = np.concatenate(
            [regression.fill(Windows(rows, ~np.isnan(rows), rows, rows))[0] for rows in blocks]
        )
    truth, (lower, upper) = series.values[hidden], posterior.interval(level)
    errors = {"procti": posterior.centre[hidden] - truth} | {
        name: scaler.unscale(fill)[hidden] - truth for name, fill in fills.items()
    }
    # A few cells have more decimals than their column; they are compared at the column's precision.
    stated = np.stack([domain.nearest(column) for domain, column in zip(domains, series.values.T, strict=True)], axis=1)
    covered = ((lower <= stated) & (stated <= upper))[hidden]
    accuracy = by_column(names, np.nonzero(hidden)[1], errors, covered)
    return accuracy.assign(method=checked.columns["method"]), scaler.deviation
