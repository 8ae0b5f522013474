"""The weights that come with a clone."""

import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from builders import ROOT

from procti_jax import config, load_model, nn, train_and_score
from procti_jax.data import masks
from procti_jax.inference import behaviour, simple_fills
from procti_jax.inference.trained import Model, newest_checkpoint
from procti_jax.training.workdir import results_folder

SHIPPED = ROOT / "pretrained"


def errors_on_two_windows(name, ratio, reference, folder):
    workdir = shutil.copytree(SHIPPED / name, folder / name)
    few = {"eval.max_windows": 2, "eval.ratios": (ratio,), "eval.draws": 5, "data.path": str(reference(f"data/{name}"))}
    rows = train_and_score(config.overridden(config.stored(workdir / "config.json"), few), workdir, "eval")
    return rows.query("mask == 'markov'").set_index("method")["mae"]


def test_the_shipped_stock_model_scores_a_few_windows_by_its_stored_config(reference, tmp_path):
    errors = errors_on_two_windows("stock", 0.1, reference, tmp_path)
    # An untrained network scores about as the training mean does.
    assert errors["linear"] < errors["procti"] < 0.7 * errors["mean"]


def test_the_shipped_beijing_model_beats_a_straight_line(reference, tmp_path):
    errors = errors_on_two_windows("beijing", 0.3, reference, tmp_path)
    assert errors["procti"] < errors["linear"]


def test_the_shipped_beijing_model_fills_a_test_stations_file_in_its_own_units(reference, procti):
    whole = pd.read_csv(reference("data/beijing/PRSA_Data_Shunyi_20130301-20170228.csv"), nrows=96)
    hidden = whole.index.isin(range(30, 54))
    gappy = whole.assign(PM10=whole["PM10"].mask(hidden))
    gappy.to_csv("station.csv", index=False)
    procti("impute", "station.csv", "-o", "filled.csv", "--model", SHIPPED / "beijing", "--config", "eval.draws=5")
    filled = pd.read_csv("filled.csv")
    pd.testing.assert_frame_equal(filled.where(gappy.notna()), gappy, check_dtype=False)
    assert filled.select_dtypes("number").notna().all(axis=None)
    ours, mean = (np.abs(fill - whole["PM10"])[hidden].mean() for fill in (filled["PM10"], gappy["PM10"].mean()))
    assert ours < mean


@pytest.mark.parametrize("steps", [48, 96, 192])
def test_the_large_model_fills_a_test_stations_windows_of_any_length_far_better_than_a_line(steps, reference):
    model = load_model(SHIPPED / "beijing-large")
    table = pd.read_csv(reference("data/beijing/PRSA_Data_Shunyi_20130301-20170228.csv"), nrows=768)
    values = table[list(model.features)].to_numpy().reshape(-1, steps, 11)
    truth = model.windows(values, pd.to_datetime(table[["year", "month", "day", "hour"]]).to_numpy())
    keep = np.asarray(masks.markov(jax.random.key(0), values.shape, 0.3))
    fills = nn.estimate(model.network, model.variables, truth.hide(keep)), simple_fills.linear(truth.hide(keep))
    ours, line = (np.abs(fill - truth.values)[truth.targets(keep)].mean() for fill in fills)
    assert ours < 0.7 * line


def test_the_code_behaves_as_it_did_when_the_large_model_was_shipped():
    checkpoint = newest_checkpoint(SHIPPED / "beijing-large", 1)
    model, figures = Model.from_checkpoint(checkpoint), checkpoint.notes["behaviour"]["figures"]
    assert behaviour.changes(model, checkpoint.notes).parts == ()
    figures["optimiser"][0] *= 1.01
    assert behaviour.changes(model, checkpoint.notes).parts == ("optimiser",)


def test_every_shipped_run_is_frozen():
    assert [run.name for run in SHIPPED.iterdir() if results_folder(run) == run] == []


def test_the_shipped_weights_take_at_most_40_mb():
    assert 0 < sum(path.stat().st_size for path in SHIPPED.rglob("*") if path.is_file()) <= 40e6
