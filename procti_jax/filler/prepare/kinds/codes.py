"""Codes, filled as numbers but for the switch from one to another."""

import numpy as np

from procti_jax.data.gaps import gap_ends, last_and_linear
from procti_jax.filler.core.matrix import Column
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.prepare.kinds.interface import Band, ColumnEncoder
from procti_jax.filler.tables.columns.held import carried

# A column that skips a code in so many of its switches does not have to pass through those between.
_SKIPPING = 0.15


class Code(ColumnEncoder):
    """Its input is the code itself, taken as a number."""

    def __init__(self, panel: Panel, values: Column) -> None:
        self._values, self._lengths, self.inputs = values, panel.lengths, [values]

    def _switched(self, fill: Column) -> Column:
        """In a gap with room for one switch, a fill between the two ends' codes takes the nearer of them."""
        values, known = self._values, ~np.isnan(self._values)
        moves = np.abs(np.diff(np.where(known, np.searchsorted(np.unique(values[known]), values), np.nan)))
        if (moves > 1).sum() <= _SKIPPING * (moves > 0).sum():
            return fill
        previous, following = (ends[:, 0] for ends in gap_ends(known[:, None]))
        series = np.repeat(np.arange(len(self._lengths)), self._lengths)
        before, after = values.take(previous, mode="clip"), values.take(following, mode="clip")
        within = series.take(previous, mode="clip") == series.take(following, mode="clip")
        brief = following - previous <= known.sum() / (moves > 0).sum()
        between = within & brief & ((fill - before) * (after - fill) > 0)
        return np.where(between, np.where(np.abs(fill - before) <= np.abs(fill - after), before, after), fill)

    def decode(self, bands: list[Band]) -> Band:
        centre, below, above = bands[0]
        moved = self._switched(centre) - centre
        return Band(centre + moved, np.maximum(below + moved, 0), np.maximum(above - moved, 0))

    def linear(self) -> Column:
        return self._switched(last_and_linear(self._values[:, None], self._lengths)[1][:, 0])


class HeldCode(Code):
    """From the past only, a code's likeliest value is its last."""

    def __init__(self, panel: Panel, values: Column) -> None:
        super().__init__(panel, values)
        self._last = carried(values, panel.lengths)

    def _switched(self, fill: Column) -> Column:
        return np.where(np.isnan(self._last), fill, self._last)
