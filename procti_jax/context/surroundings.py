"""What all of a sheet's columns share in one pass: seasons, relatives and the joint fills."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from procti_jax.context import joint, relatives
from procti_jax.context.cycles import Cycles, Seasons
from procti_jax.context.joint import Autoregression
from procti_jax.context.memory import Arrays, Memory
from procti_jax.context.sheet import Grid, Sheet

_ROUNDS_PER_SHARE, _MOST_ROUNDS = 30, 6


class Setting(NamedTuple):
    """All that depends on the visible cells alone, and so serves every pass."""

    sheet: Sheet
    cycles: Cycles
    waves: Float[np.ndarray, "wave row"]
    linear: Grid
    seasons: Seasons
    closest: Int[np.ndarray, "column relative"]
    # Padded with -1.
    apart: Int[np.ndarray, "column relative"]

    @classmethod
    def of(cls, sheet: Sheet, calendar: Cycles, memory: Memory) -> "Setting":
        linear = sheet.bridge(sheet.values)
        cycles = Cycles(*memory.recall("cycles", lambda: (np.array(calendar.covered_by(sheet, linear), float),))[0])
        seasons = Seasons.of(sheet, linear, cycles, memory)
        chosen = memory.recall("relatives", lambda: relatives.choose(sheet, seasons.long.values))
        return cls(sheet, cycles, cycles.waves(sheet.ticks), linear, seasons, *chosen)

    def first_fill(self, memory: Memory) -> Grid:
        """Interpolation around the season near a visible cell, and the rest of the row far from one."""
        sheet, season = self.sheet, (self.seasons.far.values + self.seasons.long.values) / 2

        def is_seasonal() -> tuple[np.ndarray]:
            plain, adjusted = (
                np.nansum(np.abs(part - sheet.earlier(part, 4)), axis=1, keepdims=True)
                for part in (sheet.values, sheet.values - season)
            )
            return (adjusted < plain,)

        (seasonal,) = memory.recall("seasonal", is_seasonal)
        fill = np.where(seasonal, season + sheet.bridge(sheet.values - season), self.linear)
        remoteness = 1 - np.exp(-np.maximum(np.minimum(*sheet.distances) - 3, 0) / 12)

        def refilled(model: Arrays) -> Grid:
            by_row, doubt = joint.from_row(sheet, *model)
            share = remoteness * np.clip(1.5 - 2 * doubt, 0, 1)
            return np.where(sheet.visible, sheet.values, fill + share * (by_row - fill))

        def learn() -> Arrays:
            # Straight lines across long gaps hide how closely the columns agree, so more of them take more rounds.
            model = joint.row_model(sheet, fill)
            for _ in range(min(int(_ROUNDS_PER_SHARE * (remoteness > 0.9).mean()), _MOST_ROUNDS)):
                model = joint.row_model(sheet, refilled(model))
            return model

        return refilled(memory.recall("row", learn))


class Surroundings(NamedTuple):
    setting: Setting
    first: bool
    seasons: Seasons
    # The last pass's fill, and the two joint ones.
    previous: Grid
    smoothed: Grid
    by_row: Grid
    row_doubt: Grid
    informed: Grid
    # What the regressions read: a fill, its neighbours in time and its recent past.
    fill: Grid
    straight: Grid
    shifted: dict[int, Grid]
    recent: tuple[Grid, Grid]
    components: Float[np.ndarray, "component column"]
    scores: Float[np.ndarray, "component row"]

    @classmethod
    def of(cls, setting: Setting, previous: Grid, memory: Memory, *, first: bool) -> "Surroundings":
        sheet = setting.sheet
        seasons = setting.seasons if first else Seasons.of(sheet, previous, setting.cycles, memory)
        profiles = np.stack([part.values for part in seasons[:3]], axis=1)
        profiles = np.concatenate([profiles, profiles - sheet.earlier(profiles, 1)], axis=1)
        clock = np.concatenate([setting.waves, np.ones((1, len(sheet.ticks)), np.float32)])
        model = Autoregression(*memory.recall("joint", lambda: Autoregression.fit(sheet, previous, profiles, clock)))
        smoothed = model.smooth(sheet, previous, profiles, clock)
        by_row, doubt = joint.from_row(sheet, *memory.recall("row", lambda: joint.row_model(sheet, previous)))

        fill = previous + (0.6 if first else 0.2) * np.clip(smoothed - previous, -3, 3)
        (components,) = memory.recall("components", lambda: relatives.components(fill))
        return cls(
            setting=setting,
            first=first,
            seasons=seasons,
            previous=previous,
            smoothed=smoothed,
            by_row=by_row,
            row_doubt=doubt,
            informed=model.informed(sheet),
            fill=fill,
            straight=sheet.units.straight(fill),
            shifted={steps: sheet.earlier(fill, steps) for steps in (1, -1, 2, -2)},
            recent=(sheet.mean_over(fill, 7, 0), sheet.mean_over(fill, 47, 0)),
            components=components,
            scores=components @ fill,
        )
