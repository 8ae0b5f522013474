"""The recipes that are trained on windows, such as `fast` and `paper`, as a method."""

import logging
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jaxtyping import Bool

from procti_jax import config as configuration
from procti_jax.data.series import Series
from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import LayoutChoice
from procti_jax.filler.core.panel import CellMask, Panel
from procti_jax.filler.methods.interface import Purpose, Scorer
from procti_jax.filler.methods.options import FitOptions, sampling_settings
from procti_jax.filler.methods.recipes import training as window_training
from procti_jax.filler.methods.recipes.covariates import with_covariates
from procti_jax.filler.methods.recipes.prediction import SelfCalibratedPrediction, WindowPrediction
from procti_jax.filler.validate.validation import Validation
from procti_jax.inference.checkpoints import Checkpoint
from procti_jax.inference.trained import Model

_log = logging.getLogger(__name__)
# Validation hides cells in at most this many rows. The paper's guide must sample, so it gets fewer.
_VALIDATED_ROWS, _VALIDATED_ROWS_OF_DIFFUSION = 60_000, 2400


@dataclass(frozen=True)
class WindowMethod:
    """A `Method`. A user who names it gets its own fills, even where linear interpolation would do better."""

    falls_back_to_linear: ClassVar[bool] = False

    model: Model
    layout: LayoutChoice
    # Whether it reads covariates from the whole table, as `fast` and `tuned` do unless the launcher trained it.
    has_covariates: bool
    # The features that get linear interpolation, if the network carries its own calibration.
    linear: Bool[np.ndarray, " feature"] | bool = False

    @property
    def name(self) -> str:
        return self.model.config.recipe

    @classmethod
    def fit(cls, validation: Validation, options: FitOptions, state: FittedState) -> tuple["WindowMethod", Scorer]:
        """Train on all but the cells of one fold, and score the model on those."""
        config = window_training.method_config(validation.panel.series, options)
        has_covariates = not configuration.estimates_by_sampling(config)
        fold = validation.sparse_fold(_VALIDATED_ROWS if has_covariates else _VALIDATED_ROWS_OF_DIFFUSION)
        shown = fold.encoded(FittedState.empty()).panel
        rows_to_fill = np.array([fold.hidden.any(axis=1), np.isnan(validation.panel.values).any(axis=1)])
        series = _inputs(shown, state, has_covariates)
        model = window_training.train_resumably(config, series, rows_to_fill)
        method = cls(model, LayoutChoice(shown.names, wide=False), has_covariates)

        def predict(panel: Panel, state: FittedState, wanted: CellMask) -> WindowPrediction:
            return WindowPrediction(model, panel, _inputs(panel, state, has_covariates), options.seed, wanted)

        held_out = fold.evaluate(predict)
        return method, lambda: held_out

    def predict(self, panel: Panel, state: FittedState, options: FitOptions, purpose: Purpose) -> WindowPrediction:
        """Overlapping windows are predicted and blended. Of `options.config`, the keys for sampling apply."""
        sampling = sampling_settings(options.config)
        model = self.model.with_config(configuration.overridden(self.model.config, sampling))
        if self.model.calibration is not None:
            # Its table calibration expects normal scores, so the model keeps its own, even for other sampling steps.
            model = replace(model, calibration=self.model.calibration)
        reads_clock = configuration.reads_covariates(model.config) and model.scaler.cycles.any()
        if reads_clock and panel.seconds is None:
            _log.warning("The model was trained with dates, and this table has none, so its fills may be poorer.")
        if model.calibration is not None:
            return SelfCalibratedPrediction(model, panel, options.seed, self.linear)
        series = _inputs(panel, state, self.has_covariates)
        return WindowPrediction(model, panel, series, options.seed, np.isnan(panel.values) & purpose.fills)

    def needs_dates(self, state: FittedState, calendar: Cycles) -> bool:
        """The covariates follow the calendar. The clock alone can be done without."""
        return self.has_covariates and any(calendar)

    def save(self) -> Checkpoint:
        arrays, notes = self.model.to_checkpoint()
        return Checkpoint(arrays, notes | {"covariates": self.has_covariates})

    @classmethod
    def load(cls, checkpoint: Checkpoint, layout: LayoutChoice) -> "WindowMethod":
        linear = np.array(checkpoint.notes["table"]["accuracy"]["method"]) == "linear"
        return cls(load_network(checkpoint), layout, checkpoint.notes["covariates"], linear)


def load_network(checkpoint: Checkpoint) -> Model:
    """The trained model within a table's. Its features are numbered, since an angle of the table is two of them."""
    features = [str(place) for place in range(len(checkpoint.arrays["scaler"]["mean"]))]
    return Model.from_checkpoint(checkpoint._replace(notes=checkpoint.notes | {"features": features}))


def _inputs(panel: Panel, state: FittedState, has_covariates: bool) -> Series:
    return with_covariates(panel, state) if has_covariates else panel.series
