"""Training and scoring one seed. Everything is kept in the workdir, so a stopped study resumes."""

import hashlib
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from filelock import FileLock
from ml_collections import ConfigDict

from experiments.harness import study
from procti_jax import config as configuration
from procti_jax import load_model, train_and_score
from procti_jax.data.scaling import Scaler
from procti_jax.data.series import Splits
from procti_jax.data.windows import Windows, cut
from procti_jax.evaluation import masking, scoring
from procti_jax.evaluation.metrics import ErrorSums
from procti_jax.inference import simple_fills
from procti_jax.inference.trained import Model, newest_checkpoint
from procti_jax.models.recipe import Recipe
from procti_jax.run import load_splits, open_benchmark
from procti_jax.runtime import atomic
from procti_jax.runtime.source import code_digest
from procti_jax.training import loop
from procti_jax.training.seed_run import SeedRun


def workdir_for(flags: study.Flags, config: ConfigDict) -> Path:
    """Named after all that shapes the weights, so that studies share any run they have in common."""
    changed = configuration.differences(configuration.make_config(config.recipe), config, may_grow=False)
    digest = hashlib.sha256(repr(changed).encode()).hexdigest()[:8]
    return flags.workdir / f"{config.data.name}-{config.recipe}-{digest}-{config.seeds[0]}"


def _turn(workdir: Path) -> FileLock:
    """Two workers may need the same run; the second waits for it."""
    return FileLock(workdir.with_name(f"{workdir.name}.turn"))


def train(flags: study.Flags, config: ConfigDict) -> int:
    """Returns the seconds that loading, compiling, training and calibrating took; after a resume, the rest of them."""
    workdir = workdir_for(flags, config)
    with _turn(workdir):
        began, timing = time.monotonic(), workdir / "seconds.txt"
        if not timing.exists():
            train_and_score(config, workdir, "train")
            atomic.write_text(timing, f"{time.monotonic() - began:.0f}")
    return int(timing.read_text())


def score(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    labels, workdir = trained_labels(flags, config), workdir_for(flags, config)
    with _turn(workdir):
        return scores_of(workdir, config).assign(**labels)


def scores_of(workdir: Path, config: ConfigDict) -> pd.DataFrame:
    """A stopped study does not score again what the same code has scored with the same weights and settings."""
    weights = [newest_checkpoint(workdir, seed).manifest()["sha256"] for seed in config.seeds]
    setting = repr((configuration.flatten(config), code_digest(), weights))
    path = workdir / f"scored-{hashlib.sha256(setting.encode()).hexdigest()[:8]}.csv"
    return remembered(path, lambda: train_and_score(config, workdir, "eval"))


def trained_labels(flags: study.Flags, config: ConfigDict) -> dict[str, Any]:
    """Train, unless `--as-trained` is given. The size of a run that has not finished names the steps that it had."""
    if not flags.as_trained:
        return study.labels(flags, config) | {"train_seconds": train(flags, config)}
    progress = newest_checkpoint(workdir_for(flags, config), config.seeds[0]).notes["progress"]
    size = {} if progress["finished"] else {"size": f"{flags.size}, {progress['step']} steps"}
    return study.labels(flags, config) | size | {"train_seconds": None}


def score_own(
    flags: study.Flags, config: ConfigDict, recipe: Recipe, splits: Splits, scaling: type[Scaler] = Scaler
) -> pd.DataFrame:
    """Like `score`, for a study that brings its own recipe, data or scaling."""
    (seed,), usual = config.seeds, workdir_for(flags, config).absolute()
    folder = usual.with_name(f"{usual.name}-{scaling.__name__}")
    run = SeedRun(config, recipe, seed, splits, folder / "checkpoints")
    scaler = scaling(*run.model.scaler)
    run.train, run.validation = scaler.scale(splits.train), scaler.scale(splits.validation)
    loop.train(recipe, [run])
    rows = scoring.score(
        scoring.ScorableRecipe(replace(run.model, scaler=scaler)), config, splits, seed, folder / "scores"
    )
    scoring.finish(folder / "scores")
    return pd.DataFrame(rows).assign(**study.labels(flags, config))


def linear_scores(config: ConfigDict) -> pd.DataFrame:
    """Linear interpolation's rows for a config's seeds and masks, which need no training."""
    benchmark, rows = open_benchmark(config.data), []
    for seed in config.seeds:
        splits = benchmark.splits(seed)
        masked = masking.mask_windows(config, splits, Scaler.for_splits(splits), seed)
        truth = cut(masked.series, masked.spans, config.data.window)
        for mask, level, keep in masked.scenarios:
            sums, targets = ErrorSums(), truth.targets(keep)
            sums.add(truth.values[targets], simple_fills.linear(truth.hide(keep))[targets])
            rows.append({"method": "linear", "seed": seed, "mask": mask, "level": level, **sums.result()})
    return pd.DataFrame(rows).assign(split=config.eval.split)


class Run(NamedTuple):
    """A trained model with its data, for studies that look beyond the metrics."""

    model: Model
    splits: Splits
    masked: masking.MaskedWindows
    seed: int

    @classmethod
    def of(cls, flags: study.Flags, config: ConfigDict) -> "Run":
        trained_labels(flags, config)
        (seed,) = config.seeds
        model, splits = load_model(workdir_for(flags, config), seed), load_splits(config.data, seed)
        return cls(model, splits, masking.mask_windows(config, splits, model.scaler, seed), seed)

    @property
    def windows(self) -> Windows:
        return cut(self.masked.series, self.masked.spans, self.model.recipe.window)


def remembered(path: Path, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        atomic.write_text(path, compute().to_csv(index=False))
    return pd.read_csv(path)
