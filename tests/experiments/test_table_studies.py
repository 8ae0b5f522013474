"""The studies on a folder of tables, and the making of the mixer's weights."""

import importlib
import sys

import numpy as np
import pandas as pd
import pytest
from builders import sensors

from experiments.harness import corpus
from experiments.speed import command_cost
from procti_jax import ProctiError
from procti_jax.filler.methods.mixer import weights as mixer_weights


@pytest.fixture
def run(tmp_path, monkeypatch):
    (folder := tmp_path / "tables").mkdir()
    sensors(rows=400)[0].to_csv(folder / "station.csv")

    def main(module, *flags):
        monkeypatch.setattr(sys, "argv", [module, str(folder), *map(str, flags)])
        importlib.import_module(f"experiments.{module}").main()

    return main


def test_the_baselines_are_real_ones_and_meet_the_same_cells(run, tmp_path, capsys):
    run("comparison", "--results", tmp_path)
    rows = pd.read_csv(tmp_path / "comparison.csv", index_col="method")
    assert (rows["mae_all"].drop("linear") < 0.7 * rows["mae_all"]["linear"]).all()
    assert rows["cover_all"]["quick"] > 0.8 and rows["totals_short"]["quick"] > 0.7
    assert "| station | 400 × 3 |" in capsys.readouterr().out


def test_a_meter_made_from_a_load_gains_from_being_known_as_one(run, tmp_path):
    run("kinds", "--results", tmp_path, "--loads", "station:count")
    (row,) = pd.read_csv(tmp_path / "kinds.csv").to_dict("records")
    assert (row["column"], row["kind"]) == ("count", "counter") and row["procti"] < 0.5 * row["as plain numbers"]


def test_faults_are_put_in_and_screening_undoes_them(run, tmp_path, one_fold):
    run("hazards", "--results", tmp_path, "--faults", "station:2", "--relations", "station:2")
    rows = pd.read_csv(tmp_path / "hazards.csv", index_col="trial")
    assert rows["procti"]["faults"] < rows["without"]["faults"]
    assert rows["procti"]["relations"] == 0 < rows["linear"]["relations"]


def test_live_use_is_scored_beside_its_peers(run, tmp_path, one_fold):
    run("live", "--results", tmp_path, "--tables", "station:2")
    row = pd.read_csv(tmp_path / "live.csv").iloc[0]
    assert row["past_only"] < row["last"]
    assert row["autoregression"] < row["last"]
    assert row["changed"] == 0


def test_a_method_is_scored_beside_the_line(run, tmp_path, one_fold):
    run("methods", "--results", tmp_path, "--tables", "station:2", "--methods", "mixer")
    row = pd.read_csv(tmp_path / "methods.csv").iloc[0]
    assert row["mae"] < row["linear"] and row["short_over_linear"] < 1


def test_context_that_is_taken_away_is_missed(run, tmp_path):
    run("context", "--results", tmp_path)
    errors = pd.read_csv(tmp_path / "context.csv", index_col="part")["mae_all"]
    assert errors["no other stations"] == errors["whole"] < 0.7 * errors["no other columns"]
    assert errors.drop("no other stations").is_unique


def test_pretraining_makes_weights_like_the_packaged_ones(run, tmp_path):
    run("pretrain.__main__", "--episodes=2", "--steps=2", "--workers=1", "--output", tmp_path / "new.npz")
    made, packaged = mixer_weights.read(tmp_path / "new.npz"), mixer_weights.pretrained()
    assert {name: weight.shape for name, weight in made.items()} == {name: w.shape for name, w in packaged.items()}
    assert all(np.isfinite(weight).all() for weight in made.values()) and made["output"].any()
    assert mixer_weights.PRETRAINED.stat().st_size < 2_000_000


def test_a_trial_table_is_never_pretrained_on(tmp_path):
    for name in ("a.csv", "b.csv.gz", "c.csv"):
        (tmp_path / name).touch()
    (tmp_path / "index.csv").write_text("name,role\na,trial\nb,pretrain\n")
    assert list(corpus.paths(tmp_path, "pretrain")) == ["b"]
    with pytest.raises(ProctiError, match="whose role is other"):
        corpus.paths(tmp_path, "other")


def test_the_cost_of_a_table_is_its_own_processes():
    figures = command_cost.measure(sensors(rows=40)[1].reset_index(), "quick")
    assert figures["rows"] == 40 and 0.05 < figures["peak_gb"] < 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can hold a process to one core")
def test_a_fill_is_timed_beside_missforest_and_agrees_with_itself(run, tmp_path, one_fold, capsys):
    run("fill_time", "--results", tmp_path)
    (row,) = pd.read_csv(tmp_path / "fill_time.csv").to_dict("records")
    assert row["same_result"] and "| geometric mean |" in capsys.readouterr().out
