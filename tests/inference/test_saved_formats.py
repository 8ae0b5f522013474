"""Models saved by every released format still open, whole, and compute what they did.

Never regenerate a folder of `saved/`. A new release or format adds one:
`PYTHONPATH=tests python tests/inference/test_saved_formats.py NAME`.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import sensors, tiny_config, tiny_settings

from procti_jax import Imputer, ProctiError, load_model, train_and_score
from procti_jax.config import stored

pytestmark = pytest.mark.trains
SAVED = Path(__file__).parents[1] / "saved"
SECOND_RELEASE = SAVED / "cdc1f79"
VERSIONS = pytest.mark.parametrize("version", [1, 2])
KINDS = {"meter": "counter", "wind_dir": "angle", "mode": "code"}


def as_released(folder):
    """With the changelog's steps for the defaults that have changed since."""
    return Imputer.load(folder).set_params(outliers="trust", estimate="median")


def table_outputs(imputer):
    result = imputer.impute(sensors(rows=60, seed=1)[1])
    return np.array([result.filled, *result.interval(0.9)])


def fleet(rows, seed):
    """Two stations, with a column of every kind."""
    stations = []
    for station in (0, 1):
        truth, gappy = sensors(rows, seed + station)
        warmth = truth["temperature"]
        kinds = {
            "meter": (warmth + 9).cumsum(),
            "wind_dir": (25 * warmth).round() % 360,
            "mode": 10 * np.digitize(warmth, [0, 3]) + 0 * warmth,
        }
        known = gappy["pressure"].notna()
        stations.append(
            gappy[["temperature", "count"]].assign(
                station=f"s{station}", **{name: cells.where(known) for name, cells in kinds.items()}
            )
        )
    return pd.concat(stations).reset_index()


def fleet_outputs(imputer):
    result = imputer.impute(fleet(60, seed=2))
    return np.array([frame.select_dtypes("number") for frame in (result.filled, *result.interval(0.9))])


def test_a_saved_imputer_of_stations_and_kinds_fills_as_it_did():
    found = fleet_outputs(as_released(SAVED / "v2" / "fleet"))
    assert (np.abs(found - np.load(SAVED / "v2" / "fleet.npy")) <= [0.011, 1, 0.021, 1, 0]).all()


@VERSIONS
def test_a_saved_imputer_fills_as_it_did(version):
    found = table_outputs(Imputer.load(SAVED / f"v{version}" / "imputer"))
    # Rounding to a column's precision may fall either way.
    assert (np.abs(found - np.load(SAVED / f"v{version}" / "imputer.npy")) <= [0.011, 0.11, 1]).all()


@VERSIONS
@pytest.mark.parametrize("recipe", ["paper", "fast"])
def test_a_saved_run_resumes_to_the_scores_it_had(version, recipe, tmp_path):
    assert_resumes(SAVED / f"v{version}" / recipe, tiny_config(recipe), tmp_path)


def assert_resumes(saved, config, tmp_path):
    folder = shutil.copytree(saved, tmp_path / "run")
    expected = pd.read_csv(folder / "metrics.csv")
    found = train_and_score(config, folder)
    np.testing.assert_allclose(found[["mae", "crps", "pi90_width"]], expected[["mae", "crps", "pi90_width"]], rtol=0.01)


@VERSIONS
def test_an_old_model_screens_readings_keeps_sums_and_fills_from_the_past(version):
    truth, gappy = sensors(rows=200, seed=1)
    truth["pressure"] = truth["temperature"] + truth["count"]
    gappy = truth.where(gappy.notna())
    gappy.iloc[100] = 900, np.nan, 3
    imputer = Imputer.load(SAVED / f"v{version}" / "imputer")
    result = imputer.impute(gappy)
    assert result.outliers["row"].tolist() == [100]
    assert result.relations == ["pressure = temperature + count"]
    assert result.filled.eval("pressure - temperature - count").drop(gappy.index[100]).abs().max() < 0.011
    whole = imputer.set_params(past_only=True).transform(gappy)
    assert whole.notna().all(axis=None)
    pd.testing.assert_frame_equal(imputer.transform(gappy[:150]), whole[:150], check_exact=True)


def fleet_with_an_unmeasured_variable(rows, seed):
    table = fleet(rows, seed)
    return table.assign(count=table["count"].where(table["station"] == "s0"))


def every_output(imputer, draws=2):
    result = imputer.impute(fleet_with_an_unmeasured_variable(60, seed=2))
    tables = result.filled, *result.interval(0.9), *result.draws(draws)
    return np.array([table.select_dtypes("number") for table in tables])


def config_with_every_part(recipe):
    config = tiny_config(recipe)
    if recipe == "fast":
        config.model.cell_width, config.train.masks = 4, "point"
    return config


