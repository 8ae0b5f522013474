"""Kriging in the frequency domain: the best linear fill of a signal with a given spectrum, whatever its periods."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft

from procti_jax.filler.core.power_scaling import Grid
from procti_jax.filler.methods.mixer.estimators import gaussian

LogSpectra = Float[np.ndarray, "signal frequency"]
_FEWEST_LAGS = 4
_MOST_LAGS = 768
_ROWS_PER_LAG = 5
# Prewhitening by nearly a difference keeps the power of the slow changes from leaking over the rest.
_WHITENING = 0.95
# In deviations. One spike would otherwise set the level of all the high frequencies.
_LARGEST_CHANGE = 6
# The smoothest estimate uses this many lags, and each finer one this many times as many.
_SMOOTHEST_LAGS = 12
_REFINEMENT = 4
# With Parzen's window, the variance of a log spectrum is this times the lags over the rows.
_PARZEN_VARIANCE = 0.54
# A detail whose square is this many times the noise's variance is kept by half.
_DETAIL_THRESHOLD = 6
# No frequency has less than this share of the variance.
_POWER_FLOOR = 1e-4
_TINY = 1e-9
# Free cells after the end keep it from being tied to the start.
_PADDING = 32
# Changes with at least this period, in rows, count as slow.
_SLOW_PERIOD = 400
# Brings a descriptor to about the size of the network's other inputs.
_DESCRIPTOR_SCALE = 0.3


def estimate(signals: Grid) -> LogSpectra:
    """A smooth log spectrum of each signal, with the peaks and troughs that stand out from the noise of finer ones."""
    rows = signals.shape[1]
    lags = int(np.clip(rows // _ROWS_PER_LAG, _FEWEST_LAGS, _MOST_LAGS))
    whitened = signals[:, 1:] - _WHITENING * signals[:, :-1]
    limit = _LARGEST_CHANGE * whitened.std(axis=1, keepdims=True)
    size = fft.next_fast_len(rows + lags, True)
    covariance = fft.irfft(np.abs(fft.rfft(whitened.clip(-limit, limit), size)) ** 2, size)[:, : lags + 1] / rows

    def with_parzen_window(width: int) -> LogSpectra:
        share = np.minimum(np.arange(lags + 1) / width, 1)
        window = np.where(share < 1 / 2, 1 - 6 * share**2 * (1 - share), 2 * (1 - share) ** 3)
        power = fft.dct(covariance * window, type=1).clip(min=0)
        return np.log(power + _POWER_FLOOR * covariance[:, :1] + _TINY)

    width = _SMOOTHEST_LAGS
    log_power = with_parzen_window(min(lags, width))
    while width < lags:
        width = min(_REFINEMENT * width, lags)
        detail = with_parzen_window(width) - log_power
        noise_variance = _PARZEN_VARIANCE * width / rows
        log_power += detail**3 / (detail**2 + _DETAIL_THRESHOLD * noise_variance)
    whitening_gain = 1 + _WHITENING**2 - 2 * _WHITENING * np.cos(np.linspace(0, np.pi, lags + 1))
    return (log_power - np.log(whitening_gain)).astype(np.float32)


def krige(signals: Grid, hidden: Bool[np.ndarray, " row"], log_power: LogSpectra, iterations: int) -> Grid:
    """Fill the hidden rows of signals that have zero mean, and that hold starting values in those rows."""
    rows = signals.shape[1]
    size = fft.next_fast_len(rows + _PADDING, True)
    start = np.zeros((len(signals), size), np.float32)
    start[:, :rows] = signals
    start[:, rows:] = np.linspace(signals[:, -1], signals[:, 0], size - rows, axis=1)
    free = np.ones((len(signals), size), bool)
    free[:, :rows] = hidden

    frequencies = np.linspace(0, 1 / 2, log_power.shape[1])
    interpolated = [np.interp(fft.rfftfreq(size), frequencies, spectrum) for spectrum in log_power]
    precision = np.exp(-np.array(interpolated, np.float32))
    precision /= precision.mean(axis=1, keepdims=True)

    def times_precision(signal: Grid) -> Grid:
        return fft.irfft(fft.rfft(signal) * precision, size)

    slow = precision[:, : 1 + size // _SLOW_PERIOD].mean(axis=1)
    preconditioner = gaussian.Preconditioner(slow, overall=np.ones(len(signals)))
    filled = gaussian.conditional_mean(start, free, times_precision, times_precision(start), preconditioner, iterations)
    return filled[:, :rows]


def describe(log_power: LogSpectra) -> dict[str, Float[np.ndarray, " signal"]]:
    """For each signal: what kriging gains over a straight line at a lone cell, and the spectrum's slope and peaks."""
    power = np.exp(log_power.astype(float))
    cosines = np.cos(np.linspace(0, np.pi, log_power.shape[1]))
    return {
        "gain from kriging": np.log((power * (1 - cosines) ** 2).mean(axis=1) * (1 / power).mean(axis=1)),
        "spectral slope": _DESCRIPTOR_SCALE * (log_power @ cosines) / len(cosines),
        "spectral peaks": _DESCRIPTOR_SCALE * np.log1p(np.abs(np.diff(log_power, 2)).sum(axis=1)),
    }
