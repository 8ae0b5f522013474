"""Time of day, week and year as smooth inputs."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from procti_jax.data.series import Series

_DAY = 86400.0
# Second harmonics give the day and the week a shape other than one sine wave.
_PERIODS = np.array([_DAY, _DAY / 2, 7 * _DAY, 3.5 * _DAY, 365.2425 * _DAY])
_FULL_CYCLES = np.array([_DAY, _DAY, 7 * _DAY, 7 * _DAY, 365.2425 * _DAY])
CLOCK_WIDTH = 2 * len(_PERIODS)
_HARMONICS = 5


def learnable_cycles(series: Series) -> Bool[np.ndarray, " cycle"]:
    """The cycles that the data resolves and covers; any other would be extrapolated."""
    steps = np.zeros(0) if series.seconds is None else np.diff(series.seconds)
    if series.seconds is None or not (steps > 0).any():
        return np.zeros(len(_PERIODS), bool)
    return (2 * np.median(steps[steps > 0]) < _PERIODS) & (np.ptp(series.seconds) >= 0.9 * _FULL_CYCLES)


def clock_inputs(series: Series, cycles: Bool[np.ndarray, " cycle"]) -> Float[np.ndarray, "row clock"]:
    """The sines and cosines of each row's time; 0 for the cycles that are not in use, and where there are no dates."""
    if series.seconds is None:
        return np.zeros((len(series.values), CLOCK_WIDTH), np.float32)
    angles = (2 * np.pi * (series.seconds[:, None] % _PERIODS) / _PERIODS).astype(np.float32)
    return np.concatenate([np.sin(angles) * cycles, np.cos(angles) * cycles], axis=1)


def with_cycle(series: Series, rows: int) -> Series:
    """With each row's place in a cycle of so many rows as more covariates. Every series begins a cycle."""
    place = np.arange(len(series.values)) - np.repeat(series.starts, series.lengths)
    angles = 2 * np.pi * (place[:, None] % rows) * np.arange(1, _HARMONICS + 1) / rows
    own = [] if series.covariates is None else [series.covariates]
    return replace(series, covariates=np.concatenate([*own, np.sin(angles), np.cos(angles)], axis=1).round(9))
