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

from procti_jax import Imputer
from procti_jax import config as configuration
from procti_jax.cli.arguments import build_parser
from procti_jax.methods import METHODS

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


def named_in_the_first_column(heading):
    section = (ROOT / "docs" / "reference.md").read_text().partition(f"| {heading} |")[2].partition("\n\n")[0]
    return [name for line in section.splitlines() for name in re.findall("`([^`]+)`", line.partition(" | ")[0])]


def command_flags():
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    return {flag for command in commands for action in command._actions for flag in action.option_strings}


def config_keys():
    return {key for name in METHODS for key in configuration.flatten(configuration.make_config(name))} - {"recipe"}


def test_the_reference_has_every_flag_and_no_other():
    entries = " ".join(named_in_the_first_column("Command") + named_in_the_first_column("Flag"))
    assert set(re.findall(r"--[\w-]+", entries)) == command_flags() - {"-h", "--help", "-o", "--output"}


def test_the_reference_has_every_key_and_no_other():
    documented, section = set(), ""
    for name in named_in_the_first_column("Key"):
        # `.blocks` after `model.width` is `model.blocks`.
        section = section if name.startswith(".") else name.partition(".")[0]
        documented.add(section + name if name.startswith(".") else name)
    assert documented - set(METHODS) == config_keys()


def test_the_reference_has_every_argument_of_the_imputer_and_no_other():
    documented = named_in_the_first_column("Name in `procti_jax`")[0].removeprefix("Imputer(*, ").removesuffix(")")
    assert set(documented.split(", ")) == set(Imputer().get_params())


def test_every_flag_and_key_in_the_manuals_commands_exists():
    text = "\n".join(page.read_text() for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")])
    commands = re.findall(r"procti (?:impute|fit|evaluate|inspect|demo) [^`\n]*", text.replace("\\\n", " "))
    own_fields = {f"model.{name}" for name in re.findall(r"\(nn.ProCTI\):\n    (\w+): ", text)}
    assert len(commands) > 10 and set(re.findall(r" (--[\w-]+)", " ".join(commands))) <= command_flags()
    assert set(re.findall(r"--config[. ]([a-z_.]+)=", text)) <= config_keys() | own_fields


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, path, anchor)
