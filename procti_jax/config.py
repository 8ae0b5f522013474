"""Making and checking configs. The defaults that all methods share are here, and the rest in `methods.py`."""

import ast
import contextlib
import difflib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from procti_jax.errors import ProctiError
from procti_jax.methods import METHODS

# The `procti` command's flags for reading a table, which `configs/table.py` takes as text.
_READING = (
    "header rows time_across time id variable columns exclude na_values time_format freq tz decimal encoding sheet"
)
_SHARED: dict[str, Any] = {
    "seeds": (1,),
    "data": {
        "name": "regimes",
        "path": "",
        "protocol": "measured",
        "window": 96,
        "seed": -1,
        "mask": "",
        "mask_level": 0.1,
        "cycle": 0,
        "read": dict.fromkeys(_READING.split(), ""),
    },
    "eval": {
        "split": "test",
        "draws": 20,
        "max_windows": 0,
        "ratios": (0.1, 0.3, 0.5, 0.7),
        "drops": (1, 2),
        "outages": (),
        "points": (),
        "save_draws": False,
    },
}

_TRAINED: dict[str, Any] = {
    "eval": {"dtype": "auto"},
    "model": {"variant": "E", "prototypes": 32, "cutoff": 0.3, "dominant_bins": 10, "dtype": "float32"},
    "train": {"steps": 0, "seeds_at_once": 0, "checkpoint_every": 0, "checkpoint_seconds": 300.0, "start_from": ""},
}

DTYPES = ("float32", "bfloat16")
_CHOICES = {
    "data.mask": ("", "point", "subsequence", "block"),
    "data.protocol": ("measured", "published", "published_drops"),
    "diffusion.schedule": ("quadratic", "linear", "cosine"),
    "diffusion.target": ("noise", "velocity"),
    "eval.dtype": ("auto", *DTYPES),
    "eval.split": ("test", "validation"),
    "model.dtype": DTYPES,
    "model.guide": ("steps", "cells"),
    "model.loss": ("squared", "huber"),
    "model.query": ("window", "feature"),
    "train.masks": ("varied", "point", "few", "borrowed", "markov"),
    "train.optimiser": ("adam", "muon"),
}
SHORTEST_WINDOW = 8
_MAY_BE_ZERO = {"data.window", "train.steps", "train.weight_decay", "model.alpha", "model.cutoff", "eval.draws"}
_MAY_BE_ZERO |= {"model.encoder_heads", "model.cell_dropout", "model.level_noise", "model.scale_noise"}
_MAY_BE_ZERO |= {"model.dominant_bins", "train.averaging", "train.matrix_decay"}
# These change where or how a run is computed and scored, never its weights.
_FREE_TO_CHANGE = ("seeds", "eval.", "data.path", "train.checkpoint_", "train.seeds_at_once", "model.remat")
# A run goes on if one of these is raised.
BUDGET = ("train.epochs", "train.steps")


def make_config(recipe: str = "paper") -> ConfigDict:
    """A method's default settings.

    Args:
        recipe: "paper", "tuned", "large", "fast" or "mixer".

    Returns:
        A config whose values can be changed, and to which no key can be added.
    """
    if recipe not in METHODS:
        raise ProctiError(f"There is no recipe {recipe!r}. Choose one of: {', '.join(METHODS)}.")
    config = ConfigDict({"recipe": recipe, **_SHARED})
    config.update(ConfigDict(_TRAINED if METHODS[recipe].recipe else {}))
    config.update(ConfigDict(METHODS[recipe].settings))
    return config.lock()


