"""The methods by name. Each is imported when it is first needed, since all but the mixer load JAX."""

import pkgutil

from procti_jax.filler.filling.methods.interface import FitOptions, Method
from procti_jax.inference.checkpoints import Checkpoint

_CLASSES = {
    "mixer": "mixer:MixerMethod",
    "thorough": "thorough:ThoroughMethod",
    "fast": "windows:WindowMethod",
    "paper": "windows:WindowMethod",
}


def _named(name: str) -> type[Method]:
    return pkgutil.resolve_name(f"{__package__}.{_CLASSES[name]}")


def method_for(options: FitOptions) -> type[Method]:
    """The method that the user has asked for."""
    return _named(options.method)


def method_in(checkpoint: Checkpoint) -> type[Method]:
    """The method of a saved model, which its parts tell."""
    if "mixer" not in checkpoint.arrays:
        return _named(checkpoint.notes["config"]["recipe"])
    return _named("thorough" if "variables" in checkpoint.arrays else "mixer")
