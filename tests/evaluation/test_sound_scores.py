"""No test row is trained on, every one is scored, and every figure can be computed again from what is saved."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from builders import tiny_config

from procti_jax import ProctiError, compare, config, train_and_score
from procti_jax.data import overlaps
from procti_jax.data.series import Records, join
from procti_jax.data.windows import each_row_once
from procti_jax.evaluation import results
from procti_jax.evaluation.metrics import crps
from procti_jax.run import open_benchmark
from procti_jax.training import workdir as workdirs

pytestmark = pytest.mark.trains("paper")


def walks(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 4)).cumsum(axis=-2)


def sliding(series, steps=16, stride=1):
    return np.lib.stride_tricks.sliding_window_view(series, steps, axis=0)[::stride].swapaxes(1, 2)


def on_file(path, recipe="paper", **arrays):
    np.savez(path, **arrays)
    return config.overridden(tiny_config(recipe), {"data.name": "table", "data.path": str(path), "eval.max_windows": 0})


def own_split(windows):
    return dict(zip(("train", "validation", "test"), np.split(windows, [20, 25]), strict=True))


@pytest.mark.parametrize("stride", [1, 3, 8])
def test_sliding_windows_in_any_order_are_joined_and_split_in_time(stride, tmp_path):
    series = np.where(np.random.default_rng(1).random((400, 4)) < 0.1, np.nan, walks(400).round(2))
    windows = np.random.default_rng(2).permutation(sliding(series, stride=stride))
    splits = open_benchmark(on_file(tmp_path / "own.npz", X=windows).data).splits(1)
    np.testing.assert_array_equal(np.concatenate([splits.train.values, splits.validation.values]), series[:340])
    np.testing.assert_array_equal(splits.test.values, series[340:])


def test_the_windows_of_many_series_are_joined_into_each():
    series = walks(25, 40)
    windows = np.concatenate([sliding(one) for one in series])
    joined = overlaps.rejoined(Records(join(list(windows)), tuple("abcd"), tuple(map(str, range(len(windows))))))
    np.testing.assert_array_equal(joined.series.values.reshape(series.shape), series)


def test_series_that_share_only_a_stretch_keep_their_rows_and_get_one_owner():
    series = walks(3, 60)
    series[2, 20:40] = series[0, 10:30]
    joined = overlaps.rejoined(Records(join(list(series)), tuple("abcd"), tuple("xyz")))
    assert joined.owners == ("x", "y", "x") and (joined.series.values == series.reshape(-1, 4)).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda generator, shape: generator.integers(2, size=shape),
        lambda generator, shape: generator.integers(-1, 2, shape).cumsum(axis=1),
        lambda generator, shape: generator.poisson(0.02, shape) * np.ones(5),
        lambda generator, shape: np.where(generator.random(shape) < 0.9, np.nan, generator.integers(5, size=shape)),
    ],
)
def test_independent_samples_with_few_levels_do_not_seem_to_overlap(make):
    samples = make(np.random.default_rng(0), (3000, 24, 1)).astype(float)
    assert overlaps.Imprint.of(join(list(samples[:2000]))).rows_in(join(list(samples[2000:]))) == 0


def test_an_own_split_whose_test_rows_are_in_train_is_refused(tmp_path):
    arrays = own_split(walks(30, 16))
    arrays["test"][2, :10] = arrays["train"][7, 6:]
    with pytest.raises(ProctiError, match="10 rows of test .* are also in train"):
        train_and_score(on_file(tmp_path / "own.npz", **arrays), tmp_path / "run")


def test_weights_are_not_scored_on_their_training_rows_in_another_file_or_run(tmp_path):
    windows, run = walks(30, 16), tmp_path / "run"
    train_and_score(on_file(tmp_path / "first.npz", **own_split(windows)), run, "train")
    second = on_file(tmp_path / "second.npz", **own_split(windows[::-1]))
    with pytest.raises(ProctiError, match="trained on 80 rows of this test split"):
        train_and_score(second, run, "eval")
    with pytest.raises(ProctiError, match="trained on 80 rows of this test split"):
        train_and_score(config.overridden(second, {"train.start_from": str(run)}), tmp_path / "tuned further")
    assert len(train_and_score(on_file(tmp_path / "new.npz", **own_split(walks(30, 16, seed=1))), run, "eval"))


def test_each_row_lies_in_one_window_that_scores_it():
    assert each_row_once(np.array([20, 5, 16]), 16).tolist() == [[0, 16, 0], [4, 16, 12], [20, 5, 0], [25, 16, 0]]


@pytest.mark.parametrize("recipe", ["paper", "mixer"])
def test_a_users_last_rows_are_scored(recipe, tmp_path):
    arrays, keep = dict(zip(("train", "validation", "test"), walks(3, 41), strict=True)), np.ones((2, 41, 4), bool)
    keep[0, ::3, 1] = keep[1, 35:, 2] = False
    own = on_file(tmp_path / "own.npz", recipe, **arrays, keep_all=keep[0], keep_tail=keep[1])
    cells = train_and_score(own, tmp_path / "run").query("method == 'procti'").set_index("mask")["cells"]
    assert cells[["all", "tail", "drop"]].tolist() == [14, 6, 41]


@pytest.mark.parametrize("recipe", ["paper", "mixer"])
def test_series_that_are_shorter_than_a_window_are_scored(recipe, tmp_path):
    lengths = np.tile([9, 16, 21], 14)
    table = pd.DataFrame(walks(lengths.sum()), columns=list("abcd"))
    table.insert(0, "id", np.repeat([f"p{number}" for number in range(len(lengths))], lengths))
    table.to_csv(tmp_path / "own.csv", index=False)
    settings = {"data.name": "table", "data.path": str(tmp_path / "own.csv"), "eval.max_windows": 0}
    own = config.overridden(tiny_config(recipe), settings | {"data.read.id": "id"})
    test = open_benchmark(own.data).splits(1).test
    rows = train_and_score(own, tmp_path / "run").query("mask == 'drop'")
    assert 9 in test.lengths and set(rows["cells"]) == {len(test.values)} and rows["mae"].notna().all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"test": np.full((5, 16, 4), np.nan)}, "test in .* has no value"),
        ({"validation": np.full((5, 16, 4), 1e200)}, "limit is 1e.37"),
        ({"keep_a": np.zeros((5, 16, 4), [("a", bool)])}, "must be booleans"),
        ({"keep_0.1": np.zeros((5, 16, 4), bool)}, "has '.' in its name"),
        ({"train": np.ones((1, 16, 6000))}, "limit is 5,000"),
        ({"train_covariates": np.ones((20, 16, 1))}, "beside each of those arrays"),
    ],
)
def test_a_file_that_cannot_be_scored_is_refused_with_the_cause(change, cause, tmp_path):
    with pytest.raises(ProctiError, match=cause):
        train_and_score(on_file(tmp_path / "own.npz", **own_split(walks(30, 16)) | change), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("name", ["hdr2", "huge", "keepstruct", "keepdot", "testnan"])
def test_the_reference_files_that_cannot_be_scored_are_refused(name, reference):
    own = config.overridden(
        tiny_config(), {"data.name": "table", "data.path": str(reference(f"cases/scores/{name}.npz"))}
    )
    with pytest.raises(ProctiError, match=name):
        open_benchmark(own.data).splits(1)


def test_the_window_is_that_of_the_users_windows_even_if_one_is_tested(tmp_path):
    own = on_file(tmp_path / "own.npz", **own_split(walks(26, 16)))
    own.data.window = 0
    assert open_benchmark(own.data).window == 16


@pytest.mark.trains("tuned")
def test_every_figure_follows_from_the_saved_predictions_and_draws(finished, tmp_path):
    run = shutil.copytree(finished("tuned"), tmp_path / "run")
    rows = train_and_score(config.overridden(tiny_config("tuned"), {"eval.save_draws": True}), run, "eval")
    for row in rows.query("method == 'procti'").itertuples():
        name = f"{row.mask}-{row.level:g}"
        saved, draws = np.load(run / f"seed_1/predictions/{name}.npz"), np.load(run / f"seed_1/draws/{name}.npy")
        grids = [saved[key] for key in ("truth", "estimate", "lower", "upper")] + [draws]
        truth, estimate, lower, upper, draws = ((cells / saved["unit"])[..., saved["scored"]] for cells in grids)
        found = [np.abs(estimate - truth).mean(), np.mean((estimate - truth) ** 2) ** 0.5, crps(draws, truth).mean()]
        found += [np.mean((lower <= truth) & (truth <= upper)), np.mean(upper - lower), len(truth)]
        assert found == pytest.approx([row.mae, row.rmse, row.crps, row.pi90_coverage, row.pi90_width, row.cells], 1e-5)


def test_seeds_that_were_scored_otherwise_are_never_averaged(finished, tmp_path):
    run = shutil.copytree(finished("paper"), tmp_path / "run")
    for seed in (2, 3):
        results.add(run, results.read(run).query("seed == 1").assign(seed=seed))
    train_and_score(config.overridden(tiny_config(), {"eval.max_windows": 2}), run, "eval")
    for table in (pd.read_csv(run / "summary.csv").query("method == 'procti'"), compare.compare_runs([run])):
        seeds = table.query("mask == 'markov'").set_index("seeds")["scoring"]
        assert "max_windows=2" in seeds[1] and "max_windows=5" in seeds[2] and len(seeds) == 2


@pytest.mark.parametrize("how", ["frozen", "read-only"])
def test_a_frozen_or_read_only_run_is_scored_and_left_as_it_is(how, finished, tmp_path, monkeypatch):
    run = shutil.copytree(finished("paper"), tmp_path / "run")
    monkeypatch.setenv("PROCTI_CACHE_DIR", str(tmp_path / "cache"))
    (run / workdirs.FROZEN).touch() if how == "frozen" else monkeypatch.setattr("os.access", lambda *_, **__: False)
    before = {path: path.is_file() and path.read_bytes() for path in run.rglob("*")}
    rows = train_and_score(config.overridden(tiny_config(), {"eval.max_windows": 1}), run)
    assert results.read(workdirs.results_folder(run))["mae"].tolist() == pytest.approx(rows["mae"].tolist())
    with pytest.raises(ProctiError, match="start_from"):
        train_and_score(tiny_config(), run, "train")
    assert {path: path.is_file() and path.read_bytes() for path in run.rglob("*")} == before


def test_compare_gives_any_metric_by_level_with_a_paired_test_in_every_format(finished, tmp_path):
    rows = results.read(finished("paper")).query("mask == 'markov'")
    for name, gains in {"a_first": [0, 0, 0], "b_second": [0.1, 0.2, 0.3]}.items():
        (run := tmp_path / "sweep" / name).mkdir(parents=True)
        (run / "config.json").write_text(json.dumps({"recipe": "paper", "model.alpha": gains[0]}))
        for seed, gain in enumerate(gains):
            levels = [rows.assign(seed=seed, level=level, rmse=seed + level - gain) for level in (0.25, 0.5)]
            results.add(run, pd.concat(levels))
    table = compare.compare_runs([tmp_path / "sweep"], ["rmse"], by_level=True)
    assert table["rmse"].tolist() == pytest.approx([1.25, 1.05, 1.5, 1.3])
    # t is 2 sqrt(3), with two degrees of freedom.
    assert table.loc[1, ["rmse_change", "rmse_p"]].tolist() == pytest.approx([-0.2, 1 - (6 / 7) ** 0.5])
    assert compare.as_text(table, "csv").startswith("workdir,model.alpha,split,mask,level,scoring,seeds,rmse,")
    assert r"b\_second & 0.1 & test & markov & 0.25 & 3 & 1.05" in compare.as_text(table, "latex")
    with pytest.raises(ProctiError, match="no metric 'mse'"):
        compare.compare_runs([tmp_path / "sweep"], ["mse"])
