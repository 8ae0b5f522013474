"""The slow method: the mixer, with `fast` trained on the table and blended in."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import LayoutChoice
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.methods.interface import Scorer
from procti_jax.filler.methods.mixer.method import MixerMethod
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.methods.recipes import training as window_training
from procti_jax.filler.methods.recipes.covariates import with_covariates
from procti_jax.filler.methods.recipes.method import load_network
from procti_jax.filler.methods.recipes.stitching import stitch
from procti_jax.filler.validate.validation import Validation
from procti_jax.inference.checkpoints import Checkpoint
from procti_jax.inference.trained import Model

_log = logging.getLogger(__name__)
# On wider tables `fast` is slow, and adds nothing to the mixer.
_MOST_FEATURES = 64


@dataclass(frozen=True)
class ThoroughMethod(MixerMethod):
    """Calibration decides how far each column's fill moves from the mixer's to that of `fast`."""

    # None if the table is too wide for it.
    fast: Model | None = None

    @classmethod
    def fit(cls, validation: Validation, options: FitOptions, state: FittedState) -> tuple["ThoroughMethod", Scorer]:
        """Both models learn without the cells of one fold, and are scored on those."""
        method = cls(**vars(MixerMethod.fit(validation, options, state)[0]))
        (fold,) = validation.folds(method.layout, count=1)
        shown = fold.encoded(FittedState.empty()).panel
        if len(validation.domains) <= _MOST_FEATURES:
            config = window_training.blended_config(shown.series, options)
            method = replace(method, fast=window_training.train(config, with_covariates(shown, state)))
        else:
            _log.info("With more than %d columns, the mixer fills alone.", _MOST_FEATURES)
        held_out = method.validate([fold], method.trained_fills(shown, state))
        return method, lambda: held_out

    def trained_fills(self, panel: Panel, state: FittedState) -> list[Cells]:
        if self.fast is None:
            return []
        prediction, _ = stitch(self.fast, self.fast.scaler.scale(with_covariates(panel, state)), draws=0, seed=0)
        return [self.fast.scaler.unscale(np.asarray(prediction.centre))]

    def save(self) -> Checkpoint:
        (arrays, notes), mixer = self.fast.to_checkpoint() if self.fast else ({}, {}), super().save()
        return Checkpoint(arrays | mixer.arrays, notes | mixer.notes)

    @classmethod
    def load(cls, checkpoint: Checkpoint, layout: LayoutChoice) -> "ThoroughMethod":
        return cls(**vars(MixerMethod.load(checkpoint, layout)), fast=load_network(checkpoint))