def flatten(config: ConfigDict | Mapping[str, Any]) -> dict[str, Any]:
    """Dotted keys and plain values, as checkpoints store them."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, ConfigDict | Mapping):
            flat |= {f"{key}.{inner}": entry for inner, entry in flatten(value).items()}
        else:
            flat[key] = value
    return flat


def unflatten(flat: dict[str, Any]) -> ConfigDict:
    """The inverse of `flatten`. A key that is left out takes its default."""
    config = make_config(flat["recipe"])
    if "model.baseline" in flat and "model.guide" not in flat:
        # Saved when the paper's guide was the only one, so all that it lacks was as in the paper.
        config.update(ConfigDict(METHODS["paper"].settings))
    config.update_from_flattened_dict({k: tuple(v) if isinstance(v, list) else v for k, v in flat.items()})
    return config


def stored(path: Path) -> ConfigDict:
    """The config in a workdir's config.json."""
    try:
        return unflatten(json.loads(path.read_text(encoding="utf-8")))
    except (ValueError, KeyError, TypeError) as error:
        raise ProctiError(f"{path} is damaged ({error}). Delete it: the checkpoints carry the config too.") from error


def overridden(config: ConfigDict, settings: Mapping[str, Any]) -> ConfigDict:
    """A checked copy with these dotted keys changed. A value may be given as text, as on a command line."""
    flat = flatten(config)
    for key, value in settings.items():
        if key not in flat and key.startswith("model.") and settings.get("model.network", flat.get("model.network")):
            given = own_fields(flat["network.fields"]) | {key.removeprefix("model."): value}
            flat["network.fields"] = json.dumps(given, sort_keys=True)
            continue
        if key not in flat or key == "recipe":
            close = difflib.get_close_matches(key, flat.keys() - {"recipe"}, 1)
            hint = f"Did you mean {close[0]}? " if close else ""
            raise ProctiError(f"{config.recipe} has no setting {key!r}. {hint}docs/reference.md lists the keys.")
        flat[key] = like_default(flat[key], value, key)
    changed = unflatten(flat)
    validate(changed)
    return changed


def own_fields(text: str) -> dict[str, Any]:
    """The values that `network.fields` gives to the fields which a subclass adds to the network."""
    with contextlib.suppress(ValueError):
        if isinstance(given := json.loads(text or "{}"), dict):
            return given
    raise ProctiError(f"""config.network.fields is {text!r}; it must be a JSON object, such as {{"gain": 2}}.""")


def like_default(default: Any, value: Any, key: str) -> Any:
    """The value, as the type of the default. Without a default of a plain type, text is read as a literal."""
    kind = type(default)
    parsed = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str) and kind is not str:
        with contextlib.suppress(ValueError, SyntaxError):
            parsed = ast.literal_eval(value.strip().capitalize() if kind is bool else value.strip())
    if kind not in (bool, int, float, str, tuple):
        return parsed
    if type(parsed) is kind or (type(parsed), kind) in ((int, float), (list, tuple)):
        return kind(parsed)
    raise ProctiError(f"The setting {key} is {value!r}; it must be of the same type as its default, {default!r}.")


def data_seed(data: ConfigDict, seed: int) -> int:
    """The seed of a run's split and of the masks that it is scored on."""
    return seed if data.seed < 0 else data.seed


def estimates_by_sampling(config: ConfigDict) -> bool:
    """Whether the estimate is the median of draws, which is slow, and not one pass of a network."""
    return config.get("model", {}).get("guide") == "steps"


def reads_covariates(config: ConfigDict) -> bool:
    """Whether the method's network reads the clock, and any covariates beside it."""
    return "model" in config and config.model.get("clock", config.model.get("guide") == "cells")


def is_free(key: str) -> bool:
    """Whether a key may change in a workdir that already has checkpoints."""
    return key.startswith(_FREE_TO_CHANGE)


def differences(
    stored: ConfigDict, given: ConfigDict, also_free: tuple[str, ...] = (), *, may_grow: bool = True
) -> list[str]:
    """A line for each setting that would make `given` another model than `stored`, or than `stored` trained on."""
    keys = ["recipe"] if stored.recipe != given.recipe else sorted(flatten(stored))
    changed = [key for key in keys if stored[key] != given[key] and not key.startswith(_FREE_TO_CHANGE + also_free)]
    changed = [key for key in changed if not (may_grow and key in BUDGET and given[key] > stored[key])]
    return [f"  {key}: {stored[key]!r} in the workdir, {given[key]!r} now" for key in changed]


