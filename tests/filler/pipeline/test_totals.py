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
def test_totals_add_up_means_and_a_partial_period_has_no_sum(result, per, period):
    totals, periods = result.totals(per), GAPPY.index.to_period(period)
    means, starts = Imputer(estimate="mean").fit_transform(GAPPY).groupby(periods.start_time), periods.unique()
    hours = pd.Series(((starts + 1).start_time - starts.start_time) / pd.Timedelta("1h"), starts.start_time)
    expected = {"sum": means.sum().where(means.size() == hours, axis=0), "mean": means.mean()}
    expected |= {
        "filled": GAPPY.isna().groupby(periods.start_time).mean(),
        "expected_cells": means.count().clip(hours, axis=0),
    }
    for name, figures in (expected | {"measured": GAPPY.groupby(periods.start_time).sum()}).items():
        found = totals.pivot(index="period", columns="column", values=name)[["temperature", "pressure"]]
        assert found.index.tolist() == figures.index.tolist()
        np.testing.assert_allclose(found, figures[list(found)], atol=1e-6)
    assert ((totals["reason"] == "") == totals["sum"].notna()).all()


def meter(days=62, freq="h"):
    times = pd.date_range("2024-01-01", pd.Timestamp("2024-01-01") + pd.Timedelta(days=days), freq=freq, name="time")
    use = 2 + np.sin(times.hour * np.pi / 12) + 0.1 * np.random.default_rng(0).standard_normal(len(times))
    return pd.Series(use.to_numpy().round(2), times, name="kwh")


@pytest.mark.parametrize(("is_register", "fault"), [(False, 8421.7), (False, -9999), (True, 0), (True, 990_000)])
def test_a_faulty_reading_counts_as_what_was_expected(is_register, fault):
    use = meter()
    readings = (52_000 + use.cumsum().shift(fill_value=0)).round(2) if is_register else use.copy()
    readings.iloc[300] = fault
    result = Imputer().impute(readings.to_frame())
    assert result.totals("month")["sum"][0] == pytest.approx(use["2024-01"].sum(), abs=0.5)
    assert (result.filled["kwh"].iloc[300] == fault) == (fault != -9999)


@pytest.mark.parametrize("offset", ["0h", "2h"])
def test_a_register_runs_from_one_midnight_to_the_next(offset):
    use = meter(20, "6h")
    register = (52_000 + use.cumsum()).round(2).set_axis(use.index + pd.Timedelta(offset))
    at_midnight = register.resample("h").interpolate().at_time("00:00")
    totals = Imputer(kind={"kwh": "counter"}).impute(register.to_frame()).totals("day").set_index("period")
    np.testing.assert_allclose(totals["sum"][1:-1], at_midnight.diff().shift(-1)["2024-01-02":"2024-01-20"], atol=0.011)
    assert np.isnan(totals["sum"].iloc[-1]) and "only part" in totals["reason"].iloc[-1]


def test_a_day_with_conflicting_readings_has_no_sum_and_says_why():
    use = meter(4)[:-1]
    repeated = pd.concat([use, use[:3], use[30:32] + 1]).sort_index().to_frame()
    totals = Imputer().impute(repeated).totals("day")
    assert totals["sum"].isna().tolist() == [False, True, False, False] and "more than once" in totals["reason"][1]


def test_a_file_that_begins_at_dawn_lacks_no_night():
    use = meter(14)[:-1].between_time("06:00", "19:00")
    use = (use * np.sin((use.index.hour - 5.5) * np.pi / 14)).round(2)
    totals = Imputer(fill="expected").impute(use.to_frame()).totals("week")
    assert totals["sum"].tolist() == pytest.approx(use.resample("W").sum().tolist())
    assert totals["expected_cells"].tolist() == [7 * 14] * 2


def test_daily_intervals_hold_the_true_sums_about_as_often_as_they_say(result):
    totals = result.totals("day").query("filled > 0 and column != 'count'").set_index(["period", "column"])
    truth = TRUTH.resample("D").sum().stack().reindex(totals.index)
    assert 0.8 < truth.between(totals["sum_lower"] - 1e-9, totals["sum_upper"] + 1e-9).mean() < 0.99


def test_series_keep_their_ids_gaps_that_stay_are_not_counted_and_rows_serve_without_dates():
    frame = pd.DataFrame({"column": np.repeat(["=a", "b"], 12), "x": np.tile([1.5, 2.5, 4.0, 0.5], 6)})
    frame.loc[[0, 1], "x"] = np.nan
    result = Imputer(id="column", extrapolate=False).impute(frame)
    totals = result.totals(8)
    assert totals[["column_", "period", "sum", "measured", "cells"]].fillna(-1).to_numpy().tolist() == [
        ["=a", 0, -1, 13, 6],
        ["=a", 8, -1, 8.5, 4],
        ["b", 0, 17, 17, 8],
        ["b", 8, -1, 8.5, 4],
    ]
    for per, message in (("day", "no dates"), ("fortnightly", "not a period"), ("0", "not a period")):
        with pytest.raises(ProctiError, match=message):
            result.totals(per)
