"""The user's choice of method and of what it is to allow for, checked."""

import logging
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from procti_jax.errors import ProctiError
from procti_jax.filler.prepare import calendar
from procti_jax.filler.tables.options import check_choice
from procti_jax.methods import BLENDED_METHOD, DEFAULT_METHOD, METHODS
from procti_jax.runtime.notices import listed

_log = logging.getLogger(__name__)
# The keys that decide how a trained model is sampled, and all that mean anything outside the launcher.
SAMPLING_KEYS = ("eval.draws", "eval.sampling_steps", "eval.dtype")
_TABLE_KEYS = ("model.", "train.", "data.window", *SAMPLING_KEYS)
_CHOICES = {"method": tuple(METHODS), "effort": ("quick", "thorough"), "outliers": ("ignore", "replace", "trust")}


class FitOptions(NamedTuple):
    """The flags of these names."""

    method: str = DEFAULT_METHOD
    effort: str = "quick"
    seed: int = 0
    # Training steps; 0 sets them by the table's size.
    steps: int = 0
    # The launcher's dotted keys, for the model that is trained.
    config: Mapping[str, Any] = MappingProxyType({})
    outliers: str = "ignore"
    holidays: str = ""
    keep_rows: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any], *, fitting: bool = True) -> "FitOptions":
        """From a door's arguments, checked. Unless it is `fitting`, a saved model decides the method."""
        options = cls(**{name: given[name] for name in cls._fields if given.get(name) is not None})
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(options, name), choices)
        if options.effort == "thorough" and METHODS[options.method].recipe:
            raise ProctiError(
                f"The effort 'thorough' is for the mixer. Leave it out, or leave out the method {options.method}."
            )
        if options.holidays:
            calendar.check_code(str(options.holidays))
        config = _checked(options.config, options.trained, fitting) if options.config else {}
        return options._replace(seed=int(options.seed), steps=int(options.steps), config=config)

    @property
    def thorough(self) -> bool:
        """Whether a trained network is blended with the mixer."""
        return not METHODS[self.method].recipe and (self.effort == "thorough" or self.steps > 0)

    @property
    def trained(self) -> str:
        """The method whose settings apply."""
        return BLENDED_METHOD if self.thorough else self.method


def sampling_settings(config: Any) -> dict[str, Any]:
    """The part of a config, flat or nested, that still applies once a model is trained."""
    if not config:
        return {}
    from procti_jax.config import flatten

    return {key: value for key, value in flatten(config).items() if key in SAMPLING_KEYS}


def _checked(config: Any, method: str, fitting: bool) -> dict[str, Any]:
    """The settings, under dotted keys and each of its key's type."""
    # Imported here, since the mixer needs no config.
    from procti_jax import config as configuration

    if not hasattr(config, "items"):
        raise ProctiError(f"config is {config!r}; it must map keys to values, such as {{'model.width': 32}}.")
    given = configuration.flatten(config)
    if not fitting:
        if fixed := [key for key in given if key not in (*SAMPLING_KEYS, "model.network")]:
            raise ProctiError(
                f"{listed(fixed)} cannot be set on a model that is trained already. Only {listed(SAMPLING_KEYS)} can."
            )
        return given
    if not METHODS[method].recipe:
        raise ProctiError("The mixer has no settings. Choose another method, or leave out the config.")
    if given.get("model.network"):
        raise ProctiError("model.network is for the launcher. Train on this table with --config=configs/table.py.")
    defaults = configuration.make_config(method)
    typed = configuration.flatten(configuration.overridden(defaults, given))
    if unused := [key for key in given if not key.startswith(_TABLE_KEYS)]:
        _log.warning("%s: only for the launcher, and of no effect here.", listed(unused))
    return {key: typed[key] for key in given if key not in unused}
