"""What any method says about the gaps of a panel."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from procti_jax.filler.core.matrix import GapShapes

# One entry for each gap cell of the panel, in the order of `values[np.isnan(values)]`.
PerGap = Float[np.ndarray, " cell"]
WindowWeights = tuple[Int[np.ndarray, " window"], Float[np.ndarray, "window prototype"]]


class Contribution(NamedTuple):
    """Something that a fill drew on, and the share of the fill that it accounts for."""

    # None stands for the column's own cycles.
    variable: int | None
    # Empty unless several stations stand side by side.
    station: str
    share: float


# By variable and station, the largest share first.
Contributions = dict[tuple[int, str], list[Contribution]]


class GapPrediction(Protocol):
    """A method's predictive distribution for each gap cell, before calibration.

    It is stated in the method's standard units, in which its errors are roughly symmetric.
    """

    # The median, and the distances from it to the 5% and the 95% quantile.
    centre: PerGap
    below: PerGap
    above: PerGap
    # A further spread, for an error that validation cannot see: that of a series' level, if it has no value at all.
    level_spread: PerGap
    # The estimates of other models, in the panel's own units, which calibration may blend in.
    alternatives: tuple[PerGap, ...]
    gaps: GapShapes

    def scale(self, values: PerGap) -> PerGap:
        """From the panel's own units to standard units."""

    def unscale(self, standard: PerGap) -> PerGap:
        """From standard units to the panel's own, within any limits that the method knows of."""

    def clip(self, values: PerGap) -> PerGap:
        """Values in the panel's own units, held within those limits."""

    def draw(self, count: int, seed: int, level_share: PerGap) -> Iterator[PerGap]:
        """For each draw, standard normal scores that go together as the cells' errors do.

        `level_share` is the part of each cell's variance that comes from `level_spread`.
        """

    def prototype_weights(self) -> WindowWeights:
        """The first row of each window, and its weight on each prototype."""

    def sources(self, owners: Int[np.ndarray, " feature"]) -> Contributions:
        """What the fills drew on, if the method can tell. `owners` gives the variable behind each feature."""
