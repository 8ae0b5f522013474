"""Angles, filled as a sine and a cosine."""

import numpy as np

from procti_jax.data.gaps import last_and_linear
from procti_jax.filler.core.matrix import Column
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.prepare.kinds.interface import Band, ColumnEncoder

# Of a turn. An arc of one whole turn would look like none.
_WIDEST = 0.497


class Angle(ColumnEncoder):
    """Its inputs are the sine and the cosine."""

    def __init__(self, panel: Panel, values: Column, turn: float) -> None:
        self._values, self._lengths, self._turn = values, panel.lengths, turn
        self._radian = turn / (2 * np.pi)
        self.inputs = [np.sin(values / self._radian), np.cos(values / self._radian)]

    def decode(self, bands: list[Band]) -> Band:
        sine, cosine = bands
        direction, length = np.arctan2(sine.centre, cosine.centre), np.hypot(sine.centre, cosine.centre)
        # Only uncertainty across the direction turns it, and the shorter the filled arrow, the further.
        across = np.hypot(sine.spread * np.cos(direction), cosine.spread * np.sin(direction))
        spread = self._radian * 1.8 * np.arctan2(across, 1.8 * length**2)
        return Band(self._radian * direction, spread, spread)

    def linear(self) -> Column:
        unwrapped, known = self._values.copy(), ~np.isnan(self._values)
        unwrapped[known] = np.unwrap(unwrapped[known], period=self._turn)
        return last_and_linear(unwrapped[:, None], self._lengths)[1][:, 0]

    def clip(self, ends: Column, centre: Column) -> Column:
        return np.clip(ends, centre - _WIDEST * self._turn, centre + _WIDEST * self._turn)
