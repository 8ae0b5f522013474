"""Validation on hidden cells: hide some known cells, let a method fill them, and record how it did."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from procti_jax.data.gaps import last_and_linear
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import Layout, LayoutChoice, PerCell
from procti_jax.filler.core.panel import CellMask, Panel
from procti_jax.filler.core.predictions import GapPrediction
from procti_jax.filler.prepare import special_days
from procti_jax.filler.prepare.kinds.encoding import Bands, Encoding, bands_of
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.validate.hiding import cells_to_hide

# The places of the fills in `HeldOutCells`. A method may offer one alternative.
METHOD, LINEAR, ALTERNATIVE = range(3)
# In spreads.
OFFSETS = np.array([-6, -3, -1.5, -1, -0.6, -0.3, -0.15, 0, 0.15, 0.3, 0.45, 0.6, 0.8, 1, 1.4, 2, 3, 5, 10])

# A larger table is validated on a part of it.
_MOST_ROWS = 60_000
_MOST_COLUMNS = 64
# Cheap validation stops at this many cells over all its folds, but takes two years of hours unless that makes too many.
_CELL_BUDGET = 110_000
_USUAL_ROWS = 18_000
_MOST_CELLS = 2_000_000
_FEWEST_ROWS = 2000
# A small table gets several folds, while all of them together stay within this many columns.
_MOST_FOLDS = 4
_COLUMNS_OF_ALL_FOLDS = 32
_SPARSE_STRETCHES = 6
_HIDING_STREAM = 103


# Predicts at least the wanted cells of a panel, fitting whatever the state lacks.
Predict = Callable[[Panel, FittedState, CellMask], GapPrediction]


class HeldOutCells(NamedTuple):
    """One entry for each cell that was hidden and scored."""

    feature: Int[np.ndarray, " cell"]
    # The kind of its gap, and the gap's length in rows.
    kind: Int[np.ndarray, " cell"]
    length: Int[np.ndarray, " cell"]
    # Gaps that begin together share a number, since their errors go together.
    event: Int[np.ndarray, " cell"]
    # In the table's own units: the truth, the last value before the gap, and the fills.
    truth: PerCell
    last: PerCell
    fills: Float[np.ndarray, "cell fill"]
    # In the method's standard units, for a continuous column: from each fill to the truth, and the method's spreads.
    errors: Float[np.ndarray, "cell fill"]
    below: PerCell
    above: PerCell
    # In the table's own units, the values that lie at `OFFSETS` from the method's fill. NaN for an encoded column.
    curve: Float[np.ndarray, "cell offset"]

    @classmethod
    def joined(cls, parts: Sequence["HeldOutCells"]) -> "HeldOutCells":
        """The cells of several folds in one."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, cells: np.ndarray) -> "HeldOutCells":
        return HeldOutCells(*(part[cells] for part in self))


class Fold(NamedTuple):
    """A panel, and the cells of it that a method must not see."""

    whole: Panel
    domains: Sequence[Domain]
    stations: tuple[str, ...]
    hidden: CellMask
    # Those of the hidden cells that are filled and scored: all, unless the table is very wide.
    scored: CellMask
    number: int

    def encoded(self, state: FittedState) -> Encoding:
        """The shown cells, as a method reads them."""
        return Encoding.fit(self.whole.without(self.hidden), self.domains, self.stations, state)

    def evaluate(self, predict: Predict) -> HeldOutCells:
        """Score a method. It starts from an empty state, so even its units are fitted on the shown cells alone."""
        state = FittedState.empty()
        encoding = self.encoded(state)
        missing = np.isnan(encoding.panel.values)
        scored = self.scored[:, encoding.owners]
        # A counter's or a code's cell is decoded from the whole of its gap.
        wanted = missing & (scored | (~encoding.is_plain & scored.any(axis=0)))
        effects = special_days.effects_of(encoding.source, self.stations, state, fitting=True)
        prediction = special_days.predict(lambda panel: predict(panel, state, wanted), encoding, effects)
        # A feature is scored once, although an angle has two inputs.
        scored[:, len(self.domains) :] = False
        chosen = scored[missing]

        last, linear = last_and_linear(encoding.source.values, self.whole.lengths, self.whole.positions)
        linear = linear[:, encoding.owners][missing]
        truth = self.whole.values[:, encoding.owners][missing]
        centre = prediction.unscale(prediction.centre)
        fills = [centre, np.where(np.isnan(linear), centre, linear), *prediction.alternatives]
        standard_truth = prediction.scale(truth)
        reaches = (float(offset) * (prediction.above if offset > 0 else prediction.below) for offset in OFFSETS)
        held_out = HeldOutCells(
            feature=np.nonzero(self.scored)[1],
            kind=prediction.gaps.kind[chosen],
            length=prediction.gaps.length[chosen],
            event=prediction.gaps.start[chosen] + self.number * len(self.hidden),
            truth=truth[chosen],
            last=last[self.scored],
            fills=np.stack([fill[chosen] for fill in fills], axis=1),
            errors=np.stack([(standard_truth - prediction.scale(fill))[chosen] for fill in fills], axis=1),
            below=prediction.below[chosen],
            above=prediction.above[chosen],
            curve=np.stack([prediction.unscale(prediction.centre + reach)[chosen] for reach in reaches], axis=1),
        )
        if encoding.encoders:
            bands = bands_of(prediction, missing)
            for feature in encoding.encoders:
                self._decode(held_out, encoding, bands, feature)
        # A column that cannot be filled must not spoil the calibration of the others.
        return held_out.take(np.isfinite(held_out.errors.sum(axis=1) + held_out.below + held_out.above))

    def _decode(self, held_out: HeldOutCells, encoding: Encoding, bands: Bands, feature: int) -> None:
        """A counter, an angle or a code is scored as itself, in its own units, and with no alternative fill."""
        band, linear = encoding.decode(bands, feature)
        rows, cells = self.scored[:, feature], held_out.feature == feature
        fills = np.repeat(band.centre[rows, None], held_out.fills.shape[1], axis=1)
        fills[:, LINEAR] = np.where(np.isnan(linear), band.centre, linear)[rows]
        truth = held_out.truth[cells, None]
        held_out.fills[cells] = self.domains[feature].beside(fills, truth)
        held_out.errors[cells] = truth - held_out.fills[cells]
        held_out.below[cells], held_out.above[cells], held_out.curve[cells] = band.below[rows], band.above[rows], np.nan