def validate(config: ConfigDict) -> None:
    """Refuse a config that has a value out of range, naming the key."""
    flat = flatten(config)

    def require(holds: bool, key: str, expected: str) -> None:
        if not holds:
            raise ProctiError(f"config.{key} is {flat[key]!r}; it must be {expected}.")

    def all_within(key: str, kind: type, low: float, high: float) -> bool:
        entries = flat[key]
        typed = all(isinstance(entry, kind) and low <= entry <= high for entry in entries)  # type: ignore[operator]
        return typed and len(set(entries)) == len(entries)

    defaults = flatten(make_config(config.recipe))
    require(flat.keys() == defaults.keys(), "recipe", "chosen as --config=FILE:RECIPE")
    for key, choices in {**_CHOICES, "model.variant": METHODS[config.recipe].variants}.items():
        require(
            key not in flat or flat[key] in choices, key, "one of " + ", ".join(choice or "''" for choice in choices)
        )
    for key, value in flat.items():
        if type(value) in (int, float) and key != "data.seed":
            zero_allowed = key in _MAY_BE_ZERO or defaults[key] == 0
            require(value > 0 or (zero_allowed and value == 0), key, "0 or more" if zero_allowed else "above 0")
    require(-1 <= config.data.seed < 2**31, "data.seed", "a whole number from 0, or -1 to follow each seed")
    is_markov = flat.get("train.masks") == "markov"
    require(not is_markov or METHODS[config.recipe].diffusion, "train.masks", "varied, point, few or borrowed")
    is_borrowed = flat.get("train.masks") == "borrowed"
    require(not is_borrowed or config.train.batch_size > 1, "train.batch_size", "at least 2 for borrowed masks")
    needs_draws = estimates_by_sampling(config) or not flat.get("eval.calibrate")
    require(
        config.eval.draws > 0 or not needs_draws, "eval.draws", "above 0, unless tuned, large or fast is calibrated"
    )
    require(config.eval.draws > 0 or not config.eval.save_draws, "eval.draws", "above 0 with eval.save_draws")
    automatic = config.data.window == 0 and config.data.name == "table"
    require(config.data.window >= SHORTEST_WINDOW or automatic, "data.window", f"at least {SHORTEST_WINDOW}")
    for key in ("data.mask_level", "model.cell_dropout", "train.averaging"):
        require(flat.get(key, 0) < 1, key, "below 1")
    require(flat.get("train.denoised_share", 0) <= 1, "train.denoised_share", "at most 1")
    require(bool(config.seeds) and all_within("seeds", int, 0, 2**31 - 1), "seeds", "distinct whole numbers")
    # Above 6/7 a chain with gaps of mean length 6 cannot hide enough.
    require(all_within("eval.ratios", float, 0.001, 6 / 7), "eval.ratios", "distinct shares from 0.001 to 0.85")
    require(all_within("eval.points", float, 0.001, 0.999), "eval.points", "distinct shares from 0.001 to 0.999")
    require(all_within("eval.drops", int, 1, 10**6), "eval.drops", "distinct whole numbers from 1")
    require(all_within("eval.outages", int, 1, 10**6), "eval.outages", "distinct whole numbers from 1")
    if METHODS[config.recipe].diffusion:
        require(config.diffusion.steps >= 2, "diffusion.steps", "at least 2")
        heads_of = {"width": "heads", "encoder_width": "encoder_heads", "prototype_width": "prototype_heads"}
        for width, heads in heads_of.items():
            heads = heads if config.model[heads] else "heads"
            fits = config.model[width] % config.model[heads] == 0 and config.model[width] % 4 == 0
            require(fits, f"model.{width}", f"a multiple of 4 and of model.{heads}")
