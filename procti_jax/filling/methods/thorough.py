"""The slow method: the mixer, fine-tuned on the table, with `fast` trained there and blended in."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from procti_jax.data.cycles import Cycles
from procti_jax.data.fitted_state import Arrays, FittedState
from procti_jax.data.layouts import LayoutChoice, StackedLayout
from procti_jax.data.panel import Cells, Panel
from procti_jax.data.series import Series
from procti_jax.filling.methods import window_training
from procti_jax.filling.methods.interface import FitOptions
from procti_jax.filling.methods.mixer import MixerMethod
from procti_jax.filling.methods.windows import load_network
from procti_jax.filling.validation import METHOD, HeldOutCells, Validation
from procti_jax.inference.checkpoints import Checkpoint
from procti_jax.inference.stitching import stitch
from procti_jax.inference.trained import Model
from procti_jax.mixer import training, unmeasured, weights
from procti_jax.mixer.estimators import seasonal
from procti_jax.mixer.examples import ExampleCollector, Examples
from procti_jax.mixer.passes import Mixer
from procti_jax.mixer.prediction import MixerPrediction
from procti_jax.tables.columns.domains import Domain

_log = logging.getLogger(__name__)
# On wider tables `fast` is slow, and adds nothing to the mixer.
_MOST_FEATURES = 64
# A cycle gives a covariate if it is longer than a window, and if the longest series repeats it this often.
_REPEATS_NEEDED = 2.5
_PROFILE_BANDWIDTH = 4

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

    mixer: MixerMethod
    # None if the table is too wide for it.
    fast: Model | None

    @property
    def layout(self) -> LayoutChoice:
        return self.mixer.layout

    @classmethod
    def fit(
        cls, validation: Validation, options: FitOptions, state: FittedState
    ) -> tuple["ThoroughMethod", HeldOutCells]:
        """Both models learn without the cells of one fold, and are scored on those."""
        layout, *others = validation.layouts()
        mixer = MixerMethod.fit(validation, options, state)[0] if others else MixerMethod(weights.pretrained(), layout)
        (fold,) = validation.folds(mixer.layout, count=1)
        shown = fold.encoded(FittedState.empty()).panel
        tuned = fine_tune(mixer, shown, options)
        fast = None
        if len(validation.domains) <= _MOST_FEATURES:
            config = window_training.fast_config(shown.series, options.seed, options.steps)
            fast = window_training.train(config, with_covariates(shown, state))
        else:
            _log.info("With more than %d columns, only the mixer is tuned.", _MOST_FEATURES)

        alternatives = _fills_of(fast, shown, state)
        held_out = mixer.validate([fold], alternatives)
        if tuned is not None:
            of_tuned = tuned.validate([fold], alternatives)
            deviation = np.nanstd(fold.shown.values, axis=0) + _TINY
            if _total_error(of_tuned, deviation) < _TUNING_MUST_REACH * _total_error(held_out, deviation):
                return cls(tuned, fast), of_tuned
        return cls(mixer, fast), held_out

    def predict(self, panel: Panel, state: FittedState, seed: int, *, for_later: bool) -> MixerPrediction:
        return self.mixer.predict(
            panel, state, seed, for_later=for_later, alternatives=_fills_of(self.fast, panel, state)
        )

    def needs_dates(self, state: FittedState, calendar: Cycles) -> bool:
        return self.mixer.needs_dates(state, calendar)

    def save(self) -> Checkpoint:
        arrays, notes = self.fast.to_checkpoint() if self.fast else ({}, {})
        return Checkpoint(arrays | self.mixer.save().arrays, notes)

    @classmethod
    def load(cls, checkpoint: Checkpoint, layout: LayoutChoice) -> "ThoroughMethod":
        return cls(MixerMethod.load(checkpoint, layout), load_network(checkpoint))


def with_covariates(panel: Panel, state: FittedState) -> Series:
    """With inputs from beyond any window, which so tell nothing of its hidden cells: other weeks and other series."""
    state = state.scoped("guides")
    matrix = StackedLayout.fit(panel, (), state).matrix

    def choose() -> Arrays:
        longest = panel.lengths.max() / _REPEATS_NEEDED
        lengths = [length for length in panel.cycles if window_training.LONGEST_WINDOW <= length <= longest]
        return (np.array([lengths[0] if lengths else 0, panel.timed and len(panel.names) > 1]),)

    cycle, has_other_series = state.get_or_fit("kinds", choose)[0]
    covariates = [panel.cycles.harmonics(panel.ticks).T]
    if cycle:
        profile = seasonal.profile(matrix, matrix.interpolate(matrix.values), cycle, _PROFILE_BANDWIDTH, state)
        covariates.append(profile.values.T)
    if has_other_series:
        covariates.append(np.nan_to_num(unmeasured.mean_of_others(panel, matrix.values.T)))
    return Series(panel.values, panel.lengths, covariates=np.concatenate(covariates, axis=1, dtype=np.float32))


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
