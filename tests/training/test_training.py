"""The real loop, in this process: resuming, sweeps, and what must never be lost."""

import dataclasses
import json
import logging
import os
import shutil
import signal
import threading
from functools import partial

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from builders import assert_same_weights, random_windows, tiny_config

from procti_jax import ProctiError, load_model, make_config, train_and_score
from procti_jax.errors import Interrupted
from procti_jax.inference import checkpoints
from procti_jax.models.paper.recipe import PaperRecipe
from procti_jax.models.registry import make_recipe
from procti_jax.run import load_splits
from procti_jax.runtime import sharding
from procti_jax.training import loop, sweeps, workdir
from procti_jax.training.seed_run import SeedRun
from procti_jax.training.step import jitted_train_step, with_optimiser

pytestmark = pytest.mark.trains("paper")


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def before_step(monkeypatch, step, action):
    advance = loop.Group.advance

    def intercepted(group):
        if group.runs[0].progress.step == step:
            action(group)
        return advance(group)

    monkeypatch.setattr(loop.Group, "advance", intercepted)


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished("paper"), tmp_path / "copy")


@pytest.mark.on_device
@pytest.mark.parametrize("recipe", ["paper", "fast", "tuned"])
def test_a_run_writes_what_it_promises(recipe, finished):
    folder = finished(recipe)
    metrics = pd.read_csv(folder / "metrics.csv")
    assert ",".join(metrics) == (
        "dataset,protocol,method,seed,mask,level,mae,rmse,crps,crps_csdi,pi90_coverage,pi90_width,draws,cells,split,"
        "scoring"
    )
    assert set(metrics["method"]) == {"procti", "linear", "last", "mean", "regression"}
    assert (metrics.groupby("mask")["cells"].nunique() == 1).all()
    assert metrics.query("mask == 'drop'")["cells"].iloc[0] == 5 * 16
    assert metrics.query("method == 'procti'").notna().all().all()
    assert next((folder / "seed_1" / "tensorboard").iterdir()).stat().st_size > 500
    model = load_model(folder)
    assert model.config.train.steps == 12 and (model.calibration is not None) == (recipe != "paper")


@pytest.mark.parametrize(
    ("recipe", "number"), [("paper", signal.SIGTERM), ("fast", signal.SIGINT), ("tuned", signal.SIGINT)]
)
def test_a_signal_saves_and_the_resumed_run_is_the_unbroken_one(recipe, number, finished, tmp_path, monkeypatch):
    unbroken = finished(recipe)
    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        before_step(patch, 4, lambda _: os.kill(os.getpid(), number))
        train_and_score(tiny_config(recipe), tmp_path)
    assert (tmp_path / "seed_1" / "checkpoints" / "5").is_dir()
    train_and_score(tiny_config(recipe), tmp_path)
    assert_same_weights(tmp_path, unbroken)
    assert (tmp_path / "metrics.csv").read_bytes() == (unbroken / "metrics.csv").read_bytes()


@pytest.mark.on_device
@pytest.mark.parametrize("recipe", ["paper", "fast", "tuned"])
def test_each_seed_of_a_sweep_matches_its_solo_run(recipe, finished, tmp_path):
    config = tiny_config(recipe)
    config.seeds, config.train.seeds_at_once = (2, 1), 2
    train_and_score(config, tmp_path)
    assert_same_weights(tmp_path, finished(recipe), tolerance=2e-3)
    assert not np.allclose(load_model(tmp_path, 1).scaler.mean, load_model(tmp_path, 2).scaler.mean)
    errors = pd.read_csv(tmp_path / "metrics.csv").query("method == 'procti' and mask == 'markov'")["mae"]
    assert pd.read_csv(tmp_path / "summary.csv").iloc[0][["mae", "mae_std"]].tolist() == pytest.approx(
        [errors.mean(), errors.std()]
    )


def runs_with_unequal_data(seeds):
    config = tiny_config()
    config.train.update(steps=0, epochs=2)
    recipe, splits = make_recipe(config, 4), load_splits(config.data, 1)

    def make(seed):
        train = splits.train.select(np.arange(5 * seed + 2))
        return SeedRun(config, recipe, seed, dataclasses.replace(splits, train=train))

    # The epochs only shape the plan, so the steps can be those that are compiled for the other tests.
    return make_recipe(tiny_config(), 4), make, list(map(make, seeds))


def test_seeds_with_different_budgets_share_a_sweep_and_one_compilation():
    recipe, make, together = runs_with_unequal_data((1, 3))
    train_step = jitted_train_step(sharding.DeviceLayout(2).by_seed)
    compiled = train_step._cache_size()
    loop.train(recipe, together)
    assert [run.progress.step for run in together] == [4, 6]
    assert train_step._cache_size() <= compiled + 1
    loop.train(recipe, [alone := make(1)])
    np.testing.assert_allclose(
        *(m.model.variables["params"]["head"]["out"]["kernel"] for m in (alone, together[0])), atol=1e-5
    )


