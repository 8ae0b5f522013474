"""What filling a table needs from a method."""

from typing import NamedTuple, Protocol

from procti_jax.data.cycles import Cycles
from procti_jax.data.fitted_state import FittedState
from procti_jax.data.layouts import LayoutChoice
from procti_jax.data.panel import Panel
from procti_jax.data.predictions import GapPrediction
from procti_jax.filling.validation import HeldOutCells, Validation
from procti_jax.inference.checkpoints import Checkpoint


class FitOptions(NamedTuple):
    """The user's choices for fitting."""

    seed: int = 0
    thorough: bool = False
    # Training steps; 0 sets them by the table's size.
    steps: int = 0
    # Whether the model must serve other files than this one.
    for_later: bool = True

    @classmethod
    def of(cls, effort: str, seed: int, steps: int, *, for_later: bool = True) -> "FitOptions":
        """From the flags of the same names."""
        return cls(int(seed), effort == "thorough" or steps > 0, int(steps), for_later)


class Method(Protocol):
    """A fitted method. It sees only continuous columns, since counters, angles and codes are encoded for it.

    Whatever else it learns from a table it keeps in a `FittedState`, which is saved with it.
    """

    @property
    def layout(self) -> LayoutChoice:
        """The fitted table's series, and how they were laid out for validation."""

    @classmethod
    def fit(cls, validation: Validation, options: FitOptions, state: FittedState) -> tuple["Method", HeldOutCells]:
        """Fit on the validation's panel, and report on cells of it that the method did not see."""

    def predict(self, panel: Panel, state: FittedState, seed: int, *, for_later: bool) -> GapPrediction:
        """The predictive distribution of the panel's gaps, which can also be drawn from.

        With `for_later`, the state must afterwards serve any column of a later file, gappy here or not.
        """

    def needs_dates(self, state: FittedState, calendar: Cycles) -> bool:
        """Whether it has learned a cycle of the fitted table's calendar, and so cannot fill a table with no dates."""

    def save(self) -> Checkpoint:
        """Its arrays and notes."""

    @classmethod
    def load(cls, checkpoint: Checkpoint, layout: LayoutChoice) -> "Method":
        """The inverse of `save`."""
