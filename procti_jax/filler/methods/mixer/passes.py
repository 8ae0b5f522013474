"""Filling a matrix in passes: build the features, run the network, and start again from the better fill."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from procti_jax.filler.core import threads
from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.matrix import Column, Matrix, Rows
from procti_jax.filler.core.power_scaling import Grid
from procti_jax.filler.methods.mixer.estimators import covariates
from procti_jax.filler.methods.mixer.estimators.multivariate import Autoregression
from procti_jax.filler.methods.mixer.features import FeatureBuilder, Features
from procti_jax.filler.methods.mixer.forward import TIME_SCALES, Weights, forward
from procti_jax.filler.methods.mixer.inputs import AUTOREGRESSION, MatrixInputs, PassInputs
from procti_jax.runtime import process

PASSES = 2
# An early pass only gives the next a better fill to read. So its network runs on every third cell of a gap, and the
# cells between are interpolated.
_EARLY_PASS_STRIDE = 3
# Running it on fewer of a column's cells than this would save no time.
_FEWEST_CELLS_AFTER_STRIDE = 300
# With this many columns, a gap often hides the one covariate that matters, and a third pass is useful and cheap.
_NARROW = range(2, 5)
# A large matrix is filled in chunks of rows and groups of columns, so that time and memory grow in proportion.
_CHUNK_ROWS = 100_000
_MARGIN_ROWS = 2000
_SAMPLED_STRETCHES = 5
_GROUP_CELLS = 1_600_000
_LARGE_CELLS = 2_000_000
_GROUP_COLUMNS = (30, 256)
# The hidden units of this many cells stay in the processor's cache.
_CELLS_AT_ONCE = 512
# The 95% quantile of a standard normal variable, which is the spread of a cell about which nothing is known.
NORMAL_SPREAD = 1.645

# Is given the pass, the column, its hidden rows and their features.
Observer = Callable[[int, int, Rows, Features], None]
Columns = Int[np.ndarray, " column"]


class MatrixPrediction(NamedTuple):
    """The network's output on a whole matrix, in its units. Only the hidden cells' entries mean anything."""

    centre: Grid
    below: Grid
    above: Grid
    persistence: Float[np.ndarray, "column row scale"]
    # The prototype that each cell attended to most.
    prototype: Int[np.ndarray, "column row"]

    @classmethod
    def vague(cls, centre: Grid) -> "MatrixPrediction":
        """A wide distribution around `centre`, for the cells that the network does not get to."""
        below, above = np.full((2, *centre.shape), NORMAL_SPREAD, np.float32)
        persistence = np.full((*centre.shape, len(TIME_SCALES)), 1 / len(TIME_SCALES), np.float16)
        return cls(centre, below, above, persistence, np.zeros(centre.shape, np.uint8))


def column_groups(state: FittedState) -> Iterator[tuple[Columns, FittedState]]:
    """The groups of a matrix that has been fitted: each one's columns, and its part of the state."""
    return ((columns, state.scoped(index)) for index, columns in enumerate(state.get("groups")))


def innovation_precision(group_state: FittedState) -> Float[np.ndarray, "column column"]:
    """The precision matrix of what a group's autoregression cannot predict."""
    return Autoregression(*group_state.scoped(PASSES - 1).get(AUTOREGRESSION)).noise_precision