def test_a_sweep_is_grouped_when_memory_is_short(monkeypatch):
    recipe, make, _ = runs_with_unequal_data(())
    monkeypatch.setattr(sweeps, "_free_bytes", lambda: 3000)
    monkeypatch.setattr(sweeps, "step_bytes", lambda compiled: 1000 * len(compiled.out_info[1]))
    makers = [partial(make, seed) for seed in (1, 2, 3)]
    assert [[run.seed for run in group] for group in sweeps.groups(recipe, makers, 0)] == [[1, 2], [3]]


def test_a_sweep_compiles_its_step_once(tmp_path, caplog):
    config = tiny_config()
    # A recipe that no other test has compiled.
    config.seeds, config.train.epochs, config.train.steps = (1, 2), 7, 2
    with jax.log_compiles():
        train_and_score(config, tmp_path, "train")
    assert caplog.text.count("Finished XLA compilation of jit(train_step)") == 1


def test_scalars_are_flushed_by_time_and_a_failure_to_write_them_stops_no_run(finished, tmp_path, monkeypatch, caplog):
    class TooManyRequests(Exception):
        pass

    def refuse(name):
        def call(_):
            calls.append(name)
            raise TooManyRequests(429)

        return call

    calls, unbroken = [], finished("paper")
    for name in ("flush", "close"):
        monkeypatch.setattr(f"tensorboardX.record_writer.RecordWriter.{name}", refuse(name))
    for seconds, flushes in ((1e9, 0), (0, 18)):
        calls.clear()
        monkeypatch.setattr("procti_jax.training.monitor._FLUSH_SECONDS", seconds)
        train_and_score(tiny_config(), tmp_path / str(seconds), "train")
        assert calls == ["flush"] * flushes + ["close"]
        assert_same_weights(tmp_path / str(seconds), unbroken)
    assert caplog.text.count("could not be written") == 2


def test_a_disk_that_fills_during_a_write_is_not_called_memory(tmp_path, monkeypatch):
    def full(*_, **__):
        raise ValueError("RESOURCE_EXHAUSTED: Failed to write: No space left on device [source locations]")

    monkeypatch.setattr("orbax.checkpoint.CheckpointManager.save", full)
    with pytest.raises(ProctiError, match="^Cannot write.*the disk is full"):
        train_and_score(tiny_config(), tmp_path)


def test_training_stops_early_and_keeps_the_best_weights():
    run = runs_with_unequal_data((1,))[2][0]
    run.plan = run.plan._replace(steps=9, patience=2)
    for step, score in enumerate([3.0, 1.0, 2.0, 1.5], start=1):
        assert not run.progress.finished
        run.progress.step = step
        run.observe(score, run.state._replace(variables={"params": step}))
    run.adopt(run.state)
    assert run.progress.finished and run.model.variables == {"params": 2}


def test_a_different_config_is_refused_with_the_difference(copy):
    before, config = snapshot(copy), tiny_config()
    config.model.variant, config.seeds = "A", (7,)
    with pytest.raises(ProctiError, match="model.variant: 'E' in the workdir, 'A' now"):
        train_and_score(config, copy)
    assert snapshot(copy) == before


def test_other_data_is_refused(copy):
    config = tiny_config()
    splits = load_splits(config.data, 1)
    other = dataclasses.replace(splits.train, values=splits.train.values + 1)
    with pytest.raises(ProctiError, match="other data"):
        SeedRun(
            config, make_recipe(config, 4), 1, dataclasses.replace(splits, train=other), copy / "seed_1" / "checkpoints"
        )


def test_plain_orbax_shows_a_weight_by_its_name(finished):
    import orbax.checkpoint as ocp

    manager = ocp.CheckpointManager(finished("paper") / "seed_1" / "checkpoints")
    tree = manager.restore(manager.latest_step(), args=ocp.args.Composite(arrays=ocp.args.PyTreeRestore())).arrays
    kernel = load_model(finished("paper")).variables["params"]["head"]["out"]["kernel"]
    assert manager.all_steps() == [8, 12] and kernel.any()
    np.testing.assert_array_equal(tree["variables"]["params"]["head"]["out"]["kernel"], kernel)
    assert tree["state"]["optimiser"]


@pytest.mark.parametrize(("protocol", "batches"), [("measured", [6, 6, 2]), ("published", [6, 6])])
def test_the_authors_epochs_drop_their_partial_batch(protocol, batches):
    config, (series, _) = tiny_config(), random_windows(14, 16, 4)
    config.data.protocol = protocol
    plan = make_recipe(config, 4).plan(series, series, 1, 0)
    assert [len(plan.batch(step)) for step in range(plan.steps)] == batches * 50


def test_the_optimiser_starts_from_its_own_state():
    class WithAdagrad(PaperRecipe):
        def optimiser(self):
            return optax.scale_by_rss(initial_accumulator_value=0.25)

    recipe = WithAdagrad(**vars(make_recipe(tiny_config(), 4)))
    assert with_optimiser(recipe, {"params": np.ones(2)}).optimiser.sum_of_squares.tolist() == [0.25, 0.25]


