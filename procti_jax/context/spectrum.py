"""Frequency cues: the best linear fill of a signal with a given spectrum, whatever its periods are."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft

from procti_jax.context import gaussian
from procti_jax.context.sheet import Grid

LogSpectra = Float[np.ndarray, "signal frequency"]
_MOST_LAGS = 768
# Nearly a difference, so that the slow changes' power does not leak over the rest.
_WHITENING = 0.95
_PADDING = 32


def estimate(signals: Grid) -> tuple[LogSpectra]:
    """A smooth spectrum, with the peaks and troughs that stand out from the noise of a finer one."""
    rows = signals.shape[1]
    lags = int(np.clip(rows // 5, 4, _MOST_LAGS))
    whitened = signals[:, 1:] - _WHITENING * signals[:, :-1]
    # One spike would otherwise set the level of all the high frequencies.
    limit = 6 * whitened.std(axis=1, keepdims=True)
    size = fft.next_fast_len(rows + lags, True)
    covariance = fft.irfft(np.abs(fft.rfft(whitened.clip(-limit, limit), size)) ** 2, size)[:, : lags + 1] / rows

    def smoothed(reach: int) -> LogSpectra:
        share = np.minimum(np.arange(lags + 1) / reach, 1)
        parzen = np.where(share < 0.5, 1 - 6 * share**2 * (1 - share), 2 * (1 - share) ** 3)
        return np.log(fft.dct(covariance * parzen, type=1).clip(min=0) + 1e-4 * covariance[:, :1] + 1e-9)

    log_power, reach = smoothed(min(lags, 12)), 12
    while reach < lags:
        reach = min(4 * reach, lags)
        detail, noise_variance = smoothed(reach) - log_power, 0.54 * reach / rows
        log_power += detail**3 / (detail**2 + 6 * noise_variance)
    cosines = np.cos(np.linspace(0, np.pi, lags + 1))
    return ((log_power - np.log(1 + _WHITENING**2 - 2 * _WHITENING * cosines)).astype(np.float32),)


def krige(signals: Grid, hidden: Bool[np.ndarray, " row"], log_power: LogSpectra, rounds: int) -> Grid:
    """The signals have zero mean, and hold a first guess in their hidden cells."""
    rows = signals.shape[1]
    # Free cells after the end keep it from being tied to the start.
    size = fft.next_fast_len(rows + _PADDING, True)
    start, free = np.zeros((len(signals), size), np.float32), np.ones((len(signals), size), bool)
    start[:, :rows], free[:, :rows] = signals, hidden
    start[:, rows:] = np.linspace(signals[:, -1], signals[:, 0], size - rows, axis=1)
    known = np.linspace(0, 0.5, log_power.shape[1])
    weights = np.exp(-np.array([np.interp(fft.rfftfreq(size), known, line) for line in log_power], np.float32))
    weights /= weights.mean(axis=1, keepdims=True)

    def precision(signal: Grid) -> Grid:
        return fft.irfft(fft.rfft(signal) * weights, size)

    stiffness = weights[:, : 1 + size // 400].mean(axis=1), np.ones(len(signals))
    return gaussian.likeliest(start, free, precision, precision(start), stiffness, rounds)[:, :rows]


def describe(log_power: LogSpectra) -> Float[np.ndarray, " cue"]:
    """For each signal: what its spectrum gains over a straight line at a lone cell, its slope, and its peaks."""
    power, cosines = np.exp(log_power.astype(float)), np.cos(np.linspace(0, np.pi, log_power.shape[1]))
    gain = np.log((power * (1 - cosines) ** 2).mean(axis=1) * (1 / power).mean(axis=1))
    slope = 0.3 * (log_power @ cosines) / len(cosines)
    peaks = 0.3 * np.log1p(np.abs(np.diff(log_power, 2)).sum(axis=1))
    return np.concatenate([gain, slope, peaks])
