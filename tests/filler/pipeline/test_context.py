"""Helpers, holidays, uneven times, relations between columns, and the mean."""

import numpy as np
import pandas as pd
import pytest
from builders import sensors
from hypothesis import given
from hypothesis import strategies as st

from procti_jax import Imputer, ProctiError
from procti_jax.filler.distribution.relations import Relations
from procti_jax.filler.tables.columns.domains import Domain


def test_a_helper_informs_the_fill_from_the_table_or_from_another_file(procti):
    truth, gappy = sensors()
    table = gappy[["temperature"]].assign(pressure=truth["pressure"].mask(np.arange(300) == 7))
    table.to_csv("both.csv")
    table[["temperature"]].to_csv("alone.csv")
    truth["pressure"].resample("30min").interpolate().to_csv("finer.csv")

    def error(*arguments):
        notices = procti("impute", *arguments, "-o", "out.csv").err
        return (pd.read_csv("out.csv")["temperature"] - truth["temperature"].to_numpy()).abs().sum(), notices

    alone, notices = error("both.csv", "--columns", "temperature")
    assert "leaves out 'pressure'" in notices and "--helpers" in notices
    assert error("both.csv", "--columns", "temperature", "--helpers", "pressure")[0] < alone / 3
    assert pd.read_csv("out.csv")["pressure"].isna().sum() == 1
    assert error("alone.csv", "--with", "finer.csv")[0] < alone / 2
    procti("fit", "alone.csv", "--with", "finer.csv", "--model", "model")
    assert "--with" in procti("impute", "alone.csv", "--model", "model", "-o", "out.csv", code=2).err
    assert error("alone.csv", "--model", "model", "--with", "finer.csv")[0] < alone / 2


def shop(closed):
    days = pd.date_range("2021-01-01", "2023-12-31")
    sales = 600 + 100 * (days.day_of_week == 5) + 20 * np.random.default_rng(0).normal(size=len(days))
    return pd.Series(np.where(closed(days), 0, sales.round()), days, name="sales")


def test_a_date_that_was_unusual_in_earlier_years_is_learned_and_is_no_fault():
    sales = shop(lambda days: (days.month == 12) & (days.day == 25))
    result = Imputer().impute(sales.mask(sales.index.isin(pd.to_datetime(["2023-12-25", "2023-12-18"]))))
    assert result.filled["2023-12-25"] < 60 and result.filled["2023-12-18"] > 550 and result.outliers.empty


def test_a_moving_holiday_is_known_from_the_calendar_and_survives_saving(tmp_path):
    good_fridays = pd.to_datetime(["2021-04-02", "2022-04-15", "2023-04-07"])
    sales = shop(lambda days: days.isin(good_fridays))
    Imputer(holidays="DE-BY").fit(sales[:"2022"]).save(tmp_path / "model")
    later = sales["2023-04-01":"2023-04-12"]
    assert Imputer.load(tmp_path / "model").transform(later.mask(later == 0))["2023-04-07"] < 60
    with pytest.raises(ProctiError, match="such as US"):
        Imputer(holidays="Atlantis").fit(sales)


def test_a_straight_line_in_uneven_time_is_exact(procti):
    seconds = np.random.default_rng(0).integers(20, 900, 120).cumsum()
    line = pd.Series(seconds / 100, pd.Index(pd.Timestamp("2024-05-01") + pd.to_timedelta(seconds, "s"), name="time"))
    line.rename("level").mask(np.arange(120) % 7 == 3).to_csv("in.csv")
    procti("impute", "in.csv", "-o", "out.csv", "--max-gap", 1, "--report", "report.html")
    np.testing.assert_allclose(pd.read_csv("out.csv")["level"], line, atol=1e-9)


def related(generator, rows):
    a, b, c, middle, below, above = generator.gamma(3, 9, (6, rows)).round()
    ordered = {"low": middle - below / 10 // 1, "middle": middle, "high": middle + above / 10 // 1}
    return pd.DataFrame({"a": a, "b": b, "c": c, "ab": a + b, "all": a + b + c, **ordered})


def assert_related(table):
    assert table.eval("ab == a + b and `all` == ab + c and low <= middle <= high and a >= 0 and b >= 0").all()


@given(st.integers(0, 10**6))
def test_any_fills_are_moved_until_the_relations_hold(seed):
    generator = np.random.default_rng(seed)
    truth, other = related(generator, 150), related(generator, 150)
    free = generator.random(truth.shape) < 0.15
    domains = [Domain.of(column) for column in truth.to_numpy().T]
    relations = Relations.find(truth.mask(free).to_numpy(), np.array([150]), domains)
    cells = np.where(free, other, truth)
    relations.enforce(cells, free, generator.uniform(1, 3, cells.shape), domains)
    assert_related(pd.DataFrame(cells, columns=truth.columns))
    assert (cells == truth.to_numpy())[~free].all() and (cells % 1 == 0).all()


def test_among_many_columns_an_order_needs_ranges_that_overlap_well():
    flow = np.random.default_rng(0).uniform(10, 20, (400, 1)) + np.random.default_rng(1).random((400, 12)) / 9
    found = (
        Relations.find(flow + apart * np.arange(12), np.array([400]), [Domain.of(flow)] * 12) for apart in (6.5, 4)
    )
    assert [len(relations.orders) for relations in found] == [0, 11]


def test_a_river_that_is_a_multiple_of_another_gives_no_order():
    flow = np.random.default_rng(0).lognormal(size=(400, 1)) * 1.5 ** np.arange(12)
    flow *= np.random.default_rng(1).uniform(0.9, 1.1, flow.shape)
    assert not Relations.find(flow, np.array([400]), [Domain.of(flow)] * 12).orders


def test_fills_and_draws_keep_the_relations_after_saving(tmp_path):
    generator = np.random.default_rng(0)
    truth = related(generator, 150)
    gappy = truth.mask(generator.random(truth.shape) < 0.1)
    Imputer().fit(gappy).save(tmp_path / "model")
    result = Imputer.load(tmp_path / "model").impute(gappy)
    assert {"ab = a + b", "all = a + b + c", "low <= middle", "middle <= high"} <= set(result.relations)
    for table in (result.filled, *result.draws(2)):
        assert_related(table)


def test_the_mean_keeps_a_sum_that_the_median_loses(procti):
    generator = np.random.default_rng(0)
    truth = pd.Series(generator.poisson(0.4, 3000), name="passengers")
    hidden = generator.random(3000) < 0.3
    truth.mask(hidden).to_csv("in.csv", index=False)
    assert "keep the sum instead" in procti("impute", "in.csv", "-o", "out.csv").out
    assert pd.read_csv("out.csv")["passengers"][hidden].sum() == pytest.approx(truth[hidden].sum(), rel=0.1)


def test_the_summary_gives_a_range_or_says_that_it_cannot_judge(procti):
    assert ", likely 0." in procti("impute", "in.csv", "-o", "out.csv").out
    sensors(8)[1][["pressure"]].to_csv("in.csv")
    assert "too small to judge" in procti("impute", "in.csv", "-o", "out.csv").out
