"""Every study runs, cut down, and says what it should."""

import argparse
import importlib
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from builders import tiny_config
from scipy import stats

from experiments.harness import quoted, workers
from experiments.harness.study import labels, launch
from experiments.paper import points, prototypes, significance
from experiments.paper.leak import LeakyNetwork, LeakyScaler
from experiments.speed import against, benchmark, counts
from procti_jax import ProctiError, load_model
from procti_jax.data.series import join
from procti_jax.data.windows import cut, tiles
from procti_jax.errors import Interrupted
from procti_jax.inference.trained import newest_checkpoint
from procti_jax.models.paper.network import ProCTI

pytestmark = pytest.mark.trains("fast")
TRAINS_PAPER = pytest.mark.trains("paper")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("studies")


@pytest.fixture(scope="module")
def study(folder):
    def run(name, *flags):
        common = ["--size=smoke", "--datasets=regimes", f"--workdir={folder}", f"--results={folder}"]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "argv", [name, *common, *flags])
            importlib.import_module("experiments.peers.comparison" if name == "peers" else f"experiments.{name}").main()
        return pd.read_csv(folder / f"{name}.csv")

    return run


def test_accuracy_records_its_command_and_replaces_its_own_rows(study, capsys):
    first, again = study("accuracy", "--seeds=1"), study("accuracy", "--seeds=1")
    pd.testing.assert_frame_equal(first, again)
    assert first["command"][0].startswith("python -m experiments.accuracy --size=smoke")
    assert "jax" in first["versions"][0] and "| fast, smoke | Regimes | markov | 1 |" in capsys.readouterr().out


def test_fewer_windows_score_fewer_cells(study):
    few, usual = (
        study("accuracy", "--seeds=1", *flag).query("mask == 'drop' and level == 1") for flag in (["--windows=2"], [])
    )
    assert (set(few["cells"]), set(usual["cells"])) == ({2 * 16}, {4 * 16})


def test_workers_return_each_jobs_result_in_order():
    flags, jobs = argparse.Namespace(workers=2, first=1, second=2), [("second",), ("first",), ("workers",)]
    assert list(workers.each(flags, getattr, jobs)) == [2, 1, 2]


def test_workers_are_refused_on_an_accelerator(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    with pytest.raises(ProctiError, match="--workers is for the cores of a CPU"):
        list(workers.each(argparse.Namespace(workers=2), getattr, [("workers",)]))


@TRAINS_PAPER
def test_reproduce_says_its_time_keeps_weights_without_their_optimiser_and_resumes(
    study, tmp_path, caplog, monkeypatch
):
    with caplog.at_level("INFO", "procti_jax"):
        rows = study("reproduce", "--sampling-steps=2", f"--weights={tmp_path}")
    assert "all of this takes roughly" in caplog.records[0].getMessage()
    assert set(rows["method"]) == {"procti", "linear"} and set(rows["level"]) == set(quoted.RATIOS)
    scored_by_launcher = pd.read_csv(tmp_path / "regimes" / "metrics.csv").query("method == 'linear'")
    np.testing.assert_allclose(rows.query("method == 'linear'")["mae"], scored_by_launcher["mae"], rtol=1e-5)
    assert load_model(tmp_path / "regimes").config.data.protocol == "published"
    assert "state" not in newest_checkpoint(tmp_path / "regimes", 1).arrays
    monkeypatch.setattr("procti_jax.evaluation.scoring.score", lambda *_: pytest.fail("scored again"))
    assert study("reproduce", "--sampling-steps=2")["mae"].tolist() == rows["mae"].tolist()


def test_quoted_figures_stand_only_beside_their_own_protocol():
    found = [
        [quoted.beside(figures, "ProCTI", "beijing", protocol) for figures in (quoted.MARKOV, quoted.ONE_DROPPED)]
        for protocol in ("measured", "published", "published_drops")
    ]
    assert found == [[None, None], [0.153, None], [None, 0.419]]
    for dataset, methods in quoted.BY_RATIO.items():
        for method, errors in methods.items():
            assert np.mean(errors) == pytest.approx(quoted.MARKOV.loc[method, dataset], abs=1e-3)


def test_weather_stands_beside_quoted_figures_only_with_the_authors_columns(tmp_path):
    config, names = tiny_config(), []
    for columns in (21, 14):
        table = pd.DataFrame(np.ones((200, columns)), pd.date_range("2020", periods=200, freq="10min"))
        table.to_csv(path := tmp_path / f"jena_climate_{columns}.csv")
        config.data.update(name="weather", path=str(path))
        names.append(labels(argparse.Namespace(size="full", steps=0), config)["dataset"])
    assert [quoted.beside(quoted.MARKOV, "ProCTI", name, "published") for name in names] == [0.095, None]


def test_counts_take_a_loops_body_once_for_each_turn():
    program = """
%body (state: f32[8]) -> f32[8] {
  %state = f32[8]{0} parameter(0)
  %product = (bf16[2,8]{1,0}, s8[4096]{0}) custom-call(%state, %state), custom_call_target="gemm"
  ROOT %sum = f32[8]{0} all-reduce-start(%state), to_apply=%add
}
ENTRY %main (given: pred[3]) -> f32[8] {
  %given = pred[3]{0} parameter(0)
  %first = f32[8]{0} fusion(%given), kind=kLoop, calls=%fused
  ROOT %loop = f32[8]{0} while(%first), condition=%test, body=%body, backend_config={"known_trip_count":{"n":"5"}}
}"""
    assert counts.count(program) == {"kernels": 1 + 5, "bytes": 3 + 32 + 5 * (32 + 2 * 32), "collectives": 5}


def test_the_prototypes_share_all_the_attention(study):
    rows = study("prototypes")
    assert len(rows) == 4 and rows["weight"].sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "flag", "message"),
    [
        ("ablation", "--parts=wings", "no part"),
        ("fills", "--datasets=x", "no data set"),
        ("leak", "--datasets", "no .*csv"),
    ],
)
def test_mistakes_are_named(study, tmp_path, name, flag, message):
    with pytest.raises(ProctiError, match=message):
        study(name, f"--results={tmp_path}", flag)


