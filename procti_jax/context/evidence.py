"""What the mixer is told about each hidden cell, in terms that mean the same on every table."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from procti_jax.context import anchors, spectrum
from procti_jax.context.anchors import Anchors, Running, Sides
from procti_jax.context.guesses import NAMES, Guesser, Guesses
from procti_jax.context.memory import Arrays, Memory
from procti_jax.context.sheet import FAR, Line, Rows
from procti_jax.context.surroundings import Surroundings

Cells = Float[np.ndarray, " cell"]
# The guesses whose errors get a closer look.
_WATCHED = [NAMES.index(name) for name in ("mean", "changes", "slow changes", "ferns")]
_SLOPED = [NAMES.index(name) for name in ("mean", "changes", "ferns")]
_BINS = 12
MOVES, CUES = 84, 147


class Evidence(NamedTuple):
    # The candidates' mean, weighted by their back-tests, and the error that is expected of it.
    reference: Cells
    unit: Cells
    # Ways to improve on the reference, in that unit.
    moves: Float[np.ndarray, "cell move"]
    cues: Float[np.ndarray, "cell cue"]


class Witness:
    """One column. Making a witness learns whatever `memory` lacks."""

    def __init__(self, around: Surroundings, column: int, memory: Memory) -> None:
        self._around, self._column, self._sheet = around, column, around.setting.sheet
        self._guesses: Guesses = Guesser(around, column, memory)()
        self._watched, self._sloped = self._guesses.slots[_WATCHED], self._guesses.slots[_SLOPED]
        self._anchors = Anchors(self._sheet, column, self._guesses.values)
        errors, trust = self._anchors.errors, 0.05 + self._guesses.support.mean(axis=0) ** 2
        self._errors, self._blends, self._spacing = memory.recall(
            "back-tests", lambda: self._anchors.back_test(trust, self._guesses.optimism, roughly=around.first)
        )
        self._jumps = np.abs(np.diff(errors, axis=0, prepend=errors[1:2] if len(errors) > 1 else errors))
        self._left = around.previous[column] - self._guesses.values[self._watched]
        (self._centres,) = memory.recall("centres", lambda: (self._left.mean(axis=1, keepdims=True),))
        (self._spectra,) = memory.recall("spectra", lambda: spectrum.estimate(self._left - self._centres))
        self._usual_jumps, self._usual_stir, self._range = memory.recall("scales", self._scales)
        self._edges, self._by_bin = memory.recall("bins", self._errors_by_bin)
        (self._character,) = memory.recall("character", self._describe_column)

    def _scales(self) -> Arrays:
        known = self._sheet.values[self._column, self._anchors.seen]
        return self._jumps.mean(axis=0) + 1e-3, self._guesses.stir.mean() + 1e-3, np.array([known.min(), known.max()])

    def _binned(self) -> list[Line]:
        """What the size of the errors may depend on: the guessed level, and the time of day."""
        return [self._guesses.values[self._watched[-1]], self._sheet.ticks % (self._around.setting.cycles.short or 1)]

    def _errors_by_bin(self) -> Arrays:
        seen, edges, sizes = self._anchors.seen, [], []
        for line in self._binned():
            edges.append(np.sort(line[seen])[np.arange(1, _BINS) * len(seen) // _BINS])
            bins = np.searchsorted(edges[-1], line[seen])
            for size in (self._jumps[:, self._watched[-1]], np.abs(self._anchors.errors[:, self._watched[-1]])):
                relative = np.bincount(bins, size / (size.mean() + 1e-6), _BINS)
                sizes.append(np.log((relative + 4) / (np.bincount(bins, minlength=_BINS) + 4) + 0.02))
        return np.array(edges, np.float32), np.array(sizes, np.float32).reshape(len(edges), 2, _BINS)

    def _describe_column(self) -> Arrays:
        sheet, cycles = self._sheet, self._around.setting.cycles
        known, jumps = sheet.values[self._column, self._anchors.seen], self._jumps[:, self._watched[-1]]
        skew = ((known - known.mean()) ** 3).mean()
        figures = [
            *(np.log(len(known)) / 3 - 2.5, 2 * len(known) / len(sheet.ticks) - 1.5, np.log(self._spacing)),
            *(2 * (known == known.min()).mean(), 2 * (known == known.max()).mean(), np.tanh(skew / 3)),
            *(2 * (self._jumps[:, 0] == 0).mean(), 3 * np.median(jumps) / (jumps.mean() + 1e-6) - 2),
            *(np.log(min(len(sheet.values), 32)) / 2 - 1, len(sheet.lengths) > 1, *(length > 0 for length in cycles)),
            *(1 - sheet.units.power[self._column, 0], self._around.first),
            *np.sqrt(self._guesses.optimism[self._guesses.slots[4:-1]]) * 2,
            *spectrum.describe(self._spectra),
        ]
        return (np.array(figures, np.float32),)

    def _shapes(self, sides: Sides, back: Cells, ahead: Cells) -> list[np.ndarray]:
        """Curves that no anchor gives: an S between the gap's ends, and the slope at each end carried on."""
        (earlier, later), (before, beyond) = (self._anchors.running.both(sides, reach) for reach in (1, 2))
        share = sides.share[:, None]
        entering, leaving = (earlier - before)[:, self._sloped], (later - beyond)[:, self._sloped]
        return [
            4 * share * (1 - share) * (1 - 2 * share) * (earlier - later)[:, self._sloped],
            entering * (1 - share) ** 2 * np.sqrt(np.minimum(back, 9))[:, None],
            leaving * share**2 * np.sqrt(np.minimum(ahead, 9))[:, None],
        ]

    def _rivals(self, rows: Rows) -> list[Cells]:
        """Fills that have no back-test."""
        around, column = self._around, self._column
        kriged = spectrum.krige(
            self._left - self._centres, ~self._sheet.visible[column], self._spectra, 5 if around.first else 10
        )
        by_spectrum = (kriged + self._centres + self._guesses.values[self._watched])[:, rows]
        return [*by_spectrum, *(fill[column, rows] for fill in (around.previous, around.smoothed, around.by_row))]

    def _unrest(self, sides: Sides, anchored: np.ndarray) -> Float[np.ndarray, "cell guess"]:
        """The log of how much more than usual the errors jump about near each gap, and further out."""
        relative = self._jumps / self._usual_jumps
        counts = np.minimum(sides.stop - sides.start, 24).astype(np.float32)[:, None] * anchored[:, None]
        near, watched = Running(relative).across(sides, 10), Running(relative[:, self._watched])
        sizes = np.concatenate(
            [near[:, self._guesses.slots], watched.across(sides, 2), watched.across(sides, 96)], axis=1
        )
        return np.log((counts * sizes + 2) / (counts + 2))

    def _circumstances(self, rows: Rows, back: Cells, ahead: Cells) -> list[Cells]:
        around, column, guesses = self._around, self._column, self._guesses
        distances = [np.log(np.minimum(steps, 2000)) / 2 - 1 for steps in (back, ahead)]
        cycle = around.setting.cycles.short or FAR
        stir = self._sheet.mean_over(guesses.stir, 2, 2)[rows] / self._usual_stir
        leading = self._sheet.visible[around.setting.closest[column, :2]][:, rows]
        sizes = (
            table[:, np.searchsorted(edges, line[rows])]
            for table, edges, line in zip(self._by_bin, self._edges, self._binned(), strict=True)
        )
        return [
            *(np.minimum(*distances), np.maximum(*distances), back >= FAR, ahead >= FAR),
            *(1 / np.minimum(back, ahead), 2 / (back + ahead), np.tanh(np.log((back + ahead) / cycle) / 2)),
            *(2 * guesses.support[:, rows] - 1),
            *(2 * self._sheet.mean_over(guesses.support[0], 8, 8)[rows] - 1, leading.sum(axis=0) - 1.0),
            *(np.log(around.informed[column, rows]), np.log(around.row_doubt[column, rows] + 0.01) / 2),
            *(np.log(profile.support[column, rows] + 0.02) / 2 for profile in around.seasons),
            np.log(stir + 0.1),
            *(line for pair in sizes for line in pair),
        ]

    def __call__(self, rows: Rows) -> Evidence:
        back, ahead = (distance[self._column, rows] for distance in self._sheet.distances)
        sides = self._anchors.around(rows)
        candidates = self._anchors.candidates(rows, sides)
        spaced = back / self._spacing, ahead / self._spacing
        log_errors, best = (errors := anchors.at_distance(self._errors, *spaced)), errors.min(axis=1)
        reference = np.einsum("ck,ck->c", anchors.preference(log_errors), candidates)
        blend = np.einsum("ck,ck->c", anchors.at_distance(self._blends, *spaced), candidates)

        unrest, rivals = self._unrest(sides, np.minimum(back, ahead) < FAR), np.array([blend, *self._rivals(rows)]).T
        # Where the guesses disagree by more than their record suggests, the record does not hold.
        disagreement = np.abs(rivals[:, :6] - reference[:, None]).mean(axis=1)
        unit = np.exp(best + 0.5 * unrest[:, _WATCHED].mean(axis=1)) + 0.3 * disagreement
        limits = np.clip(self._range - reference[:, None], -3 * unit[:, None], 3 * unit[:, None]).astype(np.float32)
        slots = (len(self._guesses.values) * np.arange(1 + len(anchors.REACHES))[:, None] + self._guesses.slots).ravel()
        fills = np.concatenate([candidates[:, slots], rivals], axis=1) - reference[:, None]
        moves = np.concatenate([fills, *self._shapes(sides, back, ahead), limits], axis=1) / unit[:, None]

        own = [np.tanh(reference / 2), np.log(unit) / 2 + 1, np.log(unit) - best, np.abs(2 * sides.share - 1)]
        cues = [
            np.sqrt(np.minimum(log_errors - best[:, None], 3))[:, slots] * 2 - 1,
            unrest,
            np.array([*own, *self._circumstances(rows, back, ahead)], np.float32).T,
            np.broadcast_to(self._character, (len(rows), len(self._character))),
        ]
        return Evidence(reference, unit, moves, np.concatenate(cues, axis=1))
