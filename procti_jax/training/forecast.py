"""Telling the user, after the first few steps, how long a run will take and what would be quicker."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from ml_collections import ConfigDict

from procti_jax.methods import METHODS
from procti_jax.runtime import sharding
from procti_jax.runtime.notices import duration

_log = logging.getLogger(__name__)
# Past this, the forecast is a warning, and names quicker choices.
_LONG_SECONDS = 1200
# One call of the paper's denoiser on a window, with its attention maps known, over one window's share of a train step.
_SAMPLING_OVER_TRAINING = 0.15
_SMALLER = {
    "model.width": 32,
    "model.encoder_width": 32,
    "model.slots": 16,
    "model.blocks": 2,
    "eval.sampling_steps": 10,
}


class Forecast(NamedTuple):
    """What is to follow training, and how the user's front door spells its choices."""

    config: ConfigDict
    # The number of windows that will be filled or scored afterwards.
    windows_to_fill: int
    # From a key and a value to the flag that sets it.
    flag: Callable[[str, object], str]
    # Sentences that name the other ways to save time.
    other_choices: str

    def announce(self, seconds_per_step: float, steps_left: int) -> None:
        """Log the time that is expected."""
        config = self.config
        training = seconds_per_step * steps_left
        place = "this CPU" if sharding.on_cpu() else "these devices"
        message = f"On {place}, {steps_left:,} steps of training will take about {duration(training)}."
        if not METHODS[config.recipe].diffusion:
            _log.log(logging.WARNING if training > _LONG_SECONDS else logging.INFO, message)
            return
        calls = self.windows_to_fill * config.eval.draws * config.eval.sampling_steps
        sampling = calls * _SAMPLING_OVER_TRAINING * seconds_per_step / config.train.batch_size
        if config.model.guide == "cells":
            # There the guide takes most of a train step, and is not run again for each draw.
            model = config.model
            sampling *= min(model.blocks * model.width**2 / (model.encoder_layers * model.encoder_width**2), 1)
        if calls:
            message += f" Sampling afterwards will take roughly {duration(sampling)}."
        if training + sampling <= _LONG_SECONDS:
            _log.info(message)
            return
        smaller = [self.flag(key, value) for key, value in _SMALLER.items() if value < config[key]]
        advice = f"For a smaller and quicker model, use {' '.join(smaller)}. " if smaller else ""
        _log.warning(
            "%s\n%s%s\nIt can be stopped at any time, and the same call resumes it.",
            message,
            advice,
            self.other_choices,
        )
