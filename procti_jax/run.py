"""A benchmark run: train every seed, score it, and write the results."""

import contextlib
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import pandas as pd
from ml_collections import ConfigDict

from procti_jax import config as configuration
from procti_jax.data.series import Records, Splits
from procti_jax.datasets.benchmarks import Benchmark
from procti_jax.errors import ProctiError
from procti_jax.evaluation import leaks, masking, results, scoring
from procti_jax.evaluation.scoring import Scorable, ScorableRecipe
from procti_jax.inference import behaviour
from procti_jax.inference.held_out import WINDOWS_IF_SAMPLED, calibrated
from procti_jax.inference.trained import Model, checkpoint_folder, newest_checkpoint
from procti_jax.methods import METHODS
from procti_jax.models.registry import make_recipe
from procti_jax.runtime import sharding
from procti_jax.runtime.folders import run_folder
from procti_jax.runtime.notices import listed
from procti_jax.runtime.source import code_digest
from procti_jax.training import loop, sweeps
from procti_jax.training import workdir as workdirs
from procti_jax.training.forecast import Forecast
from procti_jax.training.seed_run import SeedRun, different_config, fingerprint

_log = logging.getLogger(__name__)
_WINDOWS_PICTURED = 3
# These may differ from a run's own when it is only scored.
_FREE_IN_SCORING = ("train.", "model.dtype")
_SCORING_KEYS = ("max_windows", "draws", "sampling_steps", "mirrored", "calibrate")


class _Ready(NamedTuple):
    """One seed's model, with what sets its scores apart from those of a seed that was trained as planned."""

    model: Scorable
    remarks: dict[str, object]


def train_and_score(
    config: ConfigDict, workdir: str | os.PathLike[str], mode: str | None = None, accept_changed_code: bool = False
) -> pd.DataFrame:
    """Train every seed, or resume it, and then score it.

    Args:
        config: The settings, from `make_config` or a file in `configs/`.
        workdir: The folder or `gs://` path for checkpoints and results.
        mode: "train" or "eval" does only that.
        accept_changed_code: Whether to go on with weights whose loss or optimiser now behaves otherwise.

    Returns:
        The rows that this adds to `metrics.csv`. Training alone adds none.
    """
    if mode not in (None, "train", "eval"):
        raise ProctiError(f"There is no mode {mode!r}. Choose train or eval, or leave it out for both.")
    benchmark, config = _opened(config)
    workdir = run_folder(workdir)
    if (written := workdirs.results_folder(workdir)) != workdir:
        if mode == "train" or not (workdir / "config.json").exists():
            raise ProctiError(
                f"{workdir} is read-only or holds {workdirs.FROZEN}, so it can only be scored. Train in a new "
                f"--workdir; to go on from its weights, add --config.train.start_from={workdir}."
            )
        mode = "eval"
    with workdirs.claim(written):
        workdirs.check_config(workdir, config, also_free=_FREE_IN_SCORING if mode == "eval" else ())
        # Read now, so that a damaged file is reported before the work.
        results.read(written)
        if mode == "eval":
            models = {seed: _load(workdir, seed, config, benchmark, accept_changed_code) for seed in config.seeds}
        elif not METHODS[config.recipe].recipe:
            models = dict(_fit_mixer(config, workdir, benchmark))
        else:
            runs = _train({workdir: config}, benchmark, not mode, accept_changed_code)
            trained = {run.seed: (run.model, run.changes) for run in runs}
            models = {seed: _ready(*one, config, benchmark, seed) for seed, one in trained.items() if not mode}
        return pd.DataFrame() if mode == "train" else _score(config, written, benchmark, models)


def sweep_learning_rates(
    config: ConfigDict,
    workdir: Path,
    rates: Sequence[float | str],
    mode: str | None = None,
    accept_changed_code: bool = False,
) -> list[Path]:
    """Train every seed with every rate in one program. Each rate is a run of its own, in a folder of `workdir`."""
    benchmark, config = _opened(config)
    configs = [configuration.overridden(config, {"train.learning_rate": rate}) for rate in rates]
    runs = {workdir / f"learning_rate_{own.train.learning_rate}": own for own in configs}
    if mode != "eval":
        with contextlib.ExitStack() as claims:
            for folder, own in runs.items():
                claims.enter_context(workdirs.claim(folder))
                workdirs.check_config(folder, own)
            list(_train(runs, benchmark, False, accept_changed_code))
    if mode != "train":
        for folder, own in runs.items():
            _log.info("Scoring %s.", folder.name)
            train_and_score(own, folder, "eval", accept_changed_code)
    return list(runs)


