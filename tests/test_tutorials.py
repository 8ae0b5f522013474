"""The tutorials' commands and code run as they are written, on part of the sample and with the least training."""

import re
import runpy
import shlex
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from builders import ROOT, tiny_settings

from procti_jax import config as configuration
from procti_jax import load_model, nn, train_and_score
from procti_jax.runtime.folders import config_file

pytestmark = pytest.mark.usefixtures("one_fold")
SAMPLE = ROOT / "procti_jax" / "cli" / "sample" / "airport_weather.csv.gz"


def launch(flags):
    given = dict(flag.removeprefix("--").split("=") for flag in flags)
    path, _, recipe = given.pop("config").partition(":")
    is_stored, workdir = path.endswith(".json"), given.pop("workdir")
    config = (
        configuration.stored(Path(path))
        if is_stored
        else runpy.run_path(config_file(path))["get_config"](recipe or "paper")
    )
    config = configuration.overridden(config, {key.removeprefix("config."): value for key, value in given.items()})
    least = tiny_settings(config.recipe) | {"eval.max_windows": 5, "eval.ratios": (0.3,), "eval.sampling_steps": 50}
    train_and_score(configuration.overridden(config, least), workdir)


@pytest.fixture
def follow(procti):
    def run(page, rows, *replacements):
        text = (ROOT / "docs" / "tutorials" / page).read_text().replace("\\\n", "")
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        names = {"__name__": __name__}
        for language, code in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
            words = shlex.split(code) if language == "sh" else []
            if language == "python":
                exec(code, names)
            elif words == ["procti", "demo"]:
                # The demo has a test of its own. Here it only has to leave its table.
                Path("procti-demo").mkdir()
                pd.read_csv(SAMPLE).query(rows).to_csv("procti-demo/airport_weather.csv", index=False)
            elif words[0] == "procti":
                procti(*words[1:])
            else:
                assert words[:3] == ["python", "-m", "procti_jax.main"]
                launch(words[3:])
        return names

    return run


def test_filling_a_table(follow):
    january, february, _ = follow("filling-a-table.md", "origin != 'EWR' and 120 < month * 100 + day < 303")["rain"][
        "sum"
    ]
    given, filled = pd.read_csv("procti-demo/airport_weather.csv"), pd.read_csv("filled.csv")
    assert filled["pressure"].notna().all() and filled["wind_gust"].count() == given["wind_gust"].count()
    assert np.isnan(january) and february == pytest.approx(
        filled.query("month == 2 and origin == 'JFK'")["precip"].sum(), abs=0.02
    )


@pytest.mark.trains("paper")
def test_training_procti_on_your_own_data(follow, monkeypatch):
    monkeypatch.setattr("procti_jax.inference.held_out._FEWEST_WINDOWS", 8)
    names = follow("procti-on-your-data.md", "(month == 11 and day > 20) or (month == 12 and day < 9)")
    filled = names["result"].filled["pressure"]
    assert names["december"]["pressure"].isna().any() and filled.notna().all()
    assert filled.between(names["lower"]["pressure"], names["upper"]["pressure"]).all()
    assert pd.read_csv("december_filled.csv")["pressure"].notna().all()
    assert load_model("runs/december").config.train.start_from == "runs/airports"


def test_a_daily_job_and_a_backtest(follow):
    names = follow("daily-job-and-backtest.md", "month > 9")
    today, filled = pd.read_csv("today.csv"), pd.read_csv("today_filled.csv")
    assert today.isna().any(axis=None) and filled.notna().all(axis=None) and len(filled) == 24
    assert names["scores"].min() > 0.8


def test_changing_the_model(follow, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("procti_jax.inference.held_out._FEWEST_WINDOWS", 8)
    second_training = 'print(f"Without high frequencies {error_of(fill_with(WithoutHighFrequencies(**small))):.3f}")'
    names = follow("changing-the-model.md", "month > 0", ("STEPS = 2000", "STEPS = 200"), (second_training, ""))
    known = ~np.isnan(names["gappy"])
    assert names["error_of"](names["filled"]) < 0.5 * names["error_of"](0)
    np.testing.assert_allclose(names["filled"][known], names["test"][known], atol=1e-6)
    trained = load_model("runs/absolute", network="my_network:AbsoluteLoss").network
    assert trained.penalty_weight == 0.1
    assert trained.error(np.array(1.0), np.array(4.0)) == 3 and len(pd.read_csv("runs/absolute/metrics.csv"))
    subclass, windows = names["WithoutHighFrequencies"](**names["small"]), nn.Windows.of(names["gappy"][:2])
    variables = jax.tree.map(lambda leaf: leaf + 0.05, nn.init(subclass, names["key"], windows))
    cached = nn.sample(subclass, variables, names["key"], windows, draws=2, steps=3)
    monkeypatch.setattr("procti_jax.models.paper.algorithms.maps_are_exact", lambda *_: False)
    plain = jax.jit(lambda: nn.sample.__wrapped__(subclass, variables, names["key"], windows, draws=2, steps=3))()
    np.testing.assert_allclose(cached, plain, rtol=1e-3, atol=1e-3)
    changed, ones = names["WithoutHighFrequencies"](features=1, alpha=0.0, variant="C"), np.ones((1, 2, 1))
    assert changed.apply({}, ones, ones, ones[0, :1], method="refine").tolist() == [[[0, 1], [0, 1]]]
