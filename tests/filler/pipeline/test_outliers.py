"""Bad readings inform no fill, and real events are left alone."""

import numpy as np
import pandas as pd
import pytest
from builders import sensors

from procti_jax import Imputer
from procti_jax.filler.prepare.screening import rules

pytestmark = pytest.mark.usefixtures("one_fold")
ROWS = np.arange(3000)


def room(seed=0):
    return (21 + 2 * np.sin(ROWS * np.pi / 48) + 0.05 * np.random.default_rng(seed).normal(size=len(ROWS))).round(2)


def reasons(readings, rows=ROWS):
    return np.take(rules.REASONS, rules.reasons(readings, rows, rules.Norms.of(readings), may_cut_off=True))


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ([9000], "spike"),
        ([26], "spike"),
        ([80] * 30, "excursion"),
        ([22.5] * 40, "stuck"),
        ([40, 5, 33, 2] * 15, "erratic"),
    ],
)
def test_each_fault_is_found_and_nothing_else(values, reason):
    readings = room()
    readings[500 : 500 + len(values)] = values
    found = reasons(readings)
    assert set(found[501 : 500 + len(values)]) | {found[499 + len(values)]} == {reason}
    assert not "".join(found[:500]) + "".join(found[500 + len(values) :])


def test_zeros_before_a_gap_and_a_meter_that_comes_back():
    load = room() - 18
    load[[498, 499]] = 0
    rows = ROWS + 9 * (ROWS >= 500)
    assert reasons(load, rows)[497:501].tolist() == ["", "drop to zero", "drop to zero", ""]
    meter = room().cumsum()
    meter[100:140] = 0
    assert np.flatnonzero(reasons(meter) != "").tolist() == list(range(100, 140))


@pytest.mark.parametrize("seed", range(3))
def test_rain_floods_prices_and_freezing_are_real(seed):
    generator = np.random.default_rng(seed)
    rain = (generator.gamma(0.6, 6, len(ROWS)) * (generator.random(len(ROWS)) < 0.2)).round(1)
    flood = 2 + np.convolve(rain**2, 0.8 ** np.arange(40))[: len(ROWS)].round(2)
    prices = room(seed) + (generator.pareto(1.5, len(ROWS)) * 20 * (generator.random(len(ROWS)) < 0.04)).clip(max=900)
    water = np.maximum(8 * np.sin(ROWS / 500) + room(seed) / 10 - 2, 0).round(1)
    # Hourly rain is so rare that its usual range is one step of the gauge.
    showers = np.where(ROWS % 200 < 12, 0.01, 0)
    showers[1000:1060] = generator.gamma(0.8, 0.15, 60).round(2)
    assert [(reasons(column) != "").sum() for column in (rain, flood, prices, water)] == [0] * 4
    assert not rules.erratic(showers).any()


@pytest.fixture(scope="module")
def spiked():
    truth, _ = sensors(200)
    table = truth.copy()
    table.iloc[99, 1] = 9000
    table.iloc[100:103, :] = np.nan
    return truth, table


@pytest.mark.parametrize("outliers", ["ignore", "replace"])
def test_a_spike_is_kept_or_replaced_and_informs_nothing(outliers, spiked, procti):
    truth, table = spiked
    table.to_csv("in.csv")
    out = procti("impute", "in.csv", "-o", "out.csv", "--outliers", outliers, "--outliers-file", "bad.csv").out
    pressure, (line,) = pd.read_csv("out.csv")["pressure"], pd.read_csv("bad.csv").to_dict("records")
    assert "Suspect readings in 'pressure' (spike: 1)" in out and (pressure[100:103] - 1010).abs().max() < 12
    assert pressure[99] == (9000 if outliers == "ignore" else line["expected"])
    assert line.pop("expected") == pytest.approx(truth["pressure"].iloc[99], abs=2)
    assert line == {"row": 99, "time": "2021-01-17 03:00:00", "column": "pressure", "value": 9000, "reason": "spike"}


def test_a_saved_model_screens_a_few_later_rows_unless_told_to_trust(spiked, tmp_path):
    truth, table = spiked
    Imputer().fit(truth).save(tmp_path / "model")
    imputer = Imputer.load(tmp_path / "model")
    assert imputer.impute(table[90:110]).outliers["value"].tolist() == [9000]
    assert imputer.set_params(outliers="trust").impute(table[90:110]).outliers.empty


@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_pauses_by_nature_is_stuck_only_beyond_its_pauses(seed):
    generator = np.random.default_rng(seed)
    pauses = np.where(generator.random(20_000) < 0.03, 2 / generator.uniform(0.01, 1, 20_000), 1).astype(int)
    pauses[9000] = 5000
    heading = np.repeat(generator.uniform(100, 260, len(pauses)), pauses)
    heading[pauses[:9000].sum() : pauses[:9001].sum()] = 180
    assert rules.stuck(heading, rules.Norms.of(heading)).sum() == 4999