def _opened(config: ConfigDict) -> tuple[Benchmark, ConfigDict]:
    """The data, and the checked config with its window chosen."""
    configuration.validate(config)
    # Taken now, since the files may be edited while the code that was imported goes on training.
    code_digest()
    benchmark = open_benchmark(config.data)
    splits = benchmark.splits(config.seeds[0])
    config = configuration.overridden(config, {"data.window": benchmark.window})
    masking.check_masks(config, splits)
    if splits.train.covariates is not None and not configuration.reads_covariates(config):
        _log.warning("%s does not read covariates. The recipes tuned, large and fast do.", config.recipe)
    return benchmark, config


def open_benchmark(data: ConfigDict) -> Benchmark:
    """The set that `config.data` names. The filler is loaded only if that is a user's table."""

    def read_table(path: Path, settings: ConfigDict) -> Records:
        from procti_jax.filler.launcher.table_dataset import read_records

        return read_records(path, settings)

    return Benchmark(data, read_table)


def load_splits(data: ConfigDict, seed: int) -> Splits:
    """Read and split the set that `config.data` names."""
    return open_benchmark(data).splits(seed)


def _training_splits(config: ConfigDict, benchmark: Benchmark, seed: int) -> Splits:
    return masking.for_training(config, benchmark.splits(seed), seed)


def _fit_mixer(config: ConfigDict, workdir: Path, benchmark: Benchmark) -> Iterator[tuple[int, _Ready]]:
    from procti_jax.filler.launcher.benchmark import MixerRun

    _log.info("Fitting the mixer on %s, in %s", config.data.name, workdir)
    workdirs.record_config(workdir, config)
    for seed in config.seeds:
        splits = _training_splits(config, benchmark, seed)
        fitted = MixerRun.fit_or_load(config, splits, seed, checkpoint_folder(workdir, seed))
        leaks.keep_imprints(config, benchmark, seed, checkpoint_folder(workdir, seed).parent)
        yield seed, _Ready(fitted, {})


def _forecast(config: ConfigDict, splits: Splits, scoring_follows: bool) -> Forecast:
    windows = len(masking.scored_spans(config, getattr(splits, config.eval.split)))
    masks = len(masking.kinds_and_levels(config, splits)) + bool(config.data.mask) + len(splits.test_masks)
    to_score = scoring_follows * min(config.eval.max_windows or windows, windows) * masks
    to_calibrate = WINDOWS_IF_SAMPLED * (config.eval.calibrate and configuration.estimates_by_sampling(config))
    to_sample = (to_score + to_calibrate) * len(config.seeds)
    other_choices = (
        "A smaller model needs a new --workdir. --config.eval.max_windows=16 scores fewer windows. "
        "--config=FILE:tuned, :fast and :mixer take minutes."
    )
    return Forecast(config, to_sample, lambda key, value: f"--config.{key}={value}", other_choices)


def _train(
    configs: Mapping[Path, ConfigDict], benchmark: Benchmark, scoring_follows: bool, accept_changed_code: bool
) -> Iterator[SeedRun]:
    """The workdirs' configs differ in nothing but the learning rate."""
    config = next(iter(configs.values()))
    first_splits = benchmark.splits(config.seeds[0])
    recipe = make_recipe(config, len(first_splits.features))
    forecast = _forecast(config, first_splits, scoring_follows)

    def make_run(workdir: Path, seed: int) -> SeedRun:
        splits = _training_splits(config, benchmark, seed)
        run = SeedRun(configs[workdir], recipe, seed, splits, folder := checkpoint_folder(workdir, seed), True)
        if not accept_changed_code:
            run.changes.refuse_stale_weights(workdir)
        leaks.keep_imprints(config, benchmark, seed, folder.parent)
        run.name += f" of {workdir.name}" * (len(configs) > 1)
        if run.progress.step:
            verb = "finished at" if run.progress.finished else "resumes from"
            _log.info("%s %s step %d.", run.name, verb, run.progress.step)
        return run

    devices = f"{jax.device_count()} {jax.default_backend()} device(s)"
    _log.info(
        "Training %s on %s, with %s, in %s", config.recipe, config.data.name, devices, ", ".join(map(str, configs))
    )
    makers = [partial(make_run, workdir, seed) for seed in config.seeds for workdir in configs]
    for group in sweeps.groups(recipe, makers, config.train.seeds_at_once):
        # No host may write before all have read.
        sharding.agree(0)
        for workdir, own in configs.items():
            workdirs.record_config(workdir, own)
            changing = (run for run in group if run.model.config is own and not run.progress.finished)
            results.forget(workdir, (run.seed for run in changing))
        loop.train(recipe, group, forecast)
        yield from group


