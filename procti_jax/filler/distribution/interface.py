"""What every distribution of a table's gaps offers, so that each can wrap any other."""

from collections.abc import Iterator
from typing import Protocol

from procti_jax.filler.core.panel import Cells
from procti_jax.filler.core.predictions import Contributions, WindowWeights


class Distribution(Protocol):
    """Arrays are [row, feature], in the table's own units. Helpers are left out."""

    # The estimate of each gap.
    centre: Cells

    @property
    def moments(self) -> tuple[Cells, Cells]:
        """Like `centre`, with each continuous column's mean in place of its median; and the chance not to be zero."""

    def interval(self, level: float) -> tuple[Cells, Cells]:
        """The lower and the upper ends of the central intervals that hold the truth with probability `level`."""

    def draws(self, count: int) -> Iterator[Cells]:
        """Plausible fills, in which errors go together along each gap and across columns."""

    def prototype_weights(self) -> WindowWeights:
        """The first row of each window, and its weight on each prototype."""

    def sources(self) -> Contributions:
        """What each column's fill drew on, if the method can tell."""
