"""What each method is, what it can do, and its default settings. A new method is one more entry here."""

from typing import Any, NamedTuple


class MethodFacts(NamedTuple):
    """All that the launcher and the filler know of a method without loading it."""

    # Completes a sentence that begins with its name, in `--help`.
    about: str
    # The class that trains it on windows, as MODULE:CLASS. The mixer has none.
    recipe: str = ""
    # Whether it is `nn.ProCTI`, and so has the keys of a diffusion.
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
        "network": {"fields": ""},
        "model": {
            **{"width": 128, "blocks": 4, "heads": 8, "slots": 128, "encoder_width": 128, "encoder_layers": 4},
            **{"time_embedding": 128, "feature_embedding": 16, "prototype_width": 128, "prototype_heads": 8},
            **{"alpha": 0.1, "remat": False, "network": ""},
            **{"bypass": False, "baseline": False, "dropout": True, "loss": "squared", "query": "window"},
            **{"guide": "steps", "encoder_heads": 0, "cell_dropout": 0.0, "level_noise": 0.0, "scale_noise": 0.0},
        },
        "train": {"batch_size": 64, "epochs": 50, "learning_rate": 1e-3, "weight_decay": 1e-6}
        | {"masks": "markov", "crops": False, "decay": False, "optimiser": "adam"}
        | {"averaging": 0.0, "matrix_decay": 0.0, "denoised_share": 1.0},
        "diffusion": {"steps": 50, "schedule": "quadratic", "target": "noise"},
        "eval": {"calibrate": False, "sampling_steps": 50, "mirrored": False},
    },
)


def _changed(method: MethodFacts, about: str, **changes: dict[str, Any]) -> MethodFacts:
    settings = {group: own | changes.get(group, {}) for group, own in method.settings.items()}
    return method._replace(about=about, settings=settings)


_TUNED = _changed(
    _PAPER,
    "is a small ProCTI with our guide, and takes minutes",
    model={"guide": "cells", "encoder_width": 48, "encoder_layers": 3, "query": "feature"}
    | {"cell_dropout": 0.05, "level_noise": 0.3, "scale_noise": 0.2}
    | {"width": 32, "blocks": 1, "heads": 2, "slots": 8, "bypass": True, "dropout": False}
    | {"time_embedding": 16, "prototype_width": 32, "prototype_heads": 4},
    train={"steps": 2000, "batch_size": 8, "learning_rate": 5e-3, "weight_decay": 0.0}
    | {"masks": "varied", "crops": True, "decay": True, "optimiser": "muon"}
    | {"averaging": 0.995, "matrix_decay": 0.05, "denoised_share": 0.25},
    diffusion={"target": "velocity"},
    eval={"calibrate": True, "sampling_steps": 4},
)
_LARGE = _changed(
    _TUNED,
    "is tuned at a size for a GPU or TPU",
    model={"encoder_width": 128, "encoder_layers": 4, "encoder_heads": 4, "blocks": 2},
    train={"steps": 3000, "batch_size": 64, "learning_rate": 3e-3, "denoised_share": 1.0},
    eval={"sampling_steps": 10},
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
_MIXER = MethodFacts("is pretrained and takes seconds")
METHODS = {"mixer": _MIXER, "fast": _FAST, "paper": _PAPER, "tuned": _TUNED, "large": _LARGE}
# The filler's default, and the method that its effort "thorough" trains and blends with that.
DEFAULT_METHOD, BLENDED_METHOD = "mixer", "fast"