def _load(workdir: Path, seed: int, config: ConfigDict, benchmark: Benchmark, accept_changed_code: bool) -> _Ready:
    checkpoint = newest_checkpoint(workdir, seed)
    notes = checkpoint.notes
    step, is_finished = notes["progress"]["step"], notes["progress"]["finished"]
    if not is_finished:
        _log.warning("Seed %d has not finished training; scoring it as it was at step %d.", seed, step)
    if changed := configuration.differences(configuration.unflatten(notes["config"]), config, _FREE_IN_SCORING):
        raise different_config(workdir, changed)
    features = benchmark.splits(seed).features
    if tuple(notes["features"]) != features:
        raise ProctiError(
            f"{workdir} was trained on the columns {listed(notes['features'])}, and this data has {listed(features)}. "
            "Give data with the same columns in the same order, or train in a new --workdir."
        )
    units = checkpoint.arrays["scaler"].get("covariate_units"), benchmark.splits(seed).covariate_units
    trained, given = (0 if own is None else own.shape[1] for own in units)
    if trained != given:
        raise ProctiError(f"{workdir} was trained with {trained} covariates, and this data has {given}. Give the same.")
    imprints = leaks.read(checkpoint_folder(workdir, seed).parent)
    leaks.check(imprints, benchmark.splits(seed), config.eval.split, workdir)
    is_unchecked = not imprints and config.data.name == "table"
    if is_unchecked and notes["data"] != fingerprint(_training_splits(config, benchmark, seed)):
        raise ProctiError(
            f"{workdir} keeps no record of its training rows, so this file may test it on them. Run it once on its "
            "own file without --mode, which trains nothing and adds that record."
        )
    if not METHODS[config.recipe].recipe:
        from procti_jax.filler.launcher.benchmark import MixerRun

        return _Ready(MixerRun.from_checkpoint(checkpoint), {})
    model = Model.from_checkpoint(checkpoint, config.model.get("network", ""))
    changes = behaviour.changes(model, notes)
    if not accept_changed_code:
        changes.refuse_stale_weights(workdir)
    ready = _ready(model, changes, config, benchmark, seed)
    return ready if is_finished else ready._replace(remarks=ready.remarks | {"stopped_at": step})


def _ready(model: Model, changes: behaviour.Changes, config: ConfigDict, benchmark: Benchmark, seed: int) -> _Ready:
    """`model` has the config that it was trained with."""
    budget = {key: model.config[key] for key in configuration.BUDGET if key in configuration.flatten(model.config)}
    model = model.with_config(config)
    if config.eval.calibrate and (model.calibration is None or changes.parts):
        if changes.parts:
            _log.info("The %s has changed since seed %d was calibrated, so that is done again.", changes.parts[0], seed)
        model = calibrated(model, model.scaler.scale(_training_splits(config, benchmark, seed).validation), seed)
    remarks = {"dtype": model.sampling_dtype, **budget, "changed_code": changes.digest}
    return _Ready(ScorableRecipe(model), remarks)


def _score(config: ConfigDict, workdir: Path, benchmark: Benchmark, models: dict[int, _Ready]) -> pd.DataFrame:
    rows, kept = [], {seed: checkpoint_folder(workdir, seed).parent / "scores" for seed in models}
    for seed, (model, remarks) in models.items():
        splits = benchmark.splits(seed)
        how = {key: config.eval[key] for key in _SCORING_KEYS if key in config.eval} | remarks
        words = " ".join(f"{key}={value}" for key, value in (how | {"data": benchmark.digest}).items() if value != "")
        rows += scoring.score(model, config, splits, seed, kept[seed], words)
        if seed == config.seeds[0]:
            _picture(model, config, splits, seed, workdir / "examples.png")
    metrics = pd.DataFrame(rows)
    results.add(workdir, metrics)
    for folder in kept.values():
        scoring.finish(folder)
    return metrics


def _picture(model: Scorable, config: ConfigDict, splits: Splits, seed: int, path: Path) -> None:
    # Matplotlib is slow to load, and training alone draws nothing.
    from procti_jax.evaluation import examples, style

    masked = masking.mask_windows(config, splits, model.scaler, seed)
    scenario = masked.scenarios[min(1, len(masked.scenarios) - 1)]
    chosen = slice(None, None, -(-len(masked.spans) // _WINDOWS_PICTURED))
    few = masked._replace(spans=masked.spans[chosen])
    predictions = list(model.predictions(config, few, scenario._replace(keep=scenario.keep[chosen]), seed))
    if sharding.is_writer():
        title = f"{config.data.name}, {config.recipe}, {scenario.mask} {scenario.level:g}"
        style.save(examples.example_fills(examples.example_cells(predictions, model.features), title), path)
