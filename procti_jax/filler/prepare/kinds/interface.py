"""What the filling needs from each kind of column."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from procti_jax.filler.core.matrix import Column


class Band(NamedTuple):
    """A median, and the distances from it to the 5% and the 95% quantile."""

    centre: Column
    below: Column
    above: Column

    @property
    def spread(self) -> Column:
        return (self.below + self.above) / 2


class ColumnEncoder(ABC):
    """Turns one column into continuous inputs for a method, and the method's fill of those back into the column."""

    # What the method fills in place of the column. Each has a gap wherever the column has one.
    inputs: list[Column]

    @abstractmethod
    def decode(self, bands: list[Band]) -> Band:
        """From the fills of the inputs, which hold their data wherever they have any."""

    @abstractmethod
    def linear(self) -> Column:
        """Linear interpolation, as far as the kind allows it. NaN in a series with no value."""

    def clip(self, ends: Column, centre: Column) -> Column:
        """One end of an interval, within what is possible."""
        return ends

    def draw(self, centre: Column, by_quantile: Column, fill: Band, drawn: Column) -> Column:
        """A possible course. `by_quantile` draws the column cell by cell, and `drawn` its first input."""
        return by_quantile
