"""Training examples: the features of cells that were hidden on purpose, beside their true values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from procti_jax.filler.core.matrix import NO_NEIGHBOUR, Matrix, Rows
from procti_jax.filler.core.power_scaling import Grid
from procti_jax.filler.methods.mixer.features import Features
from procti_jax.filler.methods.mixer.passes import PASSES

# In units of the features' scale. Larger figures would not fit in half precision, and teach nothing more.
_LARGEST = 300
# The first pass's errors matter only through the next one's, so fewer of its cells are kept.
_FIRST_PASS_SHARE = 0.25
# This share of cells is paired with a near one, at a geometric distance, and the rest with any cell of their gap.
_NEAR_SHARE = 0.3
_NEAR_STOP_CHANCE = 0.4
_TABLE_ERROR_FLOOR = 3e-3
_LARGEST_WEIGHT = 30


class Examples(NamedTuple):
    """Cells come in pairs from one gap, which is how the network learns how long an error lasts."""

    adjustments: Float[np.ndarray, "pair 2 adjustment"]
    descriptors: Float[np.ndarray, "pair 2 descriptor"]
    # From the reference to the truth.
    shift: Float[np.ndarray, "pair 2"]
    # What one unit of error there adds to the table's error.
    weight: Float[np.ndarray, "pair 2"]
    # Rows from one cell to the other; 0 where a cell is paired with itself.
    distance: Float[np.ndarray, " pair"]

    @classmethod
    def joined(cls, parts: Sequence["Examples | None"]) -> "Examples | None":
        """All the examples in one; None if there are none."""
        present = [part for part in parts if part is not None]
        return cls(*map(np.concatenate, zip(*present, strict=True))) if present else None


class _Observation(NamedTuple):
    pass_number: int
    column: int
    rows: Rows
    features: Features


class ExampleCollector:
    """An observer of a matrix being filled. `truth` is NaN wherever there is nothing to learn."""

    def __init__(self, matrix: Matrix, truth: Grid) -> None:
        self._matrix = matrix
        self._truth = truth
        self._observations: list[_Observation] = []

    def __call__(self, pass_number: int, column: int, rows: Rows, features: Features) -> None:
        known = ~np.isnan(self._truth[column, rows])
        if known.any():
            of_known = Features(*(part[known] for part in features))
            self._observations.append(_Observation(pass_number, column, rows[known], of_known))

    def examples(self, generator: np.random.Generator, most: int) -> Examples | None:
        """About `most` pairs of what has been observed, from at most half of the cells."""
        cells = sum(len(observation.rows) for observation in self._observations) / PASSES
        share = most / max(cells, 2 * most)
        # Threads finish their columns in any order.
        observations = sorted(self._observations, key=lambda observation: (observation.pass_number, observation.column))
        examples = Examples.joined([self._sample(generator, share, observation) for observation in observations])
        if examples is None:
            return None
        # Every table counts alike, however hard it is.
        error = (np.abs(examples.shift) * examples.weight).mean() if len(examples.shift) else 1
        weight = np.minimum(examples.weight / (error + _TABLE_ERROR_FLOOR), _LARGEST_WEIGHT)
        return examples._replace(weight=weight.astype(np.float32))

    def _pairs(
        self, generator: np.random.Generator, share: float, column: int, rows: Rows
    ) -> Int[np.ndarray, "pair 2"]:
        one = np.flatnonzero(generator.random(len(rows)) < share)
        back = self._matrix.distances[0][column, rows]
        gap_start = np.where(back < NO_NEIGHBOUR, rows - back + 1, self._matrix.first[rows])
        first = np.searchsorted(gap_start, gap_start[one], "left")
        end = np.searchsorted(gap_start, gap_start[one], "right")
        near = one + generator.geometric(_NEAR_STOP_CHANCE, len(one)) * generator.choice([-1, 1], len(one))
        takes_near = generator.random(len(one)) < _NEAR_SHARE
        return np.stack([one, np.where(takes_near, near.clip(first, end - 1), generator.integers(first, end))], axis=1)

    def _sample(self, generator: np.random.Generator, share: float, observation: _Observation) -> Examples:
        pass_number, column, rows, features = observation
        pairs = self._pairs(generator, share * (1 if pass_number else _FIRST_PASS_SHARE), column, rows)
        reference = features.reference[pairs]
        scale = features.scale[pairs]
        scaler = self._matrix.scaler.take(slice(column, column + 1))
        low = scaler.to_z_scores((reference - scale).reshape(1, -1))
        high = scaler.to_z_scores((reference + scale).reshape(1, -1))
        shift = (self._truth[column, rows[pairs]] - reference) / scale
        return Examples(
            adjustments=features.adjustments[pairs].clip(-_LARGEST, _LARGEST).astype(np.float16),
            descriptors=features.descriptors[pairs].clip(-_LARGEST, _LARGEST).astype(np.float16),
            shift=shift.clip(-_LARGEST, _LARGEST).astype(np.float32),
            weight=(high - low).reshape(pairs.shape) / 2,
            distance=np.abs(np.diff(rows[pairs])[:, 0]).astype(np.float32),
        )
