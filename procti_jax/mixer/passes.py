"""Filling a matrix in passes: build the features, run the network, and start again from the better fill."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl
from jaxtyping import Bool, Float, Int

from procti_jax.data.cycles import Cycles
from procti_jax.data.fitted_state import FittedState
from procti_jax.data.matrix import Grid, Matrix, Rows
from procti_jax.mixer.estimators import covariates
from procti_jax.mixer.estimators.multivariate import Autoregression
from procti_jax.mixer.features import FeatureBuilder, Features
from procti_jax.mixer.forward import TIME_SCALES, Weights, forward
from procti_jax.mixer.inputs import AUTOREGRESSION, MatrixInputs, PassInputs
from procti_jax.runtime.process import cores

PASSES = 2
# With this many columns, a gap often hides the one covariate that matters, and a third pass is useful and cheap.
_NARROW = range(2, 5)
# A large matrix is filled in chunks of rows and groups of columns, so that time and memory grow in proportion.
_CHUNK_ROWS = 100_000
_MARGIN_ROWS = 2000
_SAMPLED_STRETCHES = 5
_GROUP_CELLS = 3_000_000
_GROUP_COLUMNS = (30, 256)
# On fewer rows the threads would only wait for each other.
_THREADED_ROWS = 4000
_MOST_THREADS = 8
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


def pass_count(columns: int) -> int:
    """How many passes a matrix with this many columns gets."""
    return PASSES + (columns in _NARROW)


def column_groups(state: FittedState) -> Iterator[tuple[Columns, FittedState]]:
    """The groups of a matrix that has been fitted: each one's columns, and its part of the state."""
    return ((columns, state.scoped(index)) for index, columns in enumerate(state.get("groups")))


def innovation_precision(group_state: FittedState) -> Float[np.ndarray, "column column"]:
    """The precision matrix of what a group's autoregression cannot predict."""
    return Autoregression(*group_state.scoped(PASSES - 1).get(AUTOREGRESSION)).noise_precision


_libraries = cache(threadpoolctl.ThreadpoolController)


@contextlib.contextmanager
def _one_thread_for_products() -> Iterator[None]:
    """A column's products are too small to share out, so each core takes columns of its own instead."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


@dataclass(frozen=True)
class Mixer:
    """The network's weights, with the settings for running it on one table."""

    weights: Weights
    calendar: Cycles
    # Whether to fit columns that have no gap here, for the sake of later files.
    every_column: bool = False
    observer: Observer | None = None
    # Is told how many more cells have been through a pass.
    advance: Callable[[int], Any] = field(default=lambda cells: None)

    def fill(self, matrix: Matrix, wanted: Bool[np.ndarray, "column row"], state: FittedState) -> MatrixPrediction:
        """Predict the columns that have `wanted` cells. If `state` is new, the estimators are fitted on this matrix."""
        rows = len(matrix.ticks)
        fitting = not state.has("groups")
        largest = int(np.clip(_GROUP_CELLS // min(rows, _CHUNK_ROWS), *_GROUP_COLUMNS))
        state.get_or_fit("groups", lambda: tuple(covariates.group_columns(matrix.values, largest)))
        prediction = MatrixPrediction.vague(np.nan_to_num(matrix.values))
        for columns, group_state in column_groups(state):
            fill_rows = partial(self._fill_chunk, matrix, wanted, columns, group_state)
            if fitting and rows > _CHUNK_ROWS:
                fill_rows(_sampled_rows(rows), fitting=True)
            for core, with_margins in _chunks(rows):
                found = fill_rows(with_margins, fitting=fitting and rows <= _CHUNK_ROWS)
                within = slice(core.start - with_margins[0], core.stop - with_margins[0])
                for whole, part in zip(prediction, found, strict=True):
                    whole[columns, core] = part[:, within]
        return prediction

    @_one_thread_for_products()
    def _fill_chunk(
        self, whole: Matrix, wanted: np.ndarray, columns: Columns, state: FittedState, rows: Rows, *, fitting: bool
    ) -> MatrixPrediction:
        matrix = whole.take(columns, rows)
        wanted_here = wanted[columns].take(rows, axis=1).any(axis=1)
        needed = self.every_column | wanted[columns].any(axis=1)
        (modelled,) = state.get_or_fit("learned", lambda: (matrix.visible.any(axis=1) & needed,))

        def run_column(number: int, inputs: PassInputs, into: MatrixPrediction, column: int) -> None:
            if modelled[column] and (fitting or wanted_here[column]):
                builder = FeatureBuilder.fit(inputs, column, state.scoped(number).scoped(column))
                if wanted_here[column]:
                    hidden = np.flatnonzero(~matrix.visible[column])
                    features = builder.build(hidden)
                    self._run_network(features, into, column, hidden)
                    if self.observer:
                        self.observer(number, columns[column], rows[hidden], features)
            self.advance(len(rows))

        fixed = MatrixInputs.fit(matrix, self.calendar, state)
        prediction = MatrixPrediction.vague(fixed.first_fill(state))
        for number in range(pass_count(len(columns))):
            inputs = PassInputs.fit(fixed, prediction.centre, state.scoped(number), is_first=number == 0)
            prediction = MatrixPrediction.vague(inputs.fill.copy())
            with _mapper(threaded=len(rows) >= _THREADED_ROWS and len(columns) > 1) as for_each:
                list(for_each(partial(run_column, number, inputs, prediction), range(len(columns))))
        return prediction

    def _run_network(self, features: Features, into: MatrixPrediction, column: int, rows: Rows) -> None:
        for first in range(0, len(rows), _CELLS_AT_ONCE):
            batch = slice(first, first + _CELLS_AT_ONCE)
            output = forward(self.weights, features.adjustments[batch], features.descriptors[batch])
            cells = column, rows[batch]
            scale = features.scale[batch]
            into.centre[cells] = features.reference[batch] + scale * output.shift
            into.below[cells] = scale * output.below
            into.above[cells] = scale * output.above
            into.persistence[cells] = output.persistence
            into.prototype[cells] = output.attention.argmax(axis=1)


def _chunks(rows: int) -> Iterator[tuple[slice, Rows]]:
    """Each chunk's own rows, and those with a margin of context."""
    edges = np.linspace(0, rows, -(-rows // _CHUNK_ROWS) + 1).astype(int)
    for start, stop in zip(edges[:-1], edges[1:], strict=True):
        yield slice(start, stop), np.arange(max(start - _MARGIN_ROWS, 0), min(stop + _MARGIN_ROWS, rows))


def _sampled_rows(rows: int) -> Rows:
    length = _CHUNK_ROWS // _SAMPLED_STRETCHES
    return (np.linspace(0, rows - length, _SAMPLED_STRETCHES).astype(int)[:, None] + np.arange(length)).ravel()


@contextlib.contextmanager
def _mapper(*, threaded: bool) -> Iterator[Callable[..., Iterator[Any]]]:
    if not threaded or cores() == 1:
        yield map
        return
    with ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
        yield pool.map
