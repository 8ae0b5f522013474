"""What every study takes: a recipe, a budget and data sets, and the config that these make."""

import argparse
import importlib.util
import runpy
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from procti_jax.errors import ProctiError, exit_code
from procti_jax.run import load_splits
from procti_jax.runtime.folders import local
from procti_jax.runtime.notices import show_notices
from procti_jax.runtime.process import prepare_process

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "experiments" / "results"
DATASETS = ("beijing", "physionet", "gait", "weather", "stock")
_WEATHER_FEATURES = 21
Flags = argparse.Namespace

_SMOKE = {"data.window": 16, "train.steps": 2, "train.batch_size": 6, "eval.max_windows": 4, "eval.draws": 3}
_SMOKE |= {"model.width": 8, "model.dominant_bins": 3, "model.prototypes": 4}
_NARROW = {"model.encoder_layers": 1, "model.heads": 2}
SIZES: dict[str, dict[str, dict[str, Any]]] = {
    "full": {},
    # What two cores can do for the paper's model on the larger sets, and a short `fast` run.
    "small": {
        "paper": _NARROW
        | {"model.encoder_width": 32, "model.width": 32, "model.blocks": 2, "model.slots": 16}
        | {"train.steps": 200, "train.batch_size": 8, "eval.max_windows": 8, "eval.draws": 5},
        "fast": {"train.steps": 300, "eval.max_windows": 160},
        "tuned": {"train.steps": 600, "data.window": 48, "eval.max_windows": 64, "eval.draws": 10},
    },
    # Seconds, to see that a study runs.
    "smoke": {
        "paper": _SMOKE
        | _NARROW
        | {"model.encoder_width": 8, "model.blocks": 1, "model.slots": 3, "model.time_embedding": 4}
        | {"model.feature_embedding": 2, "model.prototype_width": 4, "model.prototype_heads": 1},
        "fast": _SMOKE | {"model.stages": 1},
    },
}
SIZES["smoke"]["tuned"] = SIZES["smoke"]["large"] = SIZES["smoke"]["paper"]


def parser(
    about: str | None,
    datasets: Sequence[str] = DATASETS,
    seeds: int | None = 3,
    recipes: Sequence[str] = ("fast", "paper", "tuned", "large"),
    one_run_at_a_time: bool = False,
) -> argparse.ArgumentParser:
    """A study without `seeds` shows one run of each set."""
    flags = argparse.ArgumentParser(description=about)
    flags.add_argument("--recipe", choices=recipes, default=recipes[0])
    flags.add_argument("--size", choices=SIZES, default="full", help="the budget")
    flags.add_argument("--steps", type=int, default=0, help="training steps, in place of the size's")
    flags.add_argument("--draws", type=int, help="draws for scoring, in place of the size's")
    flags.add_argument("--windows", type=int, default=0, help="the most windows to score, in place of the study's")
    flags.add_argument(
        "--datasets", nargs="*", default=list(datasets), help="NAME or NAME:published; with none, only redraw"
    )
    if seeds is None:
        flags.set_defaults(seeds=1)
    else:
        flags.add_argument("--seeds", type=int, default=seeds, help="how many, counting from 1")
    if not one_run_at_a_time:
        flags.add_argument("--as-trained", action="store_true", help="score a stopped run, and do not train it further")
        flags.add_argument(
            "--workers", type=int, default=1, help="runs at a time, each on its share of the CPU's cores"
        )
    flags.add_argument("--workdir", type=local, default=Path("runs/studies"))
    flags.add_argument("--results", type=local, default=RESULTS)
    return flags


def settings_of(size: str, recipe: str) -> dict[str, Any]:
    """What this size changes in the recipe's config, which may be nothing."""
    return SIZES[size].get(recipe, {})


def load_config(name: str, argument: str) -> ConfigDict:
    """What the launcher gets from `--config=configs/NAME.py:ARGUMENT`."""
    path = ROOT / "configs" / f"{name}.py"
    if not path.exists():
        names = ", ".join(sorted(config.stem for config in path.parent.glob("*.py")))
        raise ProctiError(f"There is no data set {name!r}. Choose one of: {names}.")
    return runpy.run_path(str(path))["get_config"](argument)


def config_for(
    flags: Flags, dataset: str, seed: int, changes: Mapping[str, Any] | None = None, choice: str = ""
) -> ConfigDict:
    """`choice` follows the recipe in the config file's argument, for a file that takes more."""
    name, _, protocol = dataset.partition(":")
    config = load_config(name, flags.recipe + choice)
    given = {"data.protocol": protocol, "train.steps": flags.steps, "seeds": (seed,)}
    settings = settings_of(flags.size, flags.recipe) | {key: value for key, value in given.items() if value}
    config.update_from_flattened_dict({**settings, **(changes or {})})
    config.eval.draws = config.eval.draws if flags.draws is None else flags.draws
    config.eval.max_windows = flags.windows or config.eval.max_windows
    return config


def configs_for(flags: Flags, changes: Mapping[str, Any] | None = None) -> list[ConfigDict]:
    """One for each data set and seed."""
    return [config_for(flags, name, seed, changes) for name in flags.datasets for seed in range(1, flags.seeds + 1)]


def labels(flags: Flags, config: ConfigDict) -> dict[str, Any]:
    """What every row says of the run behind it."""
    size = f"{flags.size}, {flags.steps} steps" if flags.steps else flags.size
    return {"recipe": config.recipe, "size": size, "dataset": _dataset(config.data), "protocol": config.data.protocol}


def _dataset(data: ConfigDict) -> str:
    """The Weather file that is downloaded is not the authors'. Under another name it gets no quoted figure."""
    if data.name != "weather":
        return data.name
    features = len(load_splits(data, 1).features)
    return "weather" if features == _WEATHER_FEATURES else f"weather of {features} columns"


def require(packages: Sequence[str]) -> None:
    if absent := [package for package in packages if not importlib.util.find_spec(package)]:
        raise ProctiError(f'This study needs {" and ".join(absent)}. Run `pip install ".[peers]"`.')


def prepare() -> None:
    show_notices()
    # The allocator is set before the flags are parsed.
    prepare_process(one_arena=not any(word.endswith(("tuned", "large")) for word in sys.argv[1:]))


def launch(main: Callable[[], None]) -> None:
    prepare()
    try:
        main()
    except ProctiError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt as stop:
        print("Stopped. Run the same command again to go on.", file=sys.stderr)
        sys.exit(exit_code(stop))
