"""The launcher on a user's file, and its runs as models for later data."""

import functools

import numpy as np
import pandas as pd
import pytest
from builders import ROOT, four_sensors, tiny_config

from procti_jax import Imputer, ProctiError, load_model, train_and_score
from procti_jax.run import load_splits

pytestmark = [pytest.mark.usefixtures("one_fold"), pytest.mark.trains("paper")]


def table_config(recipe, path):
    config = tiny_config(recipe)
    config.data.update(name="table", path=str(path))
    return config


@pytest.fixture(scope="module")
def run_on_table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    four_sensors().to_csv(folder / "in.csv")

    @functools.cache
    def run(recipe):
        return folder / recipe, train_and_score(table_config(recipe, folder / "in.csv"), folder / recipe)

    return run


@pytest.mark.parametrize("recipe", ["mixer", "fast", "paper"])
def test_a_run_on_a_table_is_scored_and_fills_later_data_in_its_own_units(recipe, run_on_table, procti, capsys):
    run, metrics = run_on_table(recipe)
    assert np.isfinite(metrics.query("method == 'procti'")[["mae", "crps", "pi90_coverage"]]).all().all()
    later = four_sensors(60, seed=1).iloc[:, ::-1]
    later.to_csv("later.csv")
    procti("impute", "later.csv", "-o", "out.csv", "--model", run)
    filled = pd.read_csv("out.csv", index_col=0, parse_dates=True)
    assert (filled["pressure"] - 1010).abs().max() < 60
    np.testing.assert_array_equal(filled.where(later.notna()), later)
    with pytest.warns(UserWarning, match="another order"):
        np.testing.assert_allclose(Imputer.load(run).set_params(past_only=False).transform(later), filled)
    Imputer.load(run).transform(later.iloc[:, ::-1])
    assert ("without the trained network" in capsys.readouterr().err) == (recipe != "mixer")

    later.drop(columns="count").to_csv("other.csv")
    assert "count" in procti("impute", "other.csv", "-o", "out.csv", "--model", run, code=2).err


def test_the_mixer_is_scored_on_the_same_cells_as_the_recipes(run_on_table):
    ours, theirs = (run_on_table(recipe)[1].set_index(["method", "mask"]) for recipe in ("mixer", "paper"))
    pd.testing.assert_frame_equal(ours.loc["linear", ["mae", "cells"]], theirs.loc["linear", ["mae", "cells"]])
    assert ours.loc["procti", "cells"].tolist() == theirs.loc["procti", "cells"].tolist()


@pytest.mark.parametrize(("version", "recipe"), [("v1", "paper"), ("v2", "fast")])
def test_a_run_of_an_earlier_release_fills_an_array(version, recipe):
    run = ROOT / "tests" / "saved" / version / recipe
    array = np.random.default_rng(0).standard_normal((2, 16, 4))
    array[:, 4:7, 1] = np.nan
    filled = Imputer.load(run).transform(array)
    assert np.isfinite(filled).all() and (filled == array)[~np.isnan(array)].all()
    assert load_model(run).features == ("a", "b", "c", "d")


def test_many_series_are_split_whole_and_few_in_time(tmp_path):
    array = np.arange(40 * 160.0).reshape(40, 160, 1)
    np.savez(tmp_path / "many.npz", X=array)
    np.save(tmp_path / "few.npy", array[:2])
    many, few = (load_splits(table_config("fast", tmp_path / name).data, 1) for name in ("many.npz", "few.npy"))
    assert [part.lengths.tolist() for part in (many.train, many.test)] == [[160] * 28, [160] * 6]
    assert not np.isin(many.test.values, many.train.values).any()
    assert (few.train.values % 160).max() == 111 and (few.test.values % 160).min() == 136


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"data": np.ones((99, 2))}, "under the key X"),
        ({"X": np.ones((30, 2))}, "too short for one window"),
        ({"X": np.ones(99)}, "sample, step, feature"),
        ({"X": np.array([{}, {}])}, "plain numbers"),
        ({"X": np.full((99, 2), np.nan)}, "no value to learn from"),
    ],
)
def test_a_bad_array_is_refused_before_a_workdir_is_made(arrays, message, tmp_path):
    np.savez(tmp_path / "in.npz", **arrays)
    with pytest.raises(ProctiError, match=message):
        train_and_score(table_config("fast", tmp_path / "in.npz"), tmp_path / "run")
    assert not (tmp_path / "run").exists()