def test_ablation_without_calibration_keeps_the_estimate_and_changes_the_draws(study):
    rows = study("ablation", "--seeds=1", "--parts", "whole", "no calibration").query("method == 'procti'")
    means = rows.groupby("part")[["mae", "crps"]].mean()
    assert means["mae"].nunique() == 1 and means["crps"].nunique() == 2


def test_the_optimum_beats_an_untrained_model_and_alike_regimes_tell_nothing(study):
    rows = study("theory", "--seeds=1", "--variants=E", "--datasets", "regimes", "regimes-alike")
    errors = rows.pivot_table("rmse", "dataset", "method")
    assert (errors["inferred"] < errors[["E", "linear"]].min(axis=1)).all()
    assert errors.loc["regimes-alike", "known"] == pytest.approx(errors.loc["regimes-alike", "inferred"])
    assert errors.loc["regimes", "known"] != pytest.approx(errors.loc["regimes", "inferred"])


@TRAINS_PAPER
def test_the_leak_shares_its_honest_runs_with_the_significance_tests(study, tmp_path, monkeypatch):
    networks = []

    def skip_training(recipe, runs, *_):
        """Each variant's train step would have to be compiled, only to move its weights by two steps."""
        (run,) = runs
        sees_values = np.array_equal(run.train.clock, run.train.values)
        networks.append((type(recipe.network).__name__, recipe.network.variant, sees_values))
        run.progress.finished = True
        run.adopt(run.state)()

    monkeypatch.setattr("procti_jax.training.loop.train", skip_training)
    tested, leak = (study(name, "--seeds=1", f"--workdir={tmp_path}") for name in ("significance", "leak"))
    assert networks == [("ProCTI", "A", False), ("ProCTI", "E", False), ("LeakyNetwork", "E", True)]
    assert set(leak["variant"]) - set(tested["variant"]) == {"E, leaking"}
    assert leak.query("variant in ('A', 'E')")["mae"].tolist() == tested.query("variant != 'linear'")["mae"].tolist()


def test_only_the_leaking_query_sees_the_mean_of_the_whole_window():
    series = join([np.arange(16.0)[:, None]])
    windows = cut(LeakyScaler(np.zeros(1), np.ones(1), np.zeros(5, bool)).scale(series), tiles(series.lengths, 16), 16)
    shown = windows.hide(windows.values < 4)
    sizes = {key: value for key, value in tiny_config().model.items() if key != "network"}
    for network, mean in ((ProCTI, 6 / 16), (LeakyNetwork, 7.5)):
        tokens = network(1, **sizes).apply({"params": {"strength": 0.1}}, shown, method="tokens")
        np.testing.assert_allclose(tokens.mean((1, 2)), [[mean, 0.25]])


def test_paired_tests_are_one_sided():
    gains = np.array([1, 2, 3, 4, 5.0])
    found = significance.paired_tests(pd.Series(10 - gains), pd.Series([10.0] * 5))
    assert found == pytest.approx({"t": -(18**0.5), "p, t": stats.t.sf(18**0.5, 4), "p, Wilcoxon": 1 / 32})


@TRAINS_PAPER
def test_sensitivity_reuses_the_run_that_has_the_defaults(study, folder):
    study("accuracy", "--recipe=paper", "--seeds=1")
    runs = set(folder.glob("regimes-paper-*"))
    rows = study("sensitivity", "--recipe=paper", "--seeds=1", "--parts", "alpha 0.1")
    assert set(rows["part"]) == {"alpha 0.1"} and set(folder.glob("regimes-paper-*")) == runs


