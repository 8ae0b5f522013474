"""The methods by name. Each is imported when it is first needed, since all but the mixer load JAX."""

import pkgutil

from procti_jax.filler.methods.interface import Method
from procti_jax.methods import METHODS


def method_class(name: str, *, thorough: bool) -> type[Method]:
    """The class that fills a table by this method."""
    of_mixer = "thorough:ThoroughMethod" if thorough else "mixer.method:MixerMethod"
    return pkgutil.resolve_name(f"{__package__}.{'recipes.method:WindowMethod' if METHODS[name].recipe else of_mixer}")
