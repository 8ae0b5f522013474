"""Every method through the command and the Imputer."""

import logging
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from builders import four_sensors, sensors, tiny_settings

from procti_jax import Imputer, ProctiError

pytestmark = [pytest.mark.usefixtures("one_fold"), pytest.mark.trains]
METHODS = pytest.mark.parametrize("method", ["mixer", "fast", "paper", "tuned"])


def flags(method):
    return ["--method", method, *(f"--config={key}={value}" for key, value in tiny_settings(method).items())]


@METHODS
def test_the_command_writes_every_output_and_a_saved_model_fills_alike(method, procti, tmp_path):
    four_sensors().to_csv("in.csv")
    outputs = shlex.split("--intervals i.csv --totals t.csv --per day --draws 2 --draws-dir draws --report r.html")
    assert "of linear interpolation's" in procti("impute", "in.csv", "-o", "out.csv", *flags(method), *outputs).out
    given, filled, first, second = (
        pd.read_csv(name, index_col=0) for name in ("in.csv", "out.csv", "draws/draw_001.csv", "draws/draw_002.csv")
    )
    for table in (filled, first, second):
        assert table.notna().all().all()
        pd.testing.assert_frame_equal(table.where(given.notna()), given)
    assert not first.equals(second)
    intervals = pd.read_csv("i.csv")
    assert len(intervals) == given.isna().sum().sum() and intervals.eval("lower <= value <= upper").all()
    assert pd.read_csv("t.csv").query("column == 'count'")["cells"].sum() == len(given)
    assert (tmp_path / "r.html").stat().st_size > 10_000

    procti("fit", "in.csv", "--model", "model", *flags(method))
    procti("impute", "in.csv", "-o", "again.csv", "--model", "model", "--totals=t.csv", "--per=day")
    assert (tmp_path / "again.csv").read_text() == (tmp_path / "out.csv").read_text()
    assert Imputer.load("model").method == method


@METHODS
def test_an_array_of_samples_is_filled_and_so_is_a_later_one_of_another_length(method):
    array = four_sensors(320).to_numpy().reshape(10, 32, 4)
    imputer = Imputer(method=method, config=tiny_settings(method)).fit(array)
    for given in (array, array[:2, :5], array.reshape(2, 160, 4)):
        result = imputer.impute(given)
        lower, upper = result.interval(0.9)
        assert (lower <= result.filled).all() and (result.filled <= upper).all()
        np.testing.assert_array_equal(np.where(np.isnan(given), np.nan, result.filled), given)


@pytest.mark.trains("paper")
def test_a_stopped_training_resumes_to_the_same_fill(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("procti_jax.filler.methods.recipes.training_cache.cache_folder", lambda: tmp_path)
    table = four_sensors()
    imputer = Imputer(method="paper", config=tiny_settings("paper"))
    unbroken = imputer.fit_transform(table)
    shutil.rmtree(next(tmp_path.glob("training/*/checkpoints/12")))
    with caplog.at_level(logging.INFO, "procti_jax"):
        pd.testing.assert_frame_equal(imputer.fit_transform(table), unbroken)
    assert "resumes from step 8 of 12" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "csdi"}, "'mixer', 'fast', 'paper'"),
        ({"method": "paper", "config": {"model.widht": 8}}, "Did you mean model.width"),
        ({"method": "fast", "config": {"model.width": "wide"}}, "same type as its default"),
        ({"method": "fast", "config": {"data.window": 400}}, "shorter than one window"),
        ({"method": "paper", "effort": "thorough"}, "is for the mixer"),
        ({"config": {"model.width": 8}}, "The mixer has no settings"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(ProctiError, match=message):
        Imputer(**arguments).fit(sensors()[1])
