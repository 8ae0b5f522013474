"""The paper's main table: ProCTI trained and scored on the paper's protocol, beside quoted figures and a straight line.

With an accelerator it takes five seeds, and also variant A, which is FGTI. On a CPU it takes one seed of ProCTI.
"""

import itertools
import logging
import shutil
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd
from ml_collections import ConfigDict

from experiments.harness import quoted, records, runs, study, timing
from procti_jax import config as configuration
from procti_jax import train_and_score
from procti_jax.data.scaling import Scaler
from procti_jax.data.windows import tiles
from procti_jax.evaluation import masking, results
from procti_jax.inference import checkpoints
from procti_jax.inference.trained import checkpoint_folder, newest_checkpoint
from procti_jax.models.registry import make_recipe
from procti_jax.run import open_benchmark
from procti_jax.runtime import sharding
from procti_jax.runtime.notices import duration
from procti_jax.runtime.process import share_batch_among_cores
from procti_jax.training.workdir import FROZEN, record_config

_log = logging.getLogger("procti_jax")
_PAPER_SEEDS = 5
_SCORING = ["max_windows", "sampling_steps", "sampling_dtype"]
_NAMES = {"E": "ProCTI", "A": "FGTI"}
# What one block costs for one window, in dense layers of its own width: in a sampling step, and in a train step.
_LAYERS_IN_SAMPLING, _LAYERS_IN_TRAINING = 14, 100
# Enough rows to keep any device busy.
_TIMED_ROWS = {True: 2**12, False: 2**19}
_SMALLEST_PAPER_BATCH = 8


def config_for(flags: study.Flags, dataset: str, variant: str) -> ConfigDict:
    changes = {"model.variant": variant, "eval.drops": (), "eval.sampling_steps": flags.sampling_steps}
    changes |= {"train.seeds_at_once": flags.seeds_at_once, "model.dtype": flags.dtype}
    config = study.config_for(flags, f"{dataset.partition(':')[0]}:published", flags.first_seed, changes)
    config.seeds = tuple(range(flags.first_seed, flags.first_seed + flags.seeds))
    return config


def _seconds_per_row(width: int) -> float:
    """Of one dense layer, here."""
    rows, kernel = jnp.ones((_TIMED_ROWS[sharding.on_cpu()], width)), jnp.eye(width)
    layer = jax.jit(lambda rows, kernel: jax.nn.relu(rows @ kernel))
    layer(rows, kernel).block_until_ready()
    devices = 1 if sharding.on_cpu() else jax.device_count()
    return timing.median_seconds(lambda: layer(rows, kernel), 0.1) / len(rows) / devices


def expected_seconds(config: ConfigDict) -> float:
    """A rough time for training and scoring from the start, without compiling."""
    splits, window = open_benchmark(config.data).splits(config.seeds[0]), config.data.window
    train = Scaler.for_splits(splits).scale(splits.train)
    steps = make_recipe(config, len(splits.features)).plan(train, train, 0, config.train.steps).steps
    scored = len(tiles(splits.test.lengths, window))
    scored = min(config.eval.max_windows or scored, scored) * len(masking.kinds_and_levels(config, splits))
    layers = steps * config.train.batch_size * _LAYERS_IN_TRAINING
    layers += scored * config.eval.draws * config.eval.sampling_steps * _LAYERS_IN_SAMPLING
    rows = len(config.seeds) * config.model.blocks * window * len(splits.features)
    return layers * rows * _seconds_per_row(config.model.width)


