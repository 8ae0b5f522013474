"""What each method is, what it can do, and its default settings. A new method is one more entry here."""

from typing import Any, NamedTuple


class MethodFacts(NamedTuple):
    """All that the launcher and the filler know of a method without loading it."""

    # Completes a sentence that begins with its name, in `--help`.
    about: str
    # The class that trains it on windows, as MODULE:CLASS. The mixer has none.
    recipe: str = ""
    # Whether its estimate is the median of draws from a diffusion model, which is slow, and not one pass of a network.
    diffusion: bool = False
    variants: tuple[str, ...] = ()
    # Its defaults, beside those in `config.py` that all share.
    settings: dict[str, Any] = {}


_PAPER = MethodFacts(
    "is ProCTI as published, and can take hours without a GPU",
    recipe="procti_jax.models.paper.recipe:PaperRecipe",
    diffusion=True,
    variants=tuple("ABCDEFG"),
    settings={
        "model": {
            **{"width": 128, "blocks": 4, "heads": 8, "slots": 128, "encoder_width": 128, "encoder_layers": 4},
            **{"time_embedding": 128, "feature_embedding": 16, "prototype_width": 128, "prototype_heads": 8},
            **{"alpha": 0.1, "remat": False, "network": ""},
            **{"bypass": False, "baseline": False, "dropout": True, "loss": "squared", "query": "window"},
        },
        "train": {"batch_size": 64, "epochs": 50, "learning_rate": 1e-3, "weight_decay": 1e-6}
        | {"masks": "markov", "crops": False, "decay": False, "optimiser": "adam"},
        "diffusion": {"steps": 50, "schedule": "quadratic", "target": "noise"},
        "eval": {"calibrate": False, "sampling_steps": 50, "mirrored": False},
    },
)
_TUNED_CHANGES: dict[str, dict[str, Any]] = {
    "model": {"width": 32, "blocks": 2, "heads": 2, "slots": 16, "encoder_width": 32, "encoder_layers": 1}
    | {"time_embedding": 16, "prototype_width": 32, "prototype_heads": 4}
    | {"bypass": True, "baseline": True, "dropout": False, "loss": "huber"},
    "train": {"steps": 1500, "batch_size": 8, "learning_rate": 4e-3}
    | {"masks": "varied", "crops": True, "decay": True, "optimiser": "muon"},
    "diffusion": {"target": "velocity"},
    "eval": {"calibrate": True, "sampling_steps": 4, "mirrored": True},
}
_TUNED = _PAPER._replace(
    about="is a small ProCTI with better training, and takes minutes",
    settings={group: _PAPER.settings[group] | changes for group, changes in _TUNED_CHANGES.items()},
)
_FAST = MethodFacts(
    "trains on the table for about a minute",
    recipe="procti_jax.models.fast.recipe:FastRecipe",
    variants=("A", "E"),
    settings={
        "model": {"width": 0, "stages": 2, "cell_width": 0, "stand_ins": 0}
        | dict.fromkeys(("frequency", "cross_feature", "clock"), True),
        "train": {"batch_size": 16, "learning_rate": 3.5e-3, "masks": "varied"},
        "eval": {"calibrate": True},
    },
)
METHODS = {"mixer": MethodFacts("is pretrained and takes seconds"), "fast": _FAST, "paper": _PAPER, "tuned": _TUNED}
# The filler's default, and the method that its effort "thorough" trains and blends with that.
DEFAULT_METHOD, BLENDED_METHOD = "mixer", "fast"
