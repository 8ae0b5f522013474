"""What filling a table needs from a method."""

import logging
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Protocol

from procti_jax.errors import ProctiError
from procti_jax.filler.data.cycles import Cycles
from procti_jax.filler.data.fitted_state import FittedState
from procti_jax.filler.data.layouts import LayoutChoice
from procti_jax.filler.data.panel import Panel
from procti_jax.filler.data.predictions import GapPrediction
from procti_jax.filler.filling import calendar
from procti_jax.filler.filling.validation import HeldOutCells, Validation
from procti_jax.inference.checkpoints import Checkpoint
from procti_jax.methods import BLENDED_METHOD, DEFAULT_METHOD, METHODS
from procti_jax.runtime.notices import listed

_log = logging.getLogger(__name__)
# The keys that decide how a trained model is sampled, and all that mean anything outside the launcher.
SAMPLING_KEYS = ("eval.draws", "eval.sampling_steps", "eval.dtype")
# Reports on cells that a method did not see.
Scorer = Callable[[], HeldOutCells]
_TABLE_KEYS = ("model.", "train.", "data.window", *SAMPLING_KEYS)


class FitOptions(NamedTuple):
    """The user's choice of method, and its settings."""

    method: str = DEFAULT_METHOD
    seed: int = 0
    # Training steps; 0 sets them by the table's size.
    steps: int = 0
    # The launcher's dotted keys, for the model that is trained.
    config: Mapping[str, Any] = MappingProxyType({})
    # Whether the model must serve other files than this one, in columns that have no gap here.
    for_later: bool = True
    # Whether this table's own fills are wanted, or only the model.
    fills: bool = True
    # What becomes of suspect readings: "ignore", "replace" or "trust".
    outliers: str = "ignore"
    # The code of a calendar of holidays, or nothing.
    holidays: str = ""
    thorough: bool = False
    # True, False, or "auto" for the rows that are later than the fitted ones.
    past_only: bool | str = False
    # Whether the model keeps its last rows and a sample of the others.
    keep_rows: bool = False
    # Whether the mixer fits its estimators anew on a later table, whose levels they do not suit.
    relearn: bool = False

    @property
    def trained(self) -> str:
        """The method whose settings apply."""
        return BLENDED_METHOD if self.thorough else self.method

    def with_context(self, outliers: str, holidays: str | None) -> "FitOptions":
        """With the flags of these names, checked."""
        if outliers not in ("ignore", "replace", "trust"):
            raise ProctiError(f"outliers is {outliers!r}; it must be 'ignore', 'replace' or 'trust'.")
        if holidays:
            calendar.check_code(str(holidays))
        return self._replace(outliers=outliers, holidays=str(holidays or ""))

    @classmethod
    def of(
        cls,
        method: str,
        effort: str,
        seed: int,
        steps: int,
        config: Mapping[str, Any] | None,
        *,
        for_later: bool = True,
        fitting: bool = True,
    ) -> "FitOptions":
        """Check the flags of these names. Unless it is `fitting`, a saved model decides the method."""
        if method not in METHODS:
            raise ProctiError(f"There is no method {method!r}. Choose one of: {', '.join(METHODS)}.")
        if effort not in ("quick", "thorough"):
            raise ProctiError(f"effort is {effort!r}; it must be 'quick' or 'thorough'.")
        if effort == "thorough" and METHODS[method].recipe:
            raise ProctiError(
                f"The effort 'thorough' is for the mixer. Leave it out, or leave out the method {method}."
            )
        thorough = not METHODS[method].recipe and (effort == "thorough" or steps > 0)
        options = cls(method, int(seed), int(steps), for_later=for_later, thorough=thorough)
        return options._replace(config=_checked(config, options.trained, fitting)) if config else options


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


class Method(Protocol):
    """A fitted method. It sees only continuous columns, since counters, angles and codes are encoded for it.

    Whatever else it learns from a table it keeps in a `FittedState`, which is saved with it.
    """

    # Whether a column gets linear interpolation where validation finds the method no better.
    falls_back_to_linear: ClassVar[bool]

    @property
    def name(self) -> str:
        """Its name in `METHODS`."""

    @property
    def layout(self) -> LayoutChoice:
        """The fitted table's series, and how they were laid out for validation."""

    @classmethod
    def fit(cls, validation: Validation, options: FitOptions, state: FittedState) -> tuple["Method", Scorer]:
        """Fit on the validation's panel. The scorer may be run on another core, during the first `predict`."""

    def predict(self, panel: Panel, state: FittedState, options: FitOptions) -> GapPrediction:
        """The predictive distribution of the panel's gaps, which can also be drawn from."""

    def needs_dates(self, state: FittedState, calendar: Cycles) -> bool:
        """Whether it has learned a cycle of the fitted table's calendar, and so cannot fill a table with no dates."""

    def save(self) -> Checkpoint:
        """Its arrays and notes."""

    @classmethod
    def load(cls, checkpoint: Checkpoint, layout: LayoutChoice) -> "Method":
        """The inverse of `save`."""
