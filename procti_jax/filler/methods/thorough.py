"""The slow method: the mixer, with `fast` trained on the table and blended in."""

import logging
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import LayoutChoice
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.methods.interface import Purpose, Scorer
from procti_jax.filler.methods.mixer.method import MixerMethod
from procti_jax.filler.methods.mixer.prediction import MixerPrediction
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.methods.recipes import training as window_training
from procti_jax.filler.methods.recipes.covariates import with_covariates
from procti_jax.filler.methods.recipes.method import load_network
from procti_jax.filler.methods.recipes.stitching import stitch
from procti_jax.filler.validate.validation import Validation
from procti_jax.inference.checkpoints import Checkpoint
from procti_jax.inference.trained import Model
from procti_jax.methods import DEFAULT_METHOD

_log = logging.getLogger(__name__)
# On wider tables `fast` is slow, and adds nothing to the mixer.
_MOST_FEATURES = 64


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
        fast = None
        if len(validation.domains) <= _MOST_FEATURES:
            config = window_training.blended_config(shown.series, options)
            fast = window_training.train(config, with_covariates(shown, state))
        else:
            _log.info("With more than %d columns, the mixer fills alone.", _MOST_FEATURES)

        held_out = mixer.validate([fold], _fills_of(fast, shown, state))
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


def _fills_of(fast: Model | None, panel: Panel, state: FittedState) -> list[Cells]:
    if fast is None:
        return []
    prediction, _ = stitch(fast, fast.scaler.scale(with_covariates(panel, state)), draws=0, seed=0)
    return [fast.scaler.unscale(np.asarray(prediction.centre))]
