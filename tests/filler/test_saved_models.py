"""A saved model holds no readings, and is applied rightly or refused."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import sensors

from procti_jax import Imputer, ProctiError
from procti_jax.inference import checkpoints, trees

pytestmark = pytest.mark.usefixtures("one_fold")


def read(path="out.csv"):
    return pd.read_csv(path, index_col="time", parse_dates=True)


def error(filled, truth, gappy):
    return ((filled - truth).abs() / truth.std()).to_numpy()[gappy.isna().to_numpy()].mean()


def share_of_readings(folder, values):
    stored = np.concatenate(
        [np.ravel(leaf).astype(float) for leaf in trees.leaves(checkpoints.read(folder).arrays).values()]
    )
    return np.isin(values, stored).mean()


def test_only_keep_rows_stores_readings_and_saving_changes_no_fill(tmp_path, procti):
    generator, (_, gappy) = np.random.default_rng(0), sensors(400)
    gappy = gappy.add(generator.random(gappy.shape)).assign(meter=generator.random(400).cumsum())
    for keep_rows in (False, True):
        imputer = Imputer(keep_rows=keep_rows, kind={"meter": "counter"}).fit(gappy[:300])
        imputer.save(tmp_path / "model")
        stored = checkpoints.read(tmp_path / "model").arrays
        assert (
            any(name.endswith(("tail", "bank", "ends")) for name in {*stored["memory"], *stored["causal"]}) == keep_rows
        )
        share = share_of_readings(tmp_path / "model", gappy[250:300].dropna().drop(columns="meter").to_numpy())
        assert share == 1 if keep_rows else share < 0.03
        loaded = Imputer.load(tmp_path / "model")
        pd.testing.assert_frame_equal(loaded.transform(gappy[300:]), imputer.transform(gappy[300:]), check_exact=True)
        pd.testing.assert_frame_equal(loaded.impute(gappy[300:]).filled, imputer.impute(gappy[300:]).filled)
    assert "none of its rows" in procti("fit", "in.csv", "--model", "m").out
    assert "its last rows" in procti("fit", "in.csv", "--model", "m", "--keep-rows").out


@pytest.mark.parametrize("past_only", [False, True])
def test_a_day_with_its_history_is_filled_as_they_are_together(past_only):
    _, gappy = sensors(500)
    gappy.iloc[470:480] = np.nan
    imputer = Imputer(past_only=past_only, estimate="median").fit(gappy[:300])
    together = imputer.impute(gappy).filled[476:]
    pd.testing.assert_frame_equal(imputer.impute(gappy[476:], history=gappy[:476]).filled, together)
    # Rows of the history that are not earlier are not read.
    pd.testing.assert_frame_equal(imputer.impute(gappy[476:], history=gappy[:490]).filled, together)
    assert not imputer.impute(gappy[476:]).filled.equals(together)
    with pytest.raises(ProctiError, match="no row that is earlier"):
        imputer.impute(gappy[:24], history=gappy[24:])


@pytest.mark.parametrize("zoned", [True, False])
def test_a_file_too_short_to_show_its_step_or_summer_time_follows_its_history(zoned):
    times = pd.date_range("2021-03-10", periods=600, freq="h", tz="Europe/Paris")
    gappy = sensors(600)[1].set_axis(times if zoned else times.tz_localize(None))
    gappy.iloc[[590, 592], 0] = np.nan
    imputer = Imputer(past_only=True, max_gap="9h").fit(gappy[:300])
    rows = [590, 592]
    together = imputer.impute(gappy.drop(gappy.index[591])).filled.loc[gappy.index[rows]]
    for count in (1, 2):
        filled = imputer.impute(gappy.iloc[rows[:count]], history=gappy[:590]).filled
        np.testing.assert_allclose(filled, together[:count], atol=0 if zoned else 0.3)


def test_the_history_counts_towards_max_gap_and_holds_a_state(procti):
    truth = sensors(400)[0].assign(setpoint=np.where(np.arange(400) % 50 == 0, 18 + np.arange(400) / 100, np.nan))
    truth.iloc[312:384, 0] = np.nan
    truth[:300].to_csv("first.csv")
    procti("fit", "first.csv", "--model", "m", "--kind", "setpoint=state")
    filled = []
    for start in (312, 336, 360):
        truth[:start].to_csv("history.csv"), truth[start : start + 24].to_csv("day.csv")
        procti("impute", "day.csv", "-o", "out.csv", "--model", "m", "--history", "history.csv", "--max-gap", "36h")
        filled.append(read()["temperature"].notna().sum())
        assert read()["setpoint"].tolist() == truth["setpoint"].ffill()[start : start + 24].tolist()
    assert filled == [24, 0, 0]
    assert "is the history" in procti("impute", "day.csv", "-o", "history.csv", "--history", "history.csv", code=2).err
    procti("impute", "day.csv", "-o", "out.csv", "--history", "history.csv")
    assert read().shape == (24, 4) == read().dropna().shape


def test_the_command_uses_the_saved_settings_as_python_does(procti):
    _, gappy = sensors(500)
    gappy.iloc[350:355, 0], gappy.iloc[400, 1], gappy.iloc[410, 2] = np.nan, 5000, 777
    settings = {"na_values": ["777"], "bounds": {"temperature": (-1, 1)}, "max_gap": 2, "outliers": "replace"}
    Imputer(**settings).fit(gappy[:300]).save("m")
    gappy[300:].to_csv("later.csv")
    said = procti("impute", "later.csv", "-o", "out.csv", "--model", "m", "--report", "report.html").out
    expected = Imputer.load("m").impute(gappy[300:]).filled
    np.testing.assert_allclose(read(), expected)
    assert expected.iloc[50:55, 0].isna().all()
    assert expected.iloc[100, 1] < 1100
    for text in (said, Path("report.html").read_text()):
        assert "has not been checked" in text
        assert "more accurate than" not in text
    procti("impute", "later.csv", "-o", "out.csv", "--model", "m", "--max-gap", "9", "--outliers", "ignore")
    assert (read().iloc[100, 1], read().isna().sum().sum()) == (5000, 0)


def test_a_schedule_is_kept_until_readings_break_it(procti):
    truth, _ = sensors(24 * 30)
    is_night, is_weekend = truth.index.hour < 6, truth.index.day_of_week > 4
    table = truth.assign(pressure=truth["pressure"].mask(is_night), count=truth["count"].mask(is_weekend))
    table[:-48].to_csv("first.csv")
    procti("fit", "first.csv", "--model", "m")
    later = table["2021-02-05 20:00":"2021-02-06 09:00"].copy()
    later.iloc[1] = np.nan
    later.to_csv("later.csv")
    procti("impute", "later.csv", "-o", "out.csv", "--model", "m")
    pd.testing.assert_frame_equal(
        read().isna(), table.loc[later.index].isna(), check_freq=False, check_index_type=False
    )
    truth.loc[later.index].mask(np.arange(42).reshape(14, 3) // 3 == 8).to_csv("later.csv")
    procti("impute", "later.csv", "-o", "out.csv", "--model", "m")
    assert read().notna().all(axis=None)


def test_what_a_model_cannot_honour_is_refused(procti):
    procti("fit", "in.csv", "--model", "m")
    sensors()[1].set_axis(pd.date_range("2022", periods=300, freq="15min", name="time")).to_csv("quarters.csv")
    cases = {
        ("quarters.csv",): "steps of 1:00:00, and this table has steps of 0:15:00",
        ("in.csv", "--method", "fast"): "cannot fill with --method fast",
        ("in.csv", "--effort=thorough"): "cannot fill with --effort thorough",
        ("in.csv", "--with", "in.csv"): "not fitted with the helpers",
    }
    for arguments, cause in cases.items():
        assert cause in procti("impute", *arguments, "-o", "out.csv", "--model", "m", code=2).err
    procti("impute", "in.csv", "-o", "out.csv", "--model", "m", "--method", "mixer")


@pytest.mark.parametrize("rows", [96, 600])
def test_a_new_level_is_followed(rows):
    truth, gappy = (table[300:] + [100, 0, 0] for table in sensors(300 + rows, missing=0.2))
    saved = Imputer().fit(sensors(300)[1]).impute(gappy).filled
    assert error(saved, truth, gappy) < 1.15 * error(Imputer().fit_transform(gappy), truth, gappy)


@pytest.mark.parametrize("past_only", [False, True])
def test_a_sum_that_new_rows_break_is_dropped(past_only):
    truth = sensors(420)[0].drop(columns="count")
    truth["total"] = truth.sum(axis=1) + (np.arange(420) >= 360) * 12
    gappy = truth.copy()
    gappy.iloc[[330, 400], 0] = np.nan
    imputer = Imputer(past_only=past_only, outliers="trust").fit(truth[:300])
    kept, dropped = imputer.impute(gappy[300:360]), imputer.impute(gappy[360:])
    assert (len(kept.relations), dropped.relations) == (1, [])
    assert kept.filled.iloc[30, 0] == pytest.approx(truth.iloc[330, 0])
    assert np.ptp([end.iloc[40, 0] for end in dropped.interval()]) > 0.1


@pytest.fixture
def stations(procti):
    """A model of three stations in `m`, and their next day."""
    parts = {name: sensors(324)[0] + 2 * place for place, name in enumerate(("Mill", "North", "Ridge"))}
    truth = pd.concat(parts, names=["station"]).reset_index().sort_values("time", kind="stable", ignore_index=True)
    gappy = truth.mask(np.random.default_rng(1).random(truth.shape) < 0.15 * (np.arange(5) > 1))
    gappy[:900].to_csv("first.csv", index=False)
    procti("fit", "first.csv", "--model", "m", "--keep-rows")

    def fill(day, *flags):
        day.to_csv("day.csv", index=False)
        return procti("impute", "day.csv", "-o", "out.csv", "--model", "m", *flags).err, pd.read_csv("out.csv")

    return truth[900:].reset_index(drop=True), gappy[900:].reset_index(drop=True), fill


def test_a_renamed_station_is_matched_and_a_stranger_harms_no_other(stations):
    _, day, fill = stations
    _, usual = fill(day)
    said, renamed = fill(day.replace({"Ridge": "ridge"}))
    assert "'ridge' is taken for 'Ridge'" in said
    pd.testing.assert_frame_equal(renamed.replace({"ridge": "Ridge"}), usual)
    said, extended = fill(pd.concat([day, day.query("station == 'Mill'").assign(station="Quay")]))
    assert "does not know 'Quay'" in said
    pd.testing.assert_frame_equal(extended[: len(day)], usual)


def test_silent_and_cut_off_stations_are_named_and_filled_on_request(stations):
    truth, day, fill = stations
    part = day[(day["station"] == "Ridge") | ((day["station"] == "North") & (day.index < 40))]
    said, filled = fill(part)
    assert "no rows of 'Mill'" in said
    assert "part of the time of 'North'" in said
    assert len(filled) == len(part)
    _, filled = fill(part, "--fill", "all", "--totals", "totals.csv", "--per", "day", "--cells", "cells.csv")
    filled = filled.sort_values(["time", "station"], ignore_index=True)
    assert filled["station"].tolist() == truth["station"].tolist()
    assert (filled["temperature"] - truth["temperature"]).abs().mean() < 0.3
    assert set(pd.read_csv("totals.csv")["station"]) == {"Mill", "North", "Ridge"}
    assert (pd.read_csv("cells.csv")["station"] == "Mill").sum() == 24 * 3


def test_draws_of_separate_tables_are_independent():
    truth, _ = sensors(400)
    imputer, hidden = Imputer().fit(sensors(300)[1]), np.arange(72).reshape(24, 3) // 3 == 10
    draws = [
        [one.iloc[10, 0] for one in imputer.impute(truth[start:][:24].mask(hidden)).draws(100)] for start in (312, 336)
    ]
    assert abs(np.corrcoef(draws)[0, 1]) < 0.3
