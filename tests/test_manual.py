"""The notebook and the docs' examples run, cut down, and the reference is whole."""

import json
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from builders import ROOT, four_sensors, tiny_config

from procti_jax import config as configuration
from procti_jax.cli.arguments import build_parser

pytestmark = pytest.mark.usefixtures("one_fold")


@pytest.mark.trains("paper")
@pytest.mark.draws_examples
def test_notebook(tmp_path, monkeypatch, procti):
    # With the benchmark's shape, so that nothing is compiled again.
    stations = (four_sensors(16, seed).assign(station=f"s{seed}") for seed in range(20))
    pd.concat(stations).to_csv("own.csv")
    monkeypatch.setenv("PROCTI_RUNS", str(tmp_path))
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr("shutil.which", lambda name: None)
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)
    cut_down = {"CONFIG": "configs/regimes.py", "SETTINGS": configuration.flatten(tiny_config()), "SEEDS": (1, 2, 3)}
    cut_down["OWN_FILE"] = "own.csv"
    namespace = {}
    for cell in json.loads((ROOT / "experiments" / "colab.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), namespace)
            namespace |= cut_down if "settings" in cell["metadata"].get("tags", []) else {}
    assert set(namespace["metrics"]["seed"]) == {1, 2, 3} and (tmp_path / "regimes-paper" / "sweep.png").exists()
    assert pd.read_csv(tmp_path / "own-paper" / "filled.csv").notna().all().all()


def test_the_notebook_runs_the_papers_config_with_a_users_edits(tmp_path):
    clone, cells = tmp_path / "clone", json.loads((ROOT / "experiments" / "colab.ipynb").read_text())["cells"]
    for folder in ("procti_jax", "configs"):
        shutil.copytree(ROOT / folder, clone / folder, ignore=shutil.ignore_patterns("__pycache__"))
    edit = "def train_and_score(config, workdir): return config.recipe, config.model.width, config.train.batch_size, {}"
    script = ["".join(cells[1]["source"]), f"SOURCE, platform = {str(clone)!r}, 'cpu'"]
    script.append("".join(cells[5]["source"]).partition("metrics, workdir =")[0])
    for version in (1, 22):
        script += [f"Path(SOURCE, 'procti_jax/run.py').write_text({edit.format(version)!r})", "print(*run(CONFIG)[0])"]
    done = subprocess.run([sys.executable, "-c", "\n".join(script)], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.splitlines()[1:] == ["paper 64 8 1", "paper 64 8 22"], done.stderr


@pytest.mark.parametrize(
    ("plugin", "jax_set", "platform"),
    [("libtpu", "jax[tpu]", "tpu"), ("jax_cuda12_plugin", "jax[cuda12]", "cpu"), ("flax", "jax", "cpu")],
)
def test_the_notebook_upgrades_jax_with_its_plugin_and_restarts(plugin, jax_set, platform, monkeypatch):
    cells = [
        "".join(cell["source"]) for cell in json.loads((ROOT / "experiments" / "colab.ipynb").read_text())["cells"]
    ]
    installed, commands, signals, namespace = {"jax": "0.7.2", "pandas": "2.2.2", plugin: "0.1"}, [], [], {}
    exec(cells[1], namespace)
    with monkeypatch.context() as patch:
        patch.setattr("importlib.util.find_spec", lambda name: None)
        patch.setattr(
            "importlib.metadata.distributions",
            lambda: [SimpleNamespace(name=n, version=v) for n, v in installed.items()],
        )
        patch.setattr("importlib.metadata.packages_distributions", lambda: {"jax": ["jax"]})
        patch.setattr("shutil.which", lambda name: None)
        patch.setattr("subprocess.run", lambda command, check: commands.append(command) or installed.update(jax="0.10"))
        patch.setattr("os.kill", lambda process, number: signals.append(number))
        exec(cells[3], namespace)
    assert commands[0][-4:] == ["--upgrade", jax_set, namespace["SOURCE"], "pandas==2.2.2"]
    assert (len(signals), namespace["platform"]) == (1, platform)


def test_the_manuals_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for page in ("docs/your-data.md", "docs/choosing.md", "README.md"):
        for example in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
            exec(example, namespace)
    for fleet in (namespace["by_model"], namespace["by_group"]):
        assert len(fleet) == 1200 and fleet.notna().all().all()
        assert np.abs(fleet["a"].to_numpy().reshape(4, -1) - namespace["wave"]).max() < 0.05
    assert namespace["estimate"] == pytest.approx(namespace["wave"].mean(), abs=0.02)
    for name in ("filled", "by_line", "by_forest"):
        assert np.abs(np.asarray(namespace[name])[:, 0] - namespace["wave"]).mean() < 0.05


def test_the_reference_lists_every_flag_and_key():
    reference = (ROOT / "docs" / "reference.md").read_text()
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {action.option_strings[0] for command in commands for action in command._actions if action.option_strings}
    keys = {key for recipe in ("paper", "fast") for key in configuration.flatten(configuration.make_config(recipe))}
    names = (flags - {"-h"}) | {key[key.find(".") :] for key in keys if "." in key}
    assert [name for name in names if name not in reference] == []


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, path, anchor)
