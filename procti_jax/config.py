"""Every default, once. The files in `configs/` are short overlays on `make_config`."""

from typing import Any

from ml_collections import ConfigDict

from procti_jax.errors import ProctiError

_SHARED: dict[str, Any] = {
    "seeds": (1,),
    "data": {"name": "regimes", "path": "", "protocol": "measured", "window": 96},
    "model": {"variant": "E", "prototypes": 32, "cutoff": 0.3, "dominant_bins": 10, "dtype": "float32"},
    "train": {"steps": 0, "seeds_at_once": 0},
    "eval": {
        "split": "test",
        "draws": 20,
        "max_windows": 0,
        "ratios": (0.1, 0.3, 0.5, 0.7),
        "drops": (1, 2),
        "outages": (),
        "points": (),
    },
}

_RECIPES: dict[str, dict[str, Any]] = {
    "paper": {
        "model": {
            "encoder_width": 128,
            "encoder_layers": 4,
            "width": 128,
            "blocks": 4,
            "heads": 8,
            "slots": 128,
            "time_embedding": 128,
            "feature_embedding": 16,
            "prototype_width": 128,
            "prototype_heads": 8,
            "alpha": 0.1,
            "remat": False,
        },
        "train": {"batch_size": 64, "epochs": 50, "learning_rate": 1e-3, "checkpoint_every": 50},
        "eval": {"calibrate": False},
    },
    "fast": {
        "model": {
            "width": 0,
            "stages": 2,
            "frequency": True,
            "cross_feature": True,
            "clock": True,
            "cell_width": 0,
            "stand_ins": 0,
        },
        "train": {"batch_size": 16, "learning_rate": 3.5e-3, "checkpoint_every": 500, "masks": "varied"},
        "eval": {"calibrate": True},
    },
}

_CHOICES = {
    "data.protocol": ("measured", "published"),
    "eval.split": ("test", "validation"),
    "model.dtype": ("float32", "bfloat16"),
    "train.masks": ("varied", "point"),
}
_VARIANTS = {"paper": tuple("ABCDEFG"), "fast": ("A", "E")}
_MAY_BE_ZERO = {"train.steps", "train.seeds_at_once", "eval.max_windows", "model.alpha", "model.cutoff"}
# These change where or how a run is computed and scored, never its weights.
_FREE_TO_CHANGE = ("seeds", "eval.", "data.path", "train.checkpoint_every", "train.seeds_at_once", "model.remat")


def make_config(recipe: str = "paper") -> ConfigDict:
    """The defaults of a recipe, `paper` or `fast`. Unknown keys cannot be added."""
    if recipe not in _RECIPES:
        raise ProctiError(f"There is no recipe {recipe!r}. Choose one of: {', '.join(_RECIPES)}.")
    config = ConfigDict({"recipe": recipe, **_SHARED})
    config.update(ConfigDict(_RECIPES[recipe]))
    return config.lock()


def flatten(config: ConfigDict) -> dict[str, Any]:
    """Dotted keys and plain values, as checkpoints store them."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, ConfigDict):
            flat |= {f"{key}.{inner}": entry for inner, entry in flatten(value).items()}
        else:
            flat[key] = value
    return flat


def unflatten(flat: dict[str, Any]) -> ConfigDict:
    """Rebuild a stored config. Keys added since it was stored take their defaults."""
    config = make_config(flat["recipe"])
    config.update_from_flattened_dict({k: tuple(v) if isinstance(v, list) else v for k, v in flat.items()})
    return config


def is_free(key: str) -> bool:
    """Whether a key may change in a workdir that already has checkpoints."""
    return key.startswith(_FREE_TO_CHANGE)


def changed_keys(stored: ConfigDict, given: ConfigDict) -> list[str]:
    """The settings that would make `given` a different model from `stored`."""
    old, new = flatten(stored), flatten(given)
    keys = ["recipe"] if stored.recipe != given.recipe else sorted(old)
    return [key for key in keys if old[key] != new[key] and not is_free(key)]


def differences(stored: ConfigDict, given: ConfigDict, also_free: tuple[str, ...] = ()) -> list[str]:
    """A line for each of the changed keys."""
    keys = [key for key in changed_keys(stored, given) if not key.startswith(also_free)]
    return [f"  {key}: {stored[key]!r} in the workdir, {given[key]!r} now" for key in keys]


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
    require(flat.keys() == defaults.keys(), "recipe", "chosen as --config=FILE:paper or --config=FILE:fast")
    for key, choices in {**_CHOICES, "model.variant": _VARIANTS[config.recipe]}.items():
        require(key not in flat or flat[key] in choices, key, "one of " + ", ".join(choices))
    for key, value in flat.items():
        if type(value) in (int, float):
            zero_allowed = key in _MAY_BE_ZERO or defaults[key] == 0
            require(value > 0 or (zero_allowed and value == 0), key, "0 or more" if zero_allowed else "above 0")
    require(config.data.window >= 8, "data.window", "at least 8")
    require(bool(config.seeds) and all_within("seeds", int, 0, 2**31 - 1), "seeds", "distinct whole numbers")
    # Above 6/7 a chain with gaps of mean length 6 cannot hide enough.
    require(all_within("eval.ratios", float, 0.001, 6 / 7), "eval.ratios", "distinct shares from 0.001 to 0.85")
    require(all_within("eval.points", float, 0.001, 0.999), "eval.points", "distinct shares from 0.001 to 0.999")
    require(all_within("eval.drops", int, 1, 10**6), "eval.drops", "distinct whole numbers from 1")
    require(all_within("eval.outages", int, 1, 10**6), "eval.outages", "distinct whole numbers from 1")
    require(
        any(flat[f"eval.{kind}"] for kind in ("ratios", "drops", "outages", "points")),
        "eval.ratios",
        "non-empty if there are no eval.drops",
    )
    if config.recipe == "paper":
        for width, heads in [("width", "heads"), ("encoder_width", "heads"), ("prototype_width", "prototype_heads")]:
            fits = config.model[width] % config.model[heads] == 0 and config.model[width] % 4 == 0
            require(fits, f"model.{width}", f"a multiple of 4 and of model.{heads}")