def test_point_masks_stand_beside_the_quoted_figures():
    run = {"recipe": "fast", "size": "full", "dataset": "physionet2012", "protocol": "measured", "level": 0.1}
    scores = {"method": ["procti", "linear"] * 2, "seed": [1, 1, 2, 2], "mae": [0.2, 0.3, 0.4, 0.5]}
    rows = pd.DataFrame(run | scores | {"crps_csdi": 0.1, "pi90_coverage": 0.9, "train_seconds": 5})
    assert points.table(rows).loc[0, ["folds", "MAE", "linear", "CSDI, quoted"]].tolist() == pytest.approx(
        [2, 0.3, 0.4, 0.217]
    )


def test_prototype_counts():
    assert prototypes.counts(np.array([0.12, 0.5, 0.03, 0.35])) == (2, 3)


def test_wider_intervals_cover_more(study, folder):
    curves = study("intervals").groupby("intervals")[["coverage", "width"]]
    assert len(curves) == 2 and (curves.diff().dropna() >= 0).all(axis=None) and (folder / "intervals.png").exists()


@TRAINS_PAPER
def test_retrieval_holds_each_windows_attention(study, folder):
    sums = study("retrieval").query("signal == 'attention'").groupby("window")["value"].sum()
    np.testing.assert_allclose(sums, [1, 1, 1], atol=1e-4)
    assert (folder / "retrieval-regimes.png").exists()


def test_fills_keep_visible_cells_and_redraw_from_the_csv(study, folder):
    visible = study("fills").dropna(subset="visible")
    np.testing.assert_array_equal(visible["centre"], visible["visible"])
    (folder / "fills.png").unlink()
    study("fills", "--datasets")
    assert (folder / "fills.png").exists()


def test_pictures_of_the_data(study):
    pairs, clusters = study("correlations"), study("regime_map")
    assert len(pairs) == 10 and ((pairs["correlation"] == 1) == (pairs["first"] == pairs["second"])).all()
    assert clusters["x"].count() == 40 and clusters["mean"].count() == 4 * 4


def test_peers_are_drawn_without_pypots(study, folder):
    rows = study("peers", "--peers")
    assert set(rows["method"]) == {"procti", "linear"} and (folder / "peers.png").exists()


def test_recorded_peers_need_a_run_of_ours(study):
    pytest.importorskip("torch", reason="the peers extra is not installed")
    study("peers", "--peers")
    assert "TIDER" in set(study("peers", "--recorded", "--peers=TIDER", "--time-factor=0.05")["method"])
    with pytest.raises(ProctiError, match="No run of ours"):
        study("peers", "--recorded", "--peers=TIDER", "--datasets=regimes:published")


def test_peers_meet_the_same_cells(study):
    pytest.importorskip("pypots", reason="the peers extra is not installed")
    rows = study("peers", "--time-factor=0.05")
    assert rows["method"].nunique() == 11 and rows["mae"].notna().all()
    assert (rows.groupby(["windows", "mask", "level"])["cells"].nunique() == 1).all()


@TRAINS_PAPER
@pytest.mark.parametrize(
    "case", [benchmark.Case("paper", "train", 6, length=16), benchmark.Case("paper", "fill", 1, 3, 16)]
)
def test_benchmark_reports_every_figure(case):
    figures = benchmark.measure(case._replace(features=4), "smoke", "float32", 0)
    assert all(figures[name] > 0 for name in ("compile_s", "ms_per_window", "share_of_rate", "peak_mb", "program_mb"))


@pytest.mark.parametrize(("size", "widths"), [("full", {64, 128}), ("small", {32}), ("smoke", {8})])
def test_every_case_of_the_benchmark_has_a_config_at_every_size(size, widths):
    cases = [case for suite in benchmark.SUITES.values() for case in suite if case.recipe != "csdi"]
    configs = [benchmark.config_of(case, size, "float32") for case in cases]
    assert {config.model.width for config in configs if config.recipe == "paper"} == widths


def test_a_checkout_to_time_against_must_be_one(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["against", str(tmp_path)])
    with pytest.raises(ProctiError, match="not a checkout"):
        against.main()
    (tmp_path / "experiments").mkdir()
    for name in ("__init__.py", "benchmark.py"):
        (tmp_path / "experiments" / name).touch()
    monkeypatch.setattr(against.study, "ROOT", tmp_path)
    with pytest.raises(ProctiError, match="could not take a step"):
        against.main()


def test_benchmark_counts_products_inside_loops():

    looped = jax.make_jaxpr(lambda a, b: jax.lax.scan(lambda x, _: (x @ b, None), a, length=7)[0])
    assert benchmark.product_flops(looped(np.ones((3, 5)), np.ones((5, 5))).jaxpr) == 7 * 2 * 3 * 5 * 5


@pytest.mark.parametrize(("stop", "code"), [(KeyboardInterrupt(), 130), (Interrupted(15), 143)])
def test_a_stopped_study_says_how_to_go_on(stop, code, monkeypatch, capsys):
    def main():
        raise stop

    monkeypatch.setattr("experiments.harness.study.prepare", lambda: None)
    with pytest.raises(SystemExit) as ended:
        launch(main)
    assert ended.value.code == code and "Run the same command again" in capsys.readouterr().err
