"""The two frequency filters, as matrix products: on a TPU these beat an inverse FFT of a short window."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from procti_jax.data.windows import Signal
from procti_jax.models.layers import EXACT


class Spectrum(NamedTuple):
    """The real Fourier transform of each feature along time."""

    cosine: Float[Array, "window bin feature"]
    sine: Float[Array, "window bin feature"]

    @property
    def power(self) -> Float[Array, "window bin feature"]:
        """The squared magnitude of each bin."""
        return self.cosine**2 + self.sine**2


def _waves(steps: int) -> tuple[np.ndarray, np.ndarray]:
    angles = 2 * np.pi * np.outer(np.fft.rfftfreq(steps), np.arange(steps))
    return np.cos(angles).astype(np.float32), np.sin(angles).astype(np.float32)


def analyse(signal: Signal) -> Spectrum:
    """The Fourier transform with which FreqFilter, in both of the paper's algorithms, begins."""
    return Spectrum(*(jnp.einsum("bs,wsf->wbf", wave, signal, precision=EXACT) for wave in _waves(signal.shape[1])))


def _synthesise(spectrum: Spectrum, keep: Array | np.ndarray, steps: int) -> Signal:
    # All bins but the zero and Nyquist ones also stand for their mirror image.
    weight = np.where(np.isin(2 * np.arange(steps // 2 + 1), (0, steps)), 1, 2)[:, None] / np.float32(steps)
    cosine, sine = (
        jnp.einsum("bs,wbf->wsf", wave * weight.astype(np.float32), part * keep, precision=EXACT)
        for wave, part in zip(_waves(steps), spectrum, strict=True)
    )
    return cosine + sine


def high_pass(spectrum: Spectrum, steps: int, cutoff: float) -> Signal:
    """h^hf: the bins above `cutoff` cycles per step."""
    return _synthesise(spectrum, (np.arange(steps // 2 + 1) / steps > cutoff)[:, None], steps)


def dominant(spectrum: Spectrum, steps: int, bins: int) -> Signal:
    """h^dom: the `bins` bins of largest magnitude, the zero bin competing and ties going to the lower."""
    power = spectrum.power.swapaxes(1, 2)
    largest = jax.lax.top_k(power, min(bins, power.shape[-1]))[1]
    keep = (largest[..., None] == np.arange(power.shape[-1])).any(axis=2)
    return _synthesise(spectrum, keep.swapaxes(1, 2), steps)
