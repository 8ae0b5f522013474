"""The slow method: the mixer, fine-tuned on the table, with `fast` trained there and blended in."""

import logging
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import LayoutChoice
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.methods.interface import Purpose, Scorer
from procti_jax.filler.methods.mixer import training
from procti_jax.filler.methods.mixer.examples import ExampleCollector, Examples
from procti_jax.filler.methods.mixer.method import MixerMethod
from procti_jax.filler.methods.mixer.passes import Mixer
from procti_jax.filler.methods.mixer.prediction import MixerPrediction
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.methods.recipes import training as window_training
from procti_jax.filler.methods.recipes.covariates import with_covariates
from procti_jax.filler.methods.recipes.method import load_network
from procti_jax.filler.methods.recipes.stitching import stitch
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.validate.validation import METHOD, HeldOutCells, Validation
from procti_jax.inference.checkpoints import Checkpoint
from procti_jax.inference.trained import Model
from procti_jax.methods import DEFAULT_METHOD

_log = logging.getLogger(__name__)
# On wider tables `fast` is slow, and adds nothing to the mixer.
_MOST_FEATURES = 64

_TUNING_CELLS = 1_500_000
_MOST_TUNING_FOLDS = 12
_PAIRS_PER_FOLD = 20_000
# With fewer pairs, tuning would do harm. About one cell in forty yields a pair.
_FEWEST_TUNING_PAIRS = 4000
_CELLS_PER_PAIR = 40
_PAIRS_PER_STEP = 150
_MOST_TUNING_STEPS = 500
_TUNING_BATCH = 512
_TUNING_RATE = 4e-4
# The share of the pretrained mixer's error that the tuned one must stay under, to take its place.
_TUNING_MUST_REACH = 0.997
_TINY = 1e-300


@dataclass(frozen=True)
class ThoroughMethod:
    """A `Method`. Calibration decides how far each column's fill moves from the mixer's to that of `fast`."""

    falls_back_to_linear: ClassVar[bool] = True

    mixer: MixerMethod
    # None if the table is too wide for it.
    fast: Model | None
    name: str = DEFAULT_METHOD

    @property
    def layout(self) -> LayoutChoice:
        return self.mixer.layout

    @classmethod
    def fit(cls, validation: Validation, options: FitOptions, state: FittedState) -> tuple["ThoroughMethod", Scorer]:
        """Both models learn without the cells of one fold, and are scored on those."""
        layout, *others = validation.layouts()
        mixer = (
            MixerMethod.fit(validation, options, state)[0]
            if others
            else MixerMethod.pretrained(validation.panel, layout)
        )
        (fold,) = validation.folds(mixer.layout, count=1)
        shown = fold.encoded(FittedState.empty()).panel
        tuned = fine_tune(mixer, shown, options)
        fast = None
        if len(validation.domains) <= _MOST_FEATURES:
            config = window_training.blended_config(shown.series, options)
            fast = window_training.train(config, with_covariates(shown, state))
        else:
            _log.info("With more than %d columns, only the mixer is tuned.", _MOST_FEATURES)

        alternatives = _fills_of(fast, shown, state)
        held_out = mixer.validate([fold], alternatives)
        if tuned is not None:
            of_tuned = tuned.validate([fold], alternatives)
            deviation = np.nanstd(fold.shown.values, axis=0) + _TINY
            if _total_error(of_tuned, deviation) < _TUNING_MUST_REACH * _total_error(held_out, deviation):
                return cls(tuned, fast), lambda: of_tuned
        return cls(mixer, fast), lambda: held_out

    def predict(self, panel: Panel, state: FittedState, options: FitOptions, purpose: Purpose) -> MixerPrediction:
        """The mixer's prediction, with the fill of `fast` as its alternative."""
        return self.mixer.predict(panel, state, options, purpose, _fills_of(self.fast, panel, state))

    def needs_dates(self, state: FittedState, calendar: Cycles) -> bool:
        return self.mixer.needs_dates(state, calendar)

    def save(self) -> Checkpoint:
        arrays, notes = self.fast.to_checkpoint() if self.fast else ({}, {})
        mixer = self.mixer.save()
        return Checkpoint(arrays | mixer.arrays, notes | mixer.notes)

    @classmethod
    def load(cls, checkpoint: Checkpoint, layout: LayoutChoice) -> "ThoroughMethod":
        return cls(MixerMethod.load(checkpoint, layout), load_network(checkpoint))


def fine_tune(mixer: MixerMethod, panel: Panel, options: FitOptions) -> MixerMethod | None:
    """The mixer, trained further on gaps cut into this panel; None if the panel is too small for that."""
    count = int(np.clip(_TUNING_CELLS / panel.values.size, 1, _MOST_TUNING_FOLDS))
    if count * panel.values.size < _CELLS_PER_PAIR * _FEWEST_TUNING_PAIRS:
        return None
    generator = np.random.default_rng(options.seed)
    continuous = [Domain.of(np.zeros(0))] * panel.values.shape[1]
    collected = []
    for fold in Validation(panel, continuous, options.seed + 1).folds(mixer.layout, count):
        state = FittedState.empty()
        layout = mixer.layout.fit(fold.shown, state)
        collector = ExampleCollector(layout.matrix, layout.scale(fold.whole.values))
        wanted = layout.to_matrix(fold.scored, False)
        Mixer(mixer.weights, panel.cycles, observer=collector).fill(layout.matrix, wanted, state)
        collected.append(collector.examples(generator, _PAIRS_PER_FOLD))
    examples = Examples.joined(collected)
    if examples is None or len(examples.distance) < _FEWEST_TUNING_PAIRS:
        return None
    steps = min(len(examples.distance) // _PAIRS_PER_STEP, options.steps or _MOST_TUNING_STEPS)
    tuned = training.train(
        mixer.weights, examples, steps, _TUNING_RATE, options.seed, pairs=_TUNING_BATCH, weight_decay=0
    )
    return replace(mixer, weights=tuned)


def _fills_of(fast: Model | None, panel: Panel, state: FittedState) -> list[Cells]:
    if fast is None:
        return []
    prediction, _ = stitch(fast, fast.scaler.scale(with_covariates(panel, state)), draws=0, seed=0)
    return [fast.scaler.unscale(np.asarray(prediction.centre))]


def _total_error(held_out: HeldOutCells, deviation: np.ndarray) -> float:
    return (np.abs(held_out.fills[:, METHOD] - held_out.truth) / deviation[held_out.feature]).sum()