def measure(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    """All seeds share a workdir, and so are trained side by side."""
    workdir = runs.workdir_for(flags, config)
    scored = configuration.overridden(config, {"eval.dtype": flags.sampling_dtype or flags.dtype})
    began = time.monotonic()
    train_and_score(config, workdir, "train")
    _log.info("Training took %s.", duration(time.monotonic() - began))
    rows = runs.scores_of(workdir, scored).query("method == 'procti'")
    if flags.weights and config.model.variant == "E":
        keep_weights(workdir, config, flags.weights / config.data.name)
    return rows.assign(
        **study.labels(flags, config),
        variant=config.model.variant,
        max_windows=config.eval.max_windows,
        sampling_steps=config.eval.sampling_steps,
        training_dtype=config.model.dtype,
        sampling_dtype=scored.eval.dtype,
        device=timing.devices(),
    )


def straight_line(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    labels = study.labels(flags, config) | {"variant": "linear", "max_windows": config.eval.max_windows}
    return runs.linear_scores(config).assign(**labels, sampling_steps=0, sampling_dtype="float32")


def keep_weights(workdir: Path, config: ConfigDict, target: Path) -> None:
    """Make `target` a workdir with the first seed's final weights and scores, and none of the optimiser's state."""
    seed = config.seeds[0]
    arrays, notes = newest_checkpoint(workdir, seed)
    shutil.rmtree(checkpoint_folder(target, seed), ignore_errors=True)
    weights = checkpoints.Checkpoint({name: part for name, part in arrays.items() if name != "state"}, notes)
    checkpoints.write_step(checkpoint_folder(target, seed), notes["progress"]["step"], weights)
    # Orbax names the folder in these markers, and weights that are shared should not say where they were made.
    for marker in target.rglob("commit_success.txt"):
        marker.write_bytes(b"")
    record_config(target, configuration.overridden(config, {"seeds": (seed,)}))
    results.add(target, results.read(workdir).query("seed == @seed"))
    (target / FROZEN).write_text("The launcher leaves this run as it is, and writes new scores of it to its cache.\n")


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """MAE by the share that is hidden, as the mean over the seeds. `±` is the deviation of the mean over the ratios."""
    lines = []

    def add(label: dict[str, str], by_seed: pd.DataFrame, rmse: float | None) -> None:
        ratios, mean = {f"{level:.0%}": mae for level, mae in by_seed.mean().items()}, by_seed.mean(axis=1)
        lines.append(label | ratios | {"mean": mean.mean(), "±": mean.std(), "RMSE": rmse})

    for (size, dataset), of_set in rows.groupby(["size", "dataset"], sort=False):
        data = {"size": size, "data": records.title(dataset)}
        for (mask, windows, steps, dtype, variant), run in of_set.groupby(["mask", *_SCORING, "variant"]):
            method = f"ours: {_NAMES[variant]}, {steps} steps, {dtype}" if variant in _NAMES else variant
            scored = {"mask": mask, "windows": str(windows or "all"), "seeds": str(run["seed"].nunique())}
            add(data | {"method": method} | scored, run.pivot_table("mae", "seed", "level"), run["rmse"].mean())
        for method, figures in quoted.BY_RATIO.get(dataset, {}).items() if size == "full" else ():
            by_ratio = pd.DataFrame([figures], columns=quoted.RATIOS)
            add(data | {"method": f"quoted: {method}"}, by_ratio, quoted.RMSE.loc[method, dataset])
    return pd.DataFrame(lines)


def main() -> None:
    parser = study.parser(__doc__, tuple(quoted.BY_RATIO), seeds=0, recipes=("paper",), one_run_at_a_time=True)
    parser.add_argument("--variants", nargs="*", choices=_NAMES, help="E is ProCTI, A is FGTI; none trains nothing")
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--seeds-at-once", type=int, default=0, help="0 is as many as fit in memory")
    parser.add_argument("--sampling-steps", type=int, default=50)
    parser.add_argument("--dtype", choices=configuration.DTYPES, default="float32")
    parser.add_argument("--sampling-dtype", choices=configuration.DTYPES, help="if not that of training")
    parser.add_argument("--weights", type=Path, help="a folder for the first seed's final weights on each data set")
    flags = parser.parse_args()
    share_batch_among_cores(_SMALLEST_PAPER_BATCH)
    flags.seeds = flags.seeds or (1 if sharding.on_cpu() else _PAPER_SEEDS)
    variants = ("E" if sharding.on_cpu() else "EA") if flags.variants is None else flags.variants
    configs = [config_for(flags, dataset, variant) for variant in variants for dataset in flags.datasets]
    if configs:
        _log.info(
            "On %s, all of this takes roughly %s, less what is done already. It can be stopped at any time, and the "
            "same command resumes it. --datasets, --seeds, --windows and --sampling-steps shorten it.",
            timing.devices(),
            duration(sum(map(expected_seconds, configs))),
        )
    lines = (straight_line(flags, config_for(flags, dataset, "E")) for dataset in flags.datasets)
    batches = itertools.chain(lines, (measure(flags, config) for config in configs))
    rows = records.record(flags.results, "reproduce", batches, [*records.RUN, *_SCORING, "variant", "seed"])
    print(records.markdown(table(rows)))


if __name__ == "__main__":
    study.launch(main)