class _Chunk(NamedTuple):
    """The rows of a group of columns that are filled together."""

    fixed: MatrixInputs
    # Where it lies in the whole matrix.
    columns: Columns
    rows: Rows
    wanted: Bool[np.ndarray, "column row"]
    # The columns that have estimators.
    modelled: Bool[np.ndarray, " column"]
    state: FittedState
    # Whether the estimators are to be fitted on these rows.
    fitting: bool

    def rows_of_early_pass(self, column: int) -> Rows:
        """An early pass fills even the cells that are not wanted, for the next pass to read.

        It takes hidden cells at a stride, and those at a series' ends, beyond which nothing can be interpolated.
        """
        matrix = self.fixed.matrix
        hidden = ~matrix.visible[column] & self.wanted[column].any()
        (longest_stride,) = self.state.get("stride")
        stride = int(np.clip(hidden.sum() // _FEWEST_CELLS_AFTER_STRIDE, 1, longest_stride))
        rows = np.arange(len(hidden))
        at_series_end = (rows == matrix.first) | (rows == matrix.last)
        return np.flatnonzero(hidden & ((np.cumsum(hidden) % stride == 0) | at_series_end))


@dataclass(frozen=True)
class Mixer:
    """The network's weights, with the settings for running it on one table."""

    weights: Weights
    calendar: Cycles
    # Whether to fit columns that have no gap here, for the sake of later files.
    every_column: bool = False
    # Whether the fills are wanted, or only the fitted estimators.
    fills: bool = True
    # Whether the network runs in one pass only, which starts from the autoregression's fill. That is quicker, and a
    # little less accurate.
    single_pass: bool = False
    observer: Observer | None = None
    # Is told how many more cells have been through a pass.
    advance: Callable[[int], Any] = lambda cells: None

    def pass_count(self, columns: int) -> int:
        """How many times the network runs on a matrix with this many columns."""
        return 1 if self.single_pass else PASSES + (columns in _NARROW)

    @threads.one_thread_for_products
    def fill(self, matrix: Matrix, wanted: Bool[np.ndarray, "column row"], state: FittedState) -> MatrixPrediction:
        """Predict the `wanted` cells. If `state` is new, the estimators are fitted on this matrix."""
        rows = len(matrix.ticks)
        fitting = not state.has("groups")
        largest = int(np.clip(_GROUP_CELLS // min(rows, _CHUNK_ROWS), *_GROUP_COLUMNS))
        state.get_or_fit("groups", lambda: tuple(covariates.group_columns(matrix.values, largest)))
        prediction = MatrixPrediction.vague(np.nan_to_num(matrix.values))

        def fill_group(group: tuple[Columns, FittedState]) -> None:
            columns, group_state = group
            group_state.get_or_fit("stride", lambda: (_EARLY_PASS_STRIDE,))
            chunk_of = partial(self._chunk, matrix, wanted, columns, group_state)
            fits_on_sample = fitting and rows > _CHUNK_ROWS
            if fits_on_sample:
                replace(self, fills=False)._fill_chunk(chunk_of(_sampled_rows(rows), fitting=True))
                if not self.fills:
                    return
            for core, with_margins in _chunks(rows):
                found = self._fill_chunk(chunk_of(with_margins, fitting=fitting and not fits_on_sample))
                within = slice(core.start - with_margins[0], core.stop - with_margins[0])
                for whole, part in zip(prediction, found, strict=True):
                    whole[columns, core] = part[:, within]
            if matrix.values.size > _LARGE_CELLS:
                process.release_freed_memory()

        threads.two_at_a_time(fill_group, column_groups(state))
        return prediction

    def _chunk(
        self, whole: Matrix, wanted: np.ndarray, columns: Columns, state: FittedState, rows: Rows, *, fitting: bool
    ) -> _Chunk:
        matrix = whole.take(columns, rows)
        needed = self.every_column | wanted[columns].any(axis=1)
        (modelled,) = state.get_or_fit("learned", lambda: (matrix.visible.any(axis=1) & needed,))
        fixed = MatrixInputs(matrix, self.calendar, state, is_large=whole.values.size > _LARGE_CELLS)
        return _Chunk(fixed, columns, rows, wanted[columns].take(rows, axis=1), modelled, state, fitting)

    def _fill_chunk(self, chunk: _Chunk) -> MatrixPrediction:
        columns = range(len(chunk.columns))
        passes = max(self.pass_count(len(columns)), PASSES)
        prediction = MatrixPrediction.vague(chunk.fixed.first_fill(chunk.state))
        for number in range(passes):
            inputs = PassInputs(chunk.fixed, prediction.centre, chunk.state.scoped(number), is_first=number == 0)
            prediction = MatrixPrediction.vague(inputs.fill.copy())
            if not (self.single_pass and inputs.is_first):
                fill_one = partial(self._fill_column, chunk, inputs, prediction, number, is_last=number == passes - 1)
                threads.for_each(fill_one, columns, threaded=len(chunk.rows) >= threads.FEWEST_ROWS)
                del fill_one
            # Or two passes' inputs would be in memory at once.
            del inputs
        return prediction

    def _fill_column(
        self, chunk: _Chunk, inputs: PassInputs, into: MatrixPrediction, number: int, column: int, *, is_last: bool
    ) -> None:
        """One column in the pass of this `number`. The last pass needs only the wanted cells."""
        rows = np.flatnonzero(chunk.wanted[column] & self.fills) if is_last else chunk.rows_of_early_pass(column)
        if chunk.modelled[column] and (chunk.fitting or len(rows)):
            builder = FeatureBuilder(inputs, column, chunk.state.scoped(number).scoped(column))
            if len(rows):
                features = builder.build(rows)
                self._run_network(features, into, column, rows)
                if not is_last:
                    _interpolate_skipped(into.centre[column], inputs, column, rows)
                if self.observer:
                    self.observer(number, chunk.columns[column], chunk.rows[rows], features)
        self.advance(len(chunk.rows))

    def _run_network(self, features: Features, into: MatrixPrediction, column: int, rows: Rows) -> None:
        for first in range(0, len(rows), _CELLS_AT_ONCE):
            batch = slice(first, first + _CELLS_AT_ONCE)
            output = forward(self.weights, features.adjustments[batch], features.descriptors[batch])
            cells, scale = (column, rows[batch]), features.scale[batch]
            into.centre[cells] = features.reference[batch] + scale * output.shift
            into.below[cells], into.above[cells] = scale * output.below, scale * output.above
            into.persistence[cells], into.prototype[cells] = output.persistence, output.attention.argmax(axis=1)


def _interpolate_skipped(centre: Column, inputs: PassInputs, column: int, predicted: Rows) -> None:
    """The cells that the network skipped follow the autoregression, corrected as their neighbours were."""
    known = inputs.fixed.matrix.visible[column].copy()
    known[predicted] = True
    skipped = np.flatnonzero(~known)
    guide = inputs.by_autoregression[column]
    centre[skipped] = guide[skipped] + np.interp(skipped, np.flatnonzero(known), (centre - guide)[known])


def _chunks(rows: int) -> Iterator[tuple[slice, Rows]]:
    """Each chunk's own rows, and those with a margin of context."""
    edges = np.linspace(0, rows, -(-rows // _CHUNK_ROWS) + 1).astype(int)
    for start, stop in zip(edges[:-1], edges[1:], strict=True):
        yield slice(start, stop), np.arange(max(start - _MARGIN_ROWS, 0), min(stop + _MARGIN_ROWS, rows))


def _sampled_rows(rows: int) -> Rows:
    length = _CHUNK_ROWS // _SAMPLED_STRETCHES
    return (np.linspace(0, rows - length, _SAMPLED_STRETCHES).astype(int)[:, None] + np.arange(length)).ravel()
