"""A dress rehearsal: hide known cells, fit and fill the rest as usual, and compare."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from procti_jax.data import masks
from procti_jax.data.series import Series
from procti_jax.data.windows import Windows
from procti_jax.errors import ProctiError
from procti_jax.filling import table_model
from procti_jax.filling.accuracy import by_column
from procti_jax.filling.posterior import Limits, Posterior, whole_series
from procti_jax.inference import simple_fills

_HIDING_STREAM = 102
_ROWS_AT_ONCE = 256


def cells_to_hide(series: Series, seed: int) -> Bool[np.ndarray, "row column"]:
    """Gaps as real sensors have them, in known cells. Every column keeps at least one value."""
    key = jax.random.fold_in(jax.random.key(seed), _HIDING_STREAM)
    known = ~np.isnan(series.values)
    hidden = known & ~np.asarray(masks.sensor(key, (1, *known.shape)))[0]
    return hidden & (known & ~hidden).any(axis=0)


def evaluate(
    series: Series, names: tuple[str, ...], seed: int, steps: int, level: float
) -> tuple[pd.DataFrame, Float[np.ndarray, " column"]]:
    """The accuracy of each column, and the columns' deviations."""
    hidden = cells_to_hide(series, seed)
    if not hidden.any():
        raise ProctiError("The table is too small to hide any cell. Give a longer one.")
    shown = series.without(hidden)
    fitted = table_model.fit(shown, names, seed, steps)
    posterior, scaler = Posterior(fitted, shown, fitted.domains, Limits(), seed), fitted.model.scaler

    scaled = replace(shown, values=scaler.scale(shown).values)
    regression = simple_fills.Regression.fit(scaled.values)
    blocks = (rows[None] for rows in np.array_split(scaled.values, -(-len(hidden) // _ROWS_AT_ONCE)))
    fills = {
        name: np.concatenate([getattr(simple_fills, name)(one)[0] for one in whole_series(scaled)])
        for name in ("linear", "last", "mean")
    }
    fills["regression"] = np.concatenate(
        [regression.fill(Windows(rows, ~np.isnan(rows), rows, rows))[0] for rows in blocks]
    )
    truth, (lower, upper) = series.values[hidden], posterior.interval(level)
    errors = {"procti": posterior.centre[hidden] - truth} | {
        name: scaler.unscale(fill)[hidden] - truth for name, fill in fills.items()
    }
    # A few cells have more decimals than their column; they are compared at the column's precision.
    stated = np.stack(
        [domain.nearest(column) for domain, column in zip(fitted.domains, series.values.T, strict=True)], axis=1
    )
    covered = ((lower <= stated) & (stated <= upper))[hidden]
    accuracy = by_column(names, np.nonzero(hidden)[1], errors, covered)
    return accuracy.assign(method=fitted.accuracy["method"]), scaler.deviation
