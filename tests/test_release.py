"""What the user docs of the releases promised. A name leaves these lists only with a step in the changelog."""

import inspect
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import ROOT, finish, launcher, sensors, tiny_config

import procti_jax
from procti_jax import Imputer, ProctiError, load_model, make_config, train_and_score
from procti_jax.cli.arguments import parse

SAVED = Path(__file__).parent / "saved" / "v1"
GAPPY = sensors(rows=60, seed=1)[1]

IMPUTER_DEFAULTS = dict.fromkeys(["time", "id", "columns", "exclude", "na_values", "time_format", "freq"])
IMPUTER_DEFAULTS |= {"max_gap": None, "extrapolate": True, "bounds": None, "steps": 0, "seed": 0}
IMPUTER_DEFAULTS |= {"variable": None, "tz": None, "kind": None, "mark": False, "effort": "quick"}
READING = "--time a,b --id c --columns d --exclude e --na-values -9,x --time-format %Y --freq 1h --decimal , "
READING += "--encoding cp1252 --sheet s --variable v --tz UTC --kind a=counter"
FILLING = "--overwrite --model m --max-gap 3 --no-extrapolate --bounds a=0: --bounds b=:1 --intervals i --level 0.8 "
FILLING += "--draws 2 --draws-dir d --report r.html --mark --totals t --per day"
SHARED_KEYS = {
    **{"seeds": (1,), "data.name": "regimes", "data.window": 96, "data.path": "", "data.protocol": "measured"},
    **{"train.steps": 0, "train.seeds_at_once": 0, "eval.draws": 20, "eval.max_windows": 0, "eval.split": "test"},
    **{"eval.ratios": (0.1, 0.3, 0.5, 0.7), "eval.drops": (1, 2), "eval.outages": (), "model.variant": "E"},
    **{"model.dtype": "float32", "model.prototypes": 32, "model.cutoff": 0.3, "model.dominant_bins": 10},
    **{"eval.points": (), "train.checkpoint_every": 0},
}
RECIPE_KEYS = {
    "paper": {
        **{"train.epochs": 50, "train.batch_size": 64, "train.learning_rate": 1e-3},
        **{"eval.calibrate": False, "model.width": 128, "model.blocks": 4, "model.heads": 8, "model.slots": 128},
        **{"model.encoder_width": 128, "model.encoder_layers": 4, "model.time_embedding": 128, "model.alpha": 0.1},
        **{"model.feature_embedding": 16, "model.prototype_width": 128, "model.prototype_heads": 8},
        "model.remat": False,
    },
    "fast": {
        **{"train.batch_size": 16, "train.learning_rate": 3.5e-3},
        **{"eval.calibrate": True, "model.width": 0, "model.stages": 2, "model.frequency": True},
        **{"model.cross_feature": True, "model.clock": True},
        **{"model.cell_width": 0, "model.stand_ins": 0, "train.masks": "varied"},
    },
}
TOTALS = "period column sum sum_lower sum_upper mean mean_lower mean_upper filled cells measured expected_cells reason"
METRICS = [
    "dataset",
    "protocol",
    "method",
    "seed",
    "mask",
    "level",
    "mae",
    "rmse",
    "crps",
    "crps_csdi",
    "pi90_coverage",
    "pi90_width",
    "draws",
    "cells",
    "split",
    "scoring",
]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("Imputer.fit", "self X y"),
        ("Imputer.transform", "self X"),
        ("Imputer.fit_transform", "self X y"),
        ("Imputer.impute", "self X"),
        ("Imputer.save", "self folder"),
        ("Imputer.load", "folder"),
        ("Imputation.interval", "self level"),
        ("Imputation.draws", "self count"),
        ("Imputation.totals", "self per level"),
        ("Imputation.plot", "self columns level"),
        ("make_config", "recipe"),
        ("train_and_score", "config workdir mode"),
        ("load_model", "workdir seed"),
    ],
)
def test_functions_keep_their_arguments_and_new_ones_are_optional(name, arguments):
    owner, _, method = name.partition(".")
    function = getattr(getattr(procti_jax, owner), method) if method else getattr(procti_jax, owner)
    found, released = list(inspect.signature(function).parameters.values()), arguments.split()
    assert [argument.name for argument in found[: len(released)]] == released
    assert all(new.default is not new.empty or new.kind is new.VAR_KEYWORD for new in found[len(released) :])


def test_the_imputer_keeps_its_defaults_and_results(tmp_path):
    assert Imputer().get_params().items() >= IMPUTER_DEFAULTS.items() and issubclass(ProctiError, ValueError)
    imputer = Imputer(**IMPUTER_DEFAULTS | {"bounds": {"count": (0, None)}}).fit(GAPPY)
    assert {"procti", "linear", "last", "mean", "coverage", "cells", "method"} <= set(imputer.accuracy_)
    assert list(imputer.accuracy_.index) == list(imputer.feature_names_in_) == list(GAPPY)
    imputer.save(tmp_path / "model")
    result = Imputer.load(tmp_path / "model").impute(GAPPY)
    assert isinstance(result, procti_jax.Imputation) and result.mask.equals(GAPPY.notna())
    for table in (result.filled, *result.interval(0.8), *result.draws(2)):
        assert table.notna().all(axis=None) and table.index.equals(GAPPY.index)
    weights = result.prototype_weights
    assert (weights.index.names, weights.columns.name) == (["series", "start"], "prototype")
    assert list(result.totals("day", 0.8)) == TOTALS.split()
    assert len(result.plot(["count"], 0.8).axes) == 1


