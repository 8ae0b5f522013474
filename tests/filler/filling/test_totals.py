"""Sums and means by period."""

import numpy as np
import pandas as pd
import pytest
from builders import sensors

from procti_jax import Imputer, ProctiError

TRUTH, GAPPY = sensors(rows=1200, missing=0.2)


@pytest.fixture(scope="module")
def result():
    return Imputer().impute(GAPPY)


@pytest.mark.parametrize(("per", "period"), [("day", "D"), ("1W", "W-SUN"), ("MS", "M"), ("yearly", "Y")])
def test_totals_are_those_of_the_filled_table(result, per, period):
    totals, starts = result.totals(per), GAPPY.index.to_period(period).start_time
    expected = {"sum": result.filled.groupby(starts).sum(), "mean": result.filled.groupby(starts).mean()}
    for name, figures in (expected | {"filled": GAPPY.isna().groupby(starts).mean()}).items():
        found = totals.pivot(index="period", columns="column", values=name)[list(GAPPY)]
        assert found.index.tolist() == figures.index.tolist()
        np.testing.assert_allclose(found, figures, atol=1e-6)


def test_daily_intervals_hold_the_true_sums_about_as_often_as_they_say(result):
    totals = result.totals("day").query("filled > 0 and column != 'count'").set_index(["period", "column"])
    truth = TRUTH.resample("D").sum().stack().reindex(totals.index)
    assert 0.8 < truth.between(totals["sum_lower"] - 1e-9, totals["sum_upper"] + 1e-9).mean() < 0.99


def test_series_keep_their_ids_gaps_that_stay_are_not_counted_and_rows_serve_without_dates():
    frame = pd.DataFrame({"column": np.repeat(["=a", "b"], 12), "x": np.tile([1.5, 2.5, 4.0, 0.5], 6)})
    frame.loc[[0, 1], "x"] = np.nan
    result = Imputer(id="column", extrapolate=False).impute(frame)
    totals = result.totals(8)
    assert totals[["column_", "period", "sum", "sum_upper", "cells"]].to_numpy().tolist() == [
        ["=a", 0, 13, 13, 6],
        ["=a", 8, 8.5, 8.5, 4],
        ["b", 0, 17, 17, 8],
        ["b", 8, 8.5, 8.5, 4],
    ]
    for per, message in (("day", "no dates"), ("fortnightly", "not a period"), ("0", "not a period")):
        with pytest.raises(ProctiError, match=message):
            result.totals(per)
