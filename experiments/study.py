"""What the studies share: their flags, runs that resume, and CSVs that say where they came from."""

import argparse
import hashlib
import importlib.metadata
import runpy
import shlex
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from ml_collections import ConfigDict

from procti_jax import ProctiError, atomic, train_and_score
from procti_jax import config as configuration
from procti_jax.notices import show_notices
from procti_jax.runtime import prepare_process

ROOT = Path(__file__).parents[1]
DATASETS = ("beijing", "stock", "weather", "physionet", "gait")
Frame = pd.DataFrame

SIZES: dict[str, dict[str, dict[str, Any]]] = {
    "full": {"paper": {}, "fast": {}},
    # What two cores can do for the paper's model on the larger sets, and a short `fast` run for ablations.
    "small": {
        "paper": {"model.encoder_width": 32, "model.encoder_layers": 1, "model.width": 32, "model.blocks": 2}
        | {
            "model.heads": 2,
            "model.slots": 16,
            "train.steps": 200,
            "train.batch_size": 8,
            "eval.max_windows": 8,
        }
        | {"eval.draws": 5},
        "fast": {"train.steps": 300, "eval.max_windows": 160, "eval.draws": 20},
    },
    # Seconds, to see that a study runs.
    "smoke": {
        "paper": {"model.encoder_width": 8, "model.encoder_layers": 1, "model.width": 8, "model.blocks": 1}
        | {"model.heads": 2, "model.slots": 4},
        "fast": {"model.width": 8, "model.stages": 1},
    },
}
for _settings in SIZES["smoke"].values():
    _settings |= {
        "data.window": 16,
        "train.steps": 2,
        "train.batch_size": 6,
        "eval.max_windows": 4,
        "eval.draws": 3,
    }


def parser(about: str | None, datasets: Sequence[str] = DATASETS, seeds: int = 3) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=about)
    flags.add_argument("--recipe", choices=("paper", "fast"), default="fast")
    flags.add_argument("--size", choices=SIZES, default="full", help="the budget")
    flags.add_argument("--steps", type=int, default=0, help="training steps, in place of the size's")
    flags.add_argument("--datasets", nargs="*", default=list(datasets), help="with none, only redraw from the CSV")
    flags.add_argument("--protocol", choices=("measured", "published"), default="measured")
    flags.add_argument("--seeds", type=int, default=seeds, help="how many, counting from 1")
    flags.add_argument("--workdir", type=Path, default=Path("runs/studies"))
    flags.add_argument("--results", type=Path, default=ROOT / "experiments" / "results")
    return flags


def config_for(flags: argparse.Namespace, dataset: str, changes: Mapping[str, Any] | None = None) -> ConfigDict:
    config = runpy.run_path(str(ROOT / "configs" / f"{dataset}.py"))["get_config"](flags.recipe)
    settings = {"data.protocol": flags.protocol, "seeds": tuple(range(1, flags.seeds + 1))}
    settings |= {"train.steps": flags.steps} if flags.steps else {}
    config.update_from_flattened_dict({**SIZES[flags.size][flags.recipe], **settings, **(changes or {})})
    return config


def workdir_for(flags: argparse.Namespace, config: ConfigDict) -> Path:
    """Named after all that shapes the weights, so that studies share any run they have in common."""
    changed = configuration.differences(configuration.make_config(config.recipe), config)
    return (
        flags.workdir / f"{config.data.name}-{config.recipe}-{hashlib.sha256(repr(changed).encode()).hexdigest()[:8]}"
    )


def run(flags: argparse.Namespace, config: ConfigDict) -> Frame:
    """The run's metrics, with each seed's wall time for loading, compiling, training and calibrating."""
    workdir, seconds = workdir_for(flags, config), {}
    for seed in config.seeds:
        timing, began = workdir / f"seed_{seed}" / "seconds.txt", time.monotonic()
        if not timing.exists():
            train_and_score(
                configuration.unflatten(configuration.flatten(config) | {"seeds": (seed,)}), workdir, "train"
            )
            atomic.write_text(timing, f"{time.monotonic() - began:.0f}")
        seconds[seed] = int(timing.read_text())
    metrics = train_and_score(config, workdir, "eval")
    size = f"{flags.steps} steps" if flags.steps else flags.size
    return metrics.assign(recipe=flags.recipe, size=size, train_seconds=metrics["seed"].map(seconds))


def remembered(flags: argparse.Namespace, name: str, compute: Callable[..., Frame], *arguments: Any) -> Frame:
    """Rows that are computed once and kept in the workdir, so that a stopped study resumes."""
    path = flags.workdir / f"{name}.csv"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        atomic.write_text(path, compute(*arguments).to_csv(index=False))
    return pd.read_csv(path)


def record(results: Path, name: str, rows: Frame, identity: Sequence[str]) -> None:
    """Add rows to a study's CSV, in place of any earlier ones that agree in the `identity` columns."""
    path, versions = (
        results / f"{name}.csv",
        [f"{p} {importlib.metadata.version(p)}" for p in ("procti-jax", "jax", "flax")],
    )
    rows = rows.assign(
        command=shlex.join(["python", "-m", f"experiments.{name}", *sys.argv[1:]]),
        versions="; ".join(versions),
    )
    if path.exists():
        earlier = pd.read_csv(path)
        replaced = earlier.set_index(list(identity)).index.isin(rows.set_index(list(identity)).index)
        rows = pd.concat([earlier[~replaced], rows])
    results.mkdir(parents=True, exist_ok=True)
    atomic.write_text(path, rows.to_csv(index=False, float_format="%.5g"))


def markdown(table: Frame, digits: int = 3) -> str:
    def cell(value: Any) -> str:
        return "" if pd.isna(value) else f"{value:.{digits}f}" if isinstance(value, float) else str(value)

    lines = [
        list(table.columns),
        ["---"] * table.shape[1],
        *(map(cell, row) for row in table.itertuples(index=False)),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def launch(main: Callable[[], None]) -> None:
    show_notices()
    prepare_process()
    try:
        main()
    except ProctiError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