@pytest.mark.parametrize(("seconds", "saved"), [(300, [12]), (1e-9, list(range(1, 13)))])
def test_by_default_a_run_is_saved_by_time_and_at_its_end(seconds, saved, tmp_path, monkeypatch):
    steps = []
    monkeypatch.setattr(checkpoints, "write_step", lambda folder, step, checkpoint: steps.append(step))
    config = tiny_config()
    config.train.update(checkpoint_every=make_config().train.checkpoint_every, checkpoint_seconds=seconds)
    train_and_score(config, tmp_path, "train")
    assert steps == saved


def test_training_goes_on_while_a_checkpoint_is_written(tmp_path, monkeypatch):
    reached, waits = threading.Event(), []
    monkeypatch.setattr(checkpoints, "write_step", lambda *_: waits.append(reached.wait(timeout=60)))
    before_step(monkeypatch, 7, lambda _: reached.set())
    train_and_score(tiny_config(), tmp_path, "train")
    assert waits == [True] * 3


@pytest.mark.parametrize(
    ("target", "advice"),
    [
        ("training.loop.Group.advance", "training.*model.remat"),
        ("inference.prediction.predict", "sampling.*eval.draws"),
    ],
)
def test_running_out_of_memory_names_the_settings_to_change(target, advice, tmp_path, monkeypatch):
    # A real failure to allocate: four petabytes.
    monkeypatch.setattr(f"procti_jax.{target}", lambda *_: jax.numpy.ones(2**50).block_until_ready())
    with pytest.raises(ProctiError, match=f"ran out of memory while {advice}"):
        train_and_score(tiny_config(), tmp_path)


def test_a_loss_that_is_not_finite_leaves_the_last_good_checkpoint(tmp_path, monkeypatch):
    def poison(group):
        group.state = jax.tree.map(lambda leaf: leaf * np.nan if leaf.dtype.kind == "f" else leaf, group.state)

    before_step(monkeypatch, 7, poison)
    with pytest.raises(ProctiError, match="not finite at step 8"):
        train_and_score(tiny_config(), tmp_path)
    assert [path.name for path in (tmp_path / "seed_1" / "checkpoints").iterdir()] == ["4"]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(load_model(tmp_path).variables))


def test_weights_that_break_in_the_step_before_a_checkpoint_are_not_saved(tmp_path, monkeypatch):
    inputs = loop.Group.next_inputs

    def poisoned(group):
        position, batch = inputs(group)
        return position._replace(rate=position.rate * (np.nan if group.runs[0].progress.step == 7 else 1)), batch

    monkeypatch.setattr(loop.Group, "next_inputs", poisoned)
    with pytest.raises(ProctiError, match="not finite at step 8"):
        train_and_score(tiny_config(), tmp_path)
    assert [path.name for path in (tmp_path / "seed_1" / "checkpoints").iterdir()] == ["4"]


def hurt(checkpoint, how):
    largest = max(
        (path for path in (checkpoint / "arrays").rglob("*") if path.is_file()),
        key=lambda p: p.stat().st_size,
    )
    data = largest.read_bytes()
    if how == "manifest":
        (checkpoint / "manifest" / "metadata").write_text("{")
    else:
        largest.write_bytes(
            data[:100] if how == "cut" else data[:900] + bytes(b ^ 1 for b in data[900:-200]) + data[-200:]
        )


@pytest.mark.parametrize("how", ["cut", "flipped", "manifest"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(how, copy, finished, caplog):
    hurt(copy / "seed_1" / "checkpoints" / "12", how)
    with caplog.at_level(logging.WARNING):
        train_and_score(tiny_config(), copy, "train")
    assert "is damaged; falling back to step 8" in caplog.text
    assert_same_weights(copy, finished("paper"))


def test_only_damaged_checkpoints_is_an_error_that_loses_nothing(copy):
    for checkpoint in (copy / "seed_1" / "checkpoints").iterdir():
        hurt(checkpoint, "cut")
    before = snapshot(copy)
    with pytest.raises(ProctiError, match="is damaged.*Restore it"):
        train_and_score(tiny_config(), copy)
    assert snapshot(copy) == before


def test_a_newer_format_is_refused(copy):
    path = copy / "seed_1" / "checkpoints" / "12" / "manifest" / "metadata"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": checkpoints.FORMAT_VERSION + 1}))
    with pytest.raises(ProctiError, match="Upgrade procti-jax"):
        load_model(copy)


def test_two_runs_cannot_share_a_workdir(tmp_path):
    with workdir.claim(tmp_path), pytest.raises(ProctiError, match="Another run is using"):
        train_and_score(tiny_config(), tmp_path)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("seeds", (1, 1)),
        ("eval.ratios", (0.95,)),
        ("eval.drops", (9,)),
        ("model.variant", "Z"),
        ("model.width", 7),
    ]
    + [("train.batch_size", 0), ("train.steps", -1), ("data.protocol", "other"), ("recipe", "fast")]
    + [("diffusion.steps", 1), ("diffusion.schedule", "sigmoid")],
)
def test_a_bad_setting_is_named(key, value, tmp_path):
    config = tiny_config()
    config.update_from_flattened_dict({key: value})
    with pytest.raises(ProctiError, match=f"config.{key} is"):
        train_and_score(config, tmp_path)
