"""A benchmark run: train every seed, score it, and write the results."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import pandas as pd
from ml_collections import ConfigDict

from procti_jax import config as configuration
from procti_jax.data.series import Splits
from procti_jax.datasets.benchmarks import Benchmark
from procti_jax.errors import ProctiError
from procti_jax.evaluation import masking, scoring, summary
from procti_jax.inference.held_out import calibrated
from procti_jax.inference.trained import Model, checkpoint_folder, newest_checkpoint
from procti_jax.models.registry import make_recipe
from procti_jax.runtime import atomic, sharding
from procti_jax.runtime.folders import local
from procti_jax.training import loop, sweeps
from procti_jax.training import workdir as workdirs
from procti_jax.training.seed_run import SeedRun, different_config

_log = logging.getLogger(__name__)
_WINDOWS_PICTURED = 3


def train_and_score(config: ConfigDict, workdir: str | os.PathLike[str], mode: str | None = None) -> pd.DataFrame:
    """Train (or resume) and then score; `mode` "train" or "eval" does only that.

    Returns the rows of `metrics.csv`, of which training alone has none.
    """
    if mode not in (None, "train", "eval"):
        raise ProctiError(f"There is no mode {mode!r}. Choose train or eval, or leave it out for both.")
    configuration.validate(config)
    workdir = local(workdir).expanduser().absolute()
    benchmark = Benchmark(config.data)
    masking.check_drops(config, benchmark.splits(config.seeds[0]))
    with workdirs.claim(workdir):
        config = workdirs.agreed_config(workdir, config, also_free=("train.",) if mode == "eval" else ())
        if mode == "eval":
            models = {seed: _load(workdir, seed, config) for seed in config.seeds}
        else:
            models = dict(_train(config, workdir, benchmark))
        return pd.DataFrame() if mode == "train" else _score(config, workdir, benchmark, models)


def _train(config: ConfigDict, workdir: Path, benchmark: Benchmark) -> Iterator[tuple[int, Model]]:
    recipe = make_recipe(config, len(benchmark.splits(config.seeds[0]).features))

    def make_run(seed: int) -> SeedRun:
        splits = benchmark.splits(seed)
        run = SeedRun(
            config, recipe, seed, splits.train, splits.validation, splits.features, checkpoint_folder(workdir, seed)
        )
        if run.progress.step:
            _log.info(
                "Seed %d %s step %d.",
                seed,
                "finished at" if run.progress.finished else "resumes from",
                run.progress.step,
            )
        return run

    _log.info(
        "Training %s on %s, with %d %s device(s), in %s",
        config.recipe,
        config.data.name,
        jax.device_count(),
        jax.default_backend(),
        workdir,
    )
    for group in sweeps.groups(recipe, config.seeds, make_run, config.train.seeds_at_once):
        # No host may write before all have read.
        sharding.agree(0)
        workdirs.record_config(workdir, config)
        loop.train(recipe, group, config.train.checkpoint_every)
        yield from ((run.seed, run.model) for run in group)


def _load(workdir: Path, seed: int, config: ConfigDict) -> Model:
    checkpoint = newest_checkpoint(workdir, seed)
    model, progress = Model.from_checkpoint(checkpoint), checkpoint.notes["progress"]
    if not progress["finished"]:
        _log.warning("Seed %d has not finished training; scoring it as it was at step %d.", seed, progress["step"])
    if changed := configuration.differences(model.config, config, also_free=("train.",)):
        raise different_config(workdir, changed)
    return model


def _score(config: ConfigDict, workdir: Path, benchmark: Benchmark, models: dict[int, Model]) -> pd.DataFrame:
    rows = []
    for seed, model in models.items():
        splits = benchmark.splits(seed)
        if config.eval.calibrate and model.calibration is None:
            model = calibrated(model, model.scaler.scale(splits.validation), seed)
        rows += scoring.score(model, config, splits, seed, checkpoint_folder(workdir, seed).parent / "scores")
        if seed == config.seeds[0]:
            _picture(model, config, splits, seed, workdir / "examples.png")
    metrics = pd.DataFrame(rows)
    if sharding.is_writer():
        written = metrics.assign(level=metrics["level"].map("{:g}".format))
        atomic.write_text(workdir / "metrics.csv", written.to_csv(index=False))
        atomic.write_text(workdir / "summary.csv", summary.summarise(written).to_csv(index=False))
    return metrics


def _picture(model: Model, config: ConfigDict, splits: Splits, seed: int, path: Path) -> None:
    # Matplotlib is slow to load, and training alone draws nothing.
    from procti_jax.report import examples, style

    masked = masking.mask_windows(config, splits, model.scaler, seed)
    scenario = masked.scenarios[min(1, len(masked.scenarios) - 1)]
    chosen = slice(None, None, -(-len(masked.spans) // _WINDOWS_PICTURED))
    few = masked._replace(spans=masked.spans[chosen])
    predictions = list(scoring.predictions(model, config, few, scenario._replace(keep=scenario.keep[chosen]), seed))
    if sharding.is_writer():
        title = f"{config.data.name}, {config.recipe} recipe, {scenario.mask} {scenario.level:g}"
        style.save(examples.example_fills(examples.example_cells(predictions, model.features), title), path)
