"""The pretrained mixer as a method."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import ClassVar

import numpy as np

from procti_jax.data.scaling import Scaler
from procti_jax.filler.core import threads
from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import LayoutChoice, plausible_layouts
from procti_jax.filler.core.panel import CellMask, Cells, Panel
from procti_jax.filler.methods.interface import Purpose, Scorer
from procti_jax.filler.methods.mixer import blocks, short_series, weights
from procti_jax.filler.methods.mixer.forward import Weights
from procti_jax.filler.methods.mixer.passes import Mixer
from procti_jax.filler.methods.mixer.prediction import MixerPrediction
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.validate.validation import LINEAR, METHOD, Fold, HeldOutCells, Validation
from procti_jax.inference.checkpoints import Checkpoint
from procti_jax.methods import DEFAULT_METHOD
from procti_jax.runtime.progress import Progress

# The less likely layout must have at most this share of the other's error, since the two hide different cells.
_CLEARLY_BETTER = 0.9
_TINY = 1e-9


@dataclass(frozen=True)
class MixerMethod:
    """A `Method`. Its network is not trained on the table, but its base estimators are fitted there."""

    falls_back_to_linear: ClassVar[bool] = True

    weights: Weights
    layout: LayoutChoice
    # Whether the table has many short series, whose usual shapes give a second estimate.
    reads_shapes: bool = False
    name: str = DEFAULT_METHOD

    @classmethod
    def fit(cls, validation: Validation, options: FitOptions, state: FittedState) -> tuple["MixerMethod", Scorer]:
        """Choose the layout. The estimators are fitted on every observed cell by the first `predict`."""
        mixers = []
        for layout in plausible_layouts(validation.panel):
            mixer = cls(weights.pretrained(), layout, not layout.wide and short_series.suits(validation.panel))
            mixers.append((mixer, cache(partial(mixer._validate_cheaply, validation))))
        if len(mixers) == 1:
            return mixers[0]
        deviation = Scaler.fit(validation.panel.series).deviation
        likelier, other = (_over_linear(scorer(), deviation) for _, scorer in mixers)
        return mixers[bool(other < _CLEARLY_BETTER * likelier)]

    def _validate_cheaply(self, validation: Validation) -> HeldOutCells:
        """A single pass errs only a little more than the real fill, and its spreads calibrate alike."""
        return self.validate(validation.folds(self.layout), single_pass=True)

    def validate(
        self, folds: Sequence[Fold], alternatives: Sequence[Cells] = (), *, single_pass: bool = False
    ) -> HeldOutCells:
        """Fit everything anew on the cells that each fold shows. `alternatives` are other models' fills of those."""
        plain = Mixer(self.weights, folds[0].whole.cycles, single_pass=single_pass)
        with self._with_progress(plain, "Checking", [fold.whole for fold in folds]) as mixer:

            def predict(panel: Panel, state: FittedState, wanted: CellMask) -> MixerPrediction:
                block = blocks.fill_block(mixer, panel, self.layout, state, wanted)
                others = self._with_shapes(panel, state, alternatives)
                return MixerPrediction(panel, self.layout.stations, [block], others)

            threaded = len(folds) > 1 and folds[0].hidden.size >= threads.FEWEST_CELLS
            results = [threads.in_background(partial(fold.evaluate, predict), threaded=threaded) for fold in folds]
            return HeldOutCells.joined([wait() for wait in results])

    def predict(self, panel: Panel, state: FittedState, options: FitOptions, purpose: Purpose) -> MixerPrediction:
        plain = Mixer(self.weights, panel.cycles, every_column=purpose.for_later, fills=purpose.fills)
        with self._with_progress(plain, "Filling" if purpose.fills else "Fitting", [panel]) as mixer:
            filled = blocks.fill_blocks(mixer, panel, self.layout, FittedState.empty() if purpose.relearn else state)
        alternatives = self._with_shapes(panel, state, self.trained_fills(panel, state))
        return MixerPrediction(panel, self.layout.stations, filled, alternatives)

    def trained_fills(self, panel: Panel, state: FittedState) -> list[Cells]:
        """Further fills to blend with the mixer's, from models that were trained on the table."""
        return []

    def _with_shapes(self, panel: Panel, state: FittedState, alternatives: Sequence[Cells]) -> Sequence[Cells]:
        """Calibration blends in one alternative, so two are averaged."""
        if not self.reads_shapes:
            return alternatives
        return [np.mean([short_series.fill(panel, state.scoped("shapes")), *alternatives], axis=0)]

    def needs_dates(self, state: FittedState, calendar: Cycles) -> bool:
        """A table of a few rows, or of years, teaches no cycle."""
        used = (parts[0] for name, parts in state.arrays.items() if name.endswith("/cycles"))
        return any(length and length in calendar for cycles in used for length in cycles.tolist())

    def save(self) -> Checkpoint:
        """A saved model holds its own weights, so that later ones do not change its fills."""
        return Checkpoint({"mixer": self.weights}, {"shapes": self.reads_shapes})

    @classmethod
    def load(cls, checkpoint: Checkpoint, layout: LayoutChoice) -> "MixerMethod":
        return cls(checkpoint.arrays["mixer"], layout, checkpoint.notes["shapes"])

    @contextlib.contextmanager
    def _with_progress(self, mixer: Mixer, task: str, panels: Sequence[Panel]) -> Iterator[Mixer]:
        """The mixer, showing its progress through these panels."""

        def cells_passed(panel: Panel) -> int:
            columns = panel.values.shape[1] * (len(panel.names) if self.layout.wide else 1)
            return mixer.pass_count(columns) * panel.values.size

        with Progress(task, sum(map(cells_passed, panels)), "cell") as progress:
            yield replace(mixer, advance=progress.advance)


def _over_linear(held_out: HeldOutCells, deviation: np.ndarray) -> float:
    errors = np.abs(held_out.fills - held_out.truth[:, None]) / deviation[held_out.feature, None]
    return errors[:, METHOD].sum() / (errors[:, LINEAR].sum() + _TINY)