@pytest.mark.parametrize("name", ["mixer", "thorough"])
def test_a_table_model_of_the_second_release_fills_and_draws_as_it_did(name):
    found, saved = every_output(as_released(SECOND_RELEASE / name), 100), np.load(SECOND_RELEASE / f"{name}.npy")
    # A model of that release now keeps the orders that hold in the rows that it is given.
    saved[0, :, 1] = np.maximum(saved[0, :, 1], np.ceil(saved[0, :, 0]))
    assert (np.abs(found[:3] - saved[:3]) <= [0.011, 1, 0.021, 1, 0]).all()
    # Draws now depend on the table as well as on the seed, so only their distribution can be the same.
    (_, lower, upper), draws = saved[:3, :, :3], found[3:, :, :3]
    for gaps in np.eye(3, dtype=bool)[:, None] & (lower < upper):
        assert ((lower <= draws) & (draws <= upper))[:, gaps].mean() == pytest.approx(0.9, abs=0.06)


def test_a_saved_model_adds_up_a_column_that_is_often_zero_beside_an_angle():
    imputer = Imputer.load(SECOND_RELEASE / "mixer").set_params(estimate="mean")
    result = imputer.impute(fleet_with_an_unmeasured_variable(60, seed=2))
    totals = result.totals(60).query("column == 'count'")["sum"]
    np.testing.assert_allclose(totals, result.filled.groupby("station")["count"].sum())


@pytest.mark.parametrize("recipe", ["paper", "fast"])
def test_a_half_trained_run_of_the_second_release_resumes_to_the_scores_it_had(recipe, tmp_path):
    assert_resumes(SECOND_RELEASE / recipe, config_with_every_part(recipe), tmp_path)


def shop(first, last):
    """Daily sales with a total, a helper, a holiday's dip and a spike."""
    days = pd.date_range(first, last, name="day")
    generator = np.random.default_rng(len(days))
    warmth, noise = generator.normal(size=(2, len(days))).round(1)
    is_open = ~((days.day == 25) & (days.month == 12) | (days.day == 1) & (days.month == 1))
    table = (
        pd.DataFrame({"a": 100 + 9 * warmth, "b": 80 + 9 * noise}, days)
        .mul(is_open, axis=0)
        .round()
        .eval("total = a + b")
    )
    table.iloc[2, 1] = 5000 if len(days) < 100 else table.iloc[2, 1]
    return table.mask(generator.random(table.shape) < 0.15).assign(warmth=warmth)


def shop_outputs(imputer):
    result = imputer.impute(shop("2023-12-10", "2024-01-09"))
    return np.array([result.filled, *result.interval(0.9)])


@pytest.mark.parametrize(
    ("release", "name"), [("v3", "mixer"), ("v3", "paper"), ("9f3b5aa", "mixer"), ("9f3b5aa", "tuned")]
)
def test_a_table_model_of_version_3_or_4_fills_as_it_did(release, name):
    found = shop_outputs(Imputer.load(SAVED / release / name))
    assert np.abs(found - np.load(SAVED / release / f"{name}.npy")).max() <= 1


@pytest.mark.trains("paper")
def test_a_half_trained_run_of_version_3_resumes_to_the_scores_it_had(tmp_path):
    assert_resumes(SAVED / "v3" / "paper_run", tiny_config("paper"), tmp_path)


@pytest.mark.parametrize("release", ["cdc1f79", "6a8ee36"])
def test_a_mixer_fills_long_gaps_at_the_stride_that_it_was_fitted_with(release, tmp_path):
    imputer, expected = Imputer.load(SAVED / release / "strided"), np.load(SAVED / release / "strided.npy")
    imputer.save(tmp_path / "again")
    for opened in (imputer, Imputer.load(tmp_path / "again")):
        found = opened.impute(sensors(2500, seed=1, missing=0.4)[1]).filled.to_numpy()
        # At the other stride, most fills differ.
        assert np.isclose(found, expected, rtol=1e-6).mean() > 0.995


@pytest.mark.trains("tuned")
def test_a_half_trained_tuned_run_of_version_4_resumes_with_its_own_guide(tmp_path):
    saved = SAVED / "9f3b5aa" / "tuned_run"
    assert load_model(saved).network.guide == "steps"
    assert_resumes(saved, stored(saved / "config.json"), tmp_path)
    with pytest.raises(ProctiError, match="model.guide: 'steps' in the workdir, 'cells' now"):
        train_and_score(tiny_config("tuned"), tmp_path / "run")


def save_half_trained(config, workdir):
    """Only the checkpoint from the middle of the run stays, with the scores that its end had."""
    train_and_score(config, workdir)
    for folder in ("tensorboard", "scores", "checkpoints/12"):
        shutil.rmtree(workdir / "seed_1" / folder)
    for file in ("examples.png", "summary.csv", ".lock"):
        (workdir / file).unlink(missing_ok=True)


if __name__ == "__main__":
    (home := SAVED / sys.argv[1]).mkdir()
    for name in ("mixer", "paper"):
        fitted = Imputer(method=name, config=tiny_settings(name), helpers="warmth", holidays="US")
        fitted.fit(shop("2021-12-01", "2023-01-31")).save(home / name)
        np.save(home / f"{name}.npy", shop_outputs(fitted))
    save_half_trained(tiny_config("paper"), home / "paper_run")
