"""What filling a table needs from a method."""

import pkgutil
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import LayoutChoice
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.core.predictions import GapPrediction
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.validate.validation import HeldOutCells, Validation
from procti_jax.inference.checkpoints import Checkpoint
from procti_jax.methods import METHODS

# Reports on cells that a method did not see.
Scorer = Callable[[], HeldOutCells]


class Purpose(NamedTuple):
    """What a pass over a panel is for. By default, only for its fills."""

    # Whether the model must serve other tables, in columns that have no gap here.
    for_later: bool = False
    fills: bool = True
    # Whether the mixer fits its estimators anew on a later table, whose levels they do not suit.
    relearn: bool = False


MODEL_ONLY = Purpose(for_later=True, fills=False)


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

    def predict(self, panel: Panel, state: FittedState, options: FitOptions, purpose: Purpose) -> GapPrediction:
        """The predictive distribution of the panel's gaps, which can also be drawn from."""

    def needs_dates(self, state: FittedState, calendar: Cycles) -> bool:
        """Whether it has learned a cycle of the fitted table's calendar, and so cannot fill a table with no dates."""

    def save(self) -> Checkpoint:
        """Its arrays and notes."""

    @classmethod
    def load(cls, checkpoint: Checkpoint, layout: LayoutChoice) -> "Method":
        """The inverse of `save`."""


def method_class(name: str, *, thorough: bool) -> type[Method]:
    """Each is imported when it is first needed, since all but the mixer load JAX."""
    of_mixer = "thorough:ThoroughMethod" if thorough else "mixer.method:MixerMethod"
    return pkgutil.resolve_name(f"{__package__}.{'recipes.method:WindowMethod' if METHODS[name].recipe else of_mixer}")
