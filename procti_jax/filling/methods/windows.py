"""The models that are trained on windows, `fast` and `paper`, as a method."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from procti_jax.data.cycles import Cycles
from procti_jax.data.fitted_state import FittedState
from procti_jax.data.layouts import LayoutChoice
from procti_jax.data.panel import Panel
from procti_jax.data.predictions import GapPrediction
from procti_jax.inference.checkpoints import Checkpoint
from procti_jax.inference.trained import Model
from procti_jax.inference.window_prediction import SelfCalibratedPrediction


@dataclass(frozen=True)
class WindowMethod:
    """A `Method`."""

    model: Model
    layout: LayoutChoice
    # The features that get linear interpolation, in a table model of format version 1.
    linear: Bool[np.ndarray, " feature"]

    def predict(self, panel: Panel, state: FittedState, seed: int, *, for_later: bool) -> GapPrediction:
        return SelfCalibratedPrediction(self.model, panel, seed, self.linear)

    def needs_dates(self, state: FittedState, calendar: Cycles) -> bool:
        return bool(self.model.scaler.cycles.any())

    def save(self) -> Checkpoint:
        return self.model.to_checkpoint()

    @classmethod
    def load(cls, checkpoint: Checkpoint, layout: LayoutChoice) -> "WindowMethod":
        return cls(
            load_network(checkpoint), layout, np.equal(checkpoint.notes["table"]["accuracy"]["method"], "linear")
        )


def load_network(checkpoint: Checkpoint) -> Model:
    """The trained model within a table's. Its features are numbered, since an angle of the table is two of them."""
    features = [str(place) for place in range(len(checkpoint.arrays["scaler"]["mean"]))]
    return Model.from_checkpoint(checkpoint._replace(notes=checkpoint.notes | {"features": features}))
