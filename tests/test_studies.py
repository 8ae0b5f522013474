"""The studies, the benchmark, the notebook and the docs' examples all run, cut down."""

import importlib
import json
import re
import sys

import numpy as np
import pandas as pd
import pytest
from builders import ROOT, sensors, tiny_config

from experiments import benchmark
from procti_jax import config as configuration
from procti_jax.cli.arguments import build_parser


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies")

    def run(name, *flags):
        common = ["--size=smoke", "--seeds=1", "--datasets=regimes", f"--workdir={folder}", f"--results={folder}"]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "argv", [name, *common, *flags])
            importlib.import_module(f"experiments.{name}").main()
        return pd.read_csv(folder / f"{name}.csv")

    return run


def test_accuracy_records_its_command_and_replaces_its_own_rows(study, capsys):
    first, again = study("accuracy"), study("accuracy")
    pd.testing.assert_frame_equal(first, again)
    assert (
        first["command"][0].startswith("python -m experiments.accuracy --size=smoke") and "jax" in first["versions"][0]
    )
    assert "| fast, smoke | regimes, measured | 1 |" in capsys.readouterr().out


def test_ablation_without_calibration_keeps_the_estimate_and_changes_the_intervals(study):
    rows = study("ablation", "--parts", "whole", "no calibration").query("method == 'procti'")
    means = rows.groupby("part")[["mae", "pi90_width"]].mean()
    assert means["mae"].nunique() == 1 and means["pi90_width"].nunique() == 2


def test_the_optimum_beats_an_untrained_model(study):
    errors = study("optimum").groupby("method")["rmse"].mean()
    assert errors["regime inferred"] < errors["procti"] and errors["regime known"] < errors["linear"]


def test_boosting_is_a_real_rival(study, tmp_path):
    sensors()[1].to_csv(tmp_path / "station.csv")
    row = study("sensors", f"--datasets={tmp_path / 'station.csv'}", "--steps=25").iloc[0]
    assert max(row["boosting"], row["procti"]) < 0.85 * row["linear"]


@pytest.mark.parametrize(
    "case", [benchmark.Case("paper", "train", 2, length=16), benchmark.Case("paper", "fill", 1, 2, 16)]
)
def test_benchmark_reports_every_figure(case):
    figures = benchmark.measure(case._replace(features=4), "smoke", "float32", 0)
    assert all(figures[name] > 0 for name in ("compile_s", "ms_per_window", "share_of_rate", "peak_mb", "program_mb"))


def test_benchmark_counts_products_inside_loops():
    import jax

    looped = jax.make_jaxpr(lambda a, b: jax.lax.scan(lambda x, _: (x @ b, None), a, length=7)[0])
    assert benchmark.product_flops(looped(np.ones((3, 5)), np.ones((5, 5))).jaxpr) == 7 * 2 * 3 * 5 * 5


def test_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("PROCTI_RUNS", str(tmp_path))
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)
    cut_down = {"RECIPE": "paper", "SETTINGS": configuration.flatten(tiny_config()), "SEEDS": (1, 2, 3)}
    namespace = {}
    for cell in json.loads((ROOT / "experiments" / "colab.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), namespace)
            namespace |= cut_down if "settings" in cell["metadata"].get("tags", []) else {}
    assert set(namespace["metrics"]["seed"]) == {1, 2, 3} and (tmp_path / "regimes-paper" / "sweep.png").exists()
    assert f"jax=={namespace['jax'].__version__}" in namespace["pins"].read_text()


def test_the_manuals_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for page in ("docs/your-data.md", "README.md"):
        for example in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
            exec(example.replace("Imputer()", "Imputer(steps=2)"), namespace)
    assert namespace["estimate"] == pytest.approx(namespace["wave"].mean(), abs=0.02) and "filled" in namespace


def test_the_reference_lists_every_flag_and_key():
    reference = (ROOT / "docs" / "reference.md").read_text()
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {action.option_strings[0] for command in commands for action in command._actions if action.option_strings}
    keys = {key for recipe in ("paper", "fast") for key in configuration.flatten(configuration.make_config(recipe))}
    names = (flags - {"-h"}) | {key[key.find(".") :] for key in keys if "." in key}
    assert [name for name in names if name not in reference] == []