class Validation(NamedTuple):
    """A panel that a method is to be fitted on, from which it can ask for folds."""

    panel: Panel
    domains: Sequence[Domain]
    seed: int

    def folds(self, choice: LayoutChoice, count: int = 0) -> list[Fold]:
        """Folds whose gaps look like the panel's own in this layout. A `count` of 0 asks for as many as are cheap."""
        panel = self.panel
        width = panel.values.shape[1] * (len(panel.names) if choice.wide else 1)
        cheap_rows = max(_CELL_BUDGET // width, min(_USUAL_ROWS, _MOST_CELLS // width), _FEWEST_ROWS)
        most_rows = _MOST_ROWS if count else min(cheap_rows, _MOST_ROWS)
        if not choice.wide:
            panel = panel.excerpt(most_rows)
        elif panel.span > most_rows:
            panel = panel.densest_stretch(most_rows)
        generator = np.random.default_rng([self.seed, _HIDING_STREAM])
        layout = choice.fit(panel, FittedState.empty())
        columns, rows = layout.in_panel.shape
        affordable = min(_COLUMNS_OF_ALL_FOLDS / columns, _CELL_BUDGET / (columns * rows))
        count = count or int(np.clip(affordable, 1, _MOST_FOLDS))
        by_lot = np.argsort(np.lexsort((generator.permutation(columns), layout.features >= panel.targets)))
        scored_columns = by_lot[:, None] < _MOST_COLUMNS
        folds = []
        for number in range(count):
            hidden = _hidden_cells(panel, layout, generator)
            masks = layout.to_panel(hidden, False), layout.to_panel(hidden & scored_columns, False)
            folds.append(Fold(panel, self.domains, choice.stations, *masks, number))
        return folds

    def sparse_fold(self, most_rows: int) -> Fold:
        """One fold of the whole panel, for a method that trains on it. About `most_rows` rows have hidden cells."""
        choice = LayoutChoice(self.panel.names, wide=False)
        layout = choice.fit(self.panel, FittedState.empty())
        hidden = layout.to_panel(_hidden_cells(self.panel, layout, np.random.default_rng([self.seed, _HIDING_STREAM])))
        rows = len(hidden)
        in_stretch = np.arange(rows) % (rows / _SPARSE_STRETCHES) < most_rows / _SPARSE_STRETCHES
        hidden = hidden & in_stretch[:, None]
        return Fold(self.panel, self.domains, choice.stations, hidden, hidden, 0)


def _hidden_cells(panel: Panel, layout: Layout, generator: np.random.Generator) -> Bool[np.ndarray, "column row"]:
    """Helpers are never hidden. The slots between rows at uneven times are no gaps to imitate."""
    if panel.positions is None:
        hidden = cells_to_hide(layout, generator)
    else:
        compact, own_rows = panel.without_empty_slots()
        stacked = LayoutChoice(compact.names, wide=False).fit(compact, FittedState.empty())
        cells = np.zeros(panel.values.shape, bool)
        cells[own_rows] = stacked.to_panel(cells_to_hide(stacked, generator))
        hidden = layout.to_matrix(cells, False)
    return hidden & (layout.features < panel.targets)[:, None]
