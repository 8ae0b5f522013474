"""Examples for the mixer: the evidence on cells that were hidden on purpose, beside their true values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from procti_jax.context.evidence import Evidence
from procti_jax.context.sheet import FAR, Grid, Rows, Sheet
from procti_jax.inference.mixing import PASSES

# In the evidence's unit. Larger figures would not fit in half precision, and teach nothing more.
_LARGEST = 300
# The first pass's errors matter only through the next one's.
_EARLY_SHARE = 0.25


class Lessons(NamedTuple):
    """Cells come in pairs from one gap, which is how the mixer learns how long an error lasts."""

    moves: Float[np.ndarray, "pair 2 move"]
    cues: Float[np.ndarray, "pair 2 cue"]
    # From the reference to the truth.
    shift: Float[np.ndarray, "pair 2"]
    # What one unit of error there adds to the table's error.
    weight: Float[np.ndarray, "pair 2"]
    # Rows from one to the other; 0 where a cell is paired with itself.
    distance: Float[np.ndarray, " pair"]

    @classmethod
    def joined(cls, parts: Sequence["Lessons | None"]) -> "Lessons | None":
        present = [part for part in parts if part is not None]
        return cls(*map(np.concatenate, zip(*present, strict=True))) if present else None


class Notebook:
    """Watches a sheet being filled. `truth` is NaN wherever there is nothing to learn."""

    def __init__(self, sheet: Sheet, truth: Grid) -> None:
        self._sheet, self._truth = sheet, truth
        self._pages: list[tuple[int, int, Rows, Evidence]] = []

    def __call__(self, number: int, column: int, rows: Rows, evidence: Evidence) -> None:
        if (known := ~np.isnan(self._truth[column, rows])).any():
            self._pages.append((number, column, rows[known], Evidence(*(part[known] for part in evidence))))

    def lessons(self, generator: np.random.Generator, most: int) -> Lessons | None:
        share = most / max(sum(len(page[2]) for page in self._pages) / PASSES, 2 * most)
        # Threads finish their columns in any order.
        pages = sorted(self._pages, key=lambda page: page[:2])
        if not (lessons := Lessons.joined([self._of_page(generator, share, *page) for page in pages])):
            return None
        # Every table counts alike, however hard it is.
        error = (np.abs(lessons.shift) * lessons.weight).mean() if len(lessons.shift) else 1
        return lessons._replace(weight=np.minimum(lessons.weight / (error + 3e-3), 30).astype(np.float32))

    def _of_page(
        self, generator: np.random.Generator, share: float, number: int, column: int, rows: Rows, evidence: Evidence
    ) -> Lessons:
        one = np.flatnonzero(generator.random(len(rows)) < share * (1 if number else _EARLY_SHARE))
        back = self._sheet.distances[0][column, rows]
        gap = np.where(back < FAR, rows - back + 1, self._sheet.first[rows])
        first, end = (np.searchsorted(gap, gap[one], side) for side in ("left", "right"))
        near = one + generator.geometric(0.4, len(one)) * generator.choice([-1, 1], len(one))
        other = np.where(generator.random(len(one)) < 0.3, near.clip(first, end - 1), generator.integers(first, end))
        pairs = np.stack([one, other], axis=1)

        reference, unit = evidence.reference[pairs], evidence.unit[pairs]
        units = self._sheet.units.take(slice(column, column + 1))
        low, high = (units.straight((reference + side * unit).reshape(1, -1)) for side in (-1, 1))
        shift = (self._truth[column, rows[pairs]] - reference) / unit
        moves, cues = (part[pairs].clip(-_LARGEST, _LARGEST).astype(np.float16) for part in evidence[2:])
        weight, distance = (high - low).reshape(pairs.shape) / 2, np.abs(rows[one] - rows[other]).astype(np.float32)
        return Lessons(moves, cues, shift.clip(-_LARGEST, _LARGEST).astype(np.float32), weight, distance)