@pytest.mark.parametrize(
    "command",
    [
        f"impute in -o out {READING} {FILLING} --steps 1 --seed 2 --effort thorough",
        f"fit in --model m {READING} --steps 1 --seed 2 --effort thorough",
        f"evaluate in --json --gaps own --level 0.8 {READING} --steps 1 --seed 2 --effort thorough",
        f"inspect in --json {READING}",
        "demo -o out --steps 1 --seed 2 --effort thorough",
    ],
)
def test_commands_keep_their_flags(command):
    assert parse(command.split()).command == command.split()[0]


def test_commands_keep_their_outputs(procti, tmp_path):
    GAPPY.to_csv("in.csv")
    as_a_module = [sys.executable, "-m", "procti_jax.cli", "inspect", "in.csv", "--json"]
    facts = json.loads(subprocess.run(as_a_module, check=True, capture_output=True, text=True).stdout)
    assert {"rows", "inserted_rows", "series", "time", "columns", "untouched"} <= facts.keys()
    assert {"columns", "start", "end", "step_seconds"} <= facts["time"].keys()
    assert {"missing", "mean", "min", "max", "kind", "floor", "ceiling"} <= facts["columns"]["count"].keys()

    scores = json.loads(procti("evaluate", "in.csv", "--json", "--steps=0").out)
    methods = {"procti", "linear", "last", "mean", "regression", "coverage", "cells"}
    assert scores["level"] == 0.9 and methods | {"ratio"} <= scores["overall"].keys()
    assert methods | {"method"} <= scores["columns"]["count"].keys()

    kinds = json.loads(procti("evaluate", "in.csv", "--json", "--gaps=own").out)["kinds"]
    assert {"ratio", "coverage", "gap_share"} <= kinds["short"].keys()

    outputs = ("-o", "out.csv", "--intervals", "bands.csv", "--draws", 1, "--draws-dir", "draws")
    assert "Filled 26 cells" in procti("impute", "in.csv", "--model", SAVED / "imputer", *outputs).out
    assert list(pd.read_csv(tmp_path / "bands.csv")) == ["row", "time", "column", "value", "lower", "upper"]
    assert pd.read_csv(tmp_path / "draws" / "draw_001.csv").notna().all(axis=None)


@pytest.mark.parametrize("recipe", RECIPE_KEYS)
def test_configs_keep_their_keys_and_defaults(recipe):
    config, released = make_config(recipe), SHARED_KEYS | RECIPE_KEYS[recipe]
    assert {key: config[key] for key in released} == released


def test_the_launcher_keeps_its_flags_and_configs():
    usage = finish(launcher("--help"), code=1)[0]
    assert all(f"--{flag}:" in usage for flag in ("config", "workdir", "mode", "coordinator", "hosts", "host_id"))
    configs = {path.stem for path in (ROOT / "configs").glob("*.py")}
    assert {"beijing", "gait", "physionet", "physionet2012", "regimes", "stock", "weather"} <= configs


@pytest.mark.trains
@pytest.mark.draws_examples
@pytest.mark.parametrize("recipe", RECIPE_KEYS)
def test_a_half_trained_run_goes_on_from_its_step_and_fills_the_workdir(recipe, tmp_path, caplog):
    folder = shutil.copytree(SAVED / recipe, tmp_path / "run")
    halfway = load_model(folder, seed=1)
    with caplog.at_level("INFO", "procti_jax"):
        rows = train_and_score(tiny_config(recipe), folder, mode=None)
    assert "resumes from step 8" in caplog.text
    assert list(rows) == list(pd.read_csv(folder / "metrics.csv")) == METRICS
    for name in ("summary.csv", "examples.png", "config.json", "seed_1/tensorboard", "seed_1/scores"):
        assert (folder / name).exists()
    assert (folder / "examples.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in (folder / "seed_1" / "checkpoints").iterdir()) == ["12", "8"]
    model = load_model(folder)
    assert (model.config.recipe, len(model.features)) == (recipe, 4) and "params" in model.variables
    np.testing.assert_array_equal(model.scaler.mean, halfway.scaler.mean)
    np.testing.assert_array_equal(model.scaler.deviation, halfway.scaler.deviation)


@pytest.mark.trains("fast")
def test_an_older_run_goes_on_by_its_stored_config(tmp_path):
    folder, config = shutil.copytree(SAVED / "fast", tmp_path / "run"), tiny_config("fast")
    config.model.stand_ins = 2
    with pytest.raises(ProctiError, match=r"model.stand_ins: 0 in the workdir, 2 now\n.*only its --workdir"):
        train_and_score(config, folder)
    assert "resumes from step 8" in finish(launcher(f"--workdir={folder}", "--mode=train", recipe=None))[1]
