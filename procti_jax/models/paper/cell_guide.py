"""Our guide, with a token for each cell. It is an extension of ProCTI, and not the paper's network.

The paper's guide spreads one token for each step over the features, so no attention sees a cell's own value. This one
attends along both axes of the cells, and gives each a centre and a scale. The denoiser draws what is left.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from procti_jax.data.clock import CLOCK_WIDTH
from procti_jax.data.windows import Signal
from procti_jax.errors import ProctiError
from procti_jax.models.layers import Dense, RMSNorm, normal, split_heads
from procti_jax.models.paper.blocks import Stream
from procti_jax.models.paper.cell_inputs import CellInputs
from procti_jax.models.paper.encoder import Side, SideProjection

_LECUN, _ZEROS = nn.initializers.lecun_normal(), nn.initializers.zeros
_EMBEDDING_DEVIATION = 0.3
# Adam moves every weight at one pace. The biases of attention have further to go, and the positions less far.
_BIAS_GAIN, _POSITION_GAIN = 4, 0.3
_LARGEST_LOG_SCALE, _SMALLEST_SCALE, _LARGEST_DIFFUSED = 6, 1e-4, 6
_HINTS = 6


class CellEstimate(NamedTuple):
    """What is diffused is arcsinh((x - centre) / scale), which draws a heavy tail in."""

    centre: Signal
    scale: Signal

    def diffused(self, values: Signal) -> Signal:
        """From z-units to what is diffused."""
        return jnp.arcsinh((values - self.centre) / self.scale)

    def restored(self, diffused: Float[Array, "*draws window step feature"]) -> Array:
        """The inverse of `diffused`."""
        return self.centre + self.scale * jnp.sinh(jnp.clip(diffused, -_LARGEST_DIFFUSED, _LARGEST_DIFFUSED))

    def scale_error(self, truth: Signal) -> Signal:
        """The scale's loss: the negative log-likelihood of an error whose root is exponential, so calm about spikes."""
        error = jax.lax.stop_gradient(jnp.abs(truth - self.centre))
        return jnp.log(self.scale) + 2 * jnp.sqrt(error / self.scale + 1e-3)


def _dense(width: int, name: str, dtype: str = "float32", *, closed: bool = False) -> Dense:
    """A `closed` layer starts at zero, so that an untrained guide gives the straight line."""
    return Dense(width, dtype, _ZEROS if closed else _LECUN, _ZEROS, name=name)


class Attention(nn.Module):
    """Self-attention along the last axis but one, with a learned bias for each head and pair."""

    heads: int
    dtype: str

    @nn.compact
    def __call__(
        self, cells: Float[Array, "window group token width"], bias: Float[Array, "head token token"]
    ) -> Float[Array, "window group token width"]:
        # With one batch axis fewer, a CPU takes a quarter less time.
        width, normed = cells.shape[-1], RMSNorm(name="norm")(cells.reshape(-1, *cells.shape[2:]))
        query, key, value = (
            split_heads(_dense(width, name, self.dtype)(normed), self.heads).swapaxes(1, 2)
            for name in ("query", "key", "value")
        )
        logits = (query / math.sqrt(query.shape[-1]) @ key.mT).astype(jnp.float32) + bias
        mixed = nn.softmax(logits).astype(value.dtype) @ value
        return _dense(width, "out", self.dtype, closed=True)(mixed.swapaxes(1, 2).reshape(cells.shape))


def _dropped(module: nn.Module, cells: Stream, rate: float) -> Stream:
    """A channel of a feature is dropped for the whole window, or its neighbours in time would stand in for it."""
    return nn.Dropout(rate, broadcast_dims=(2,), deterministic=False, parent=module)(cells)


class Layer(nn.Module):
    """Attention along time, attention across the features, and a gated feed-forward layer."""

    heads: int
    # The length of the windows in training.
    window: int
    dtype: str

    @nn.compact
    def __call__(self, cells: Stream, dropout: float) -> Stream:
        _, features, steps, width = cells.shape
        along_time = Attention(self.heads, self.dtype, name="time")(cells, self._by_distance(steps))
        cells += _dropped(self, along_time, dropout)
        by_pair = _BIAS_GAIN * self.param("pair_bias", _ZEROS, (self.heads, features, features))
        across = Attention(self.heads, self.dtype, name="feature")(cells.swapaxes(1, 2), by_pair)
        cells += _dropped(self, across.swapaxes(1, 2), dropout)
        normed = RMSNorm(name="norm")(cells)
        gate, signal = (_dense(2 * width, name, self.dtype)(normed) for name in ("gate", "signal"))
        return cells + _dropped(self, _dense(width, "out", self.dtype, closed=True)(nn.silu(gate) * signal), dropout)

    @nn.nowrap
    def _by_distance(self, steps: int) -> Float[Array, "head step step"]:
        """Each head starts with a reach of its own, and the last with no limit. None looks further than in training."""
        slopes = np.append(4.0 ** -np.arange(self.heads - 1), 0)[:, None] / 2
        learned = self.param("distance_bias", _ZEROS, (self.heads, self.window))
        bias = _BIAS_GAIN * learned - (slopes * np.arange(self.window)).astype(np.float32)
        bias = jnp.pad(bias[:, :steps], ((0, 0), (0, max(steps - self.window, 0))), constant_values=-jnp.inf)
        # Rows one shorter than the repeated line move it by one step each. A gather's gradient would be a slow scatter.
        line = jnp.concatenate([bias, bias[:, :1], bias[:, :0:-1]], axis=1)
        return jnp.tile(line, steps)[:, : steps * (2 * steps - 1)].reshape(self.heads, steps, -1)[..., :steps]


class CellGuide(nn.Module):
    """From each cell's inputs to its estimate, and to the denoiser's guide of `guide_width` and its hints."""

    width: int
    layers: int
    heads: int
    guide_width: int
    dtype: str

    @nn.compact
    def __call__(
        self, inputs: CellInputs, side: Side, dropout: float
    ) -> tuple[CellEstimate, Stream, Float[Array, "window step feature hint"]]:
        baseline, steps = inputs.baseline, inputs.level.shape[1]
        window = len(self.get_variable("params", "positions")) if self.has_variable("params", "positions") else steps
        cells = _dropped(self, self._embedded(inputs, window).astype(self.dtype), dropout)
        for index in range(self.layers):
            cells = Layer(self.heads, window, self.dtype, name=f"layer{index}")(cells, dropout)
        cells = RMSNorm(name="norm")(cells.astype(jnp.float32))

        shift, log_scale = _dense(2, "head", closed=True)(cells).transpose(3, 0, 2, 1)
        scale = baseline.unit * jnp.exp(_LARGEST_LOG_SCALE * jnp.tanh(log_scale / _LARGEST_LOG_SCALE))
        centre = baseline.fill + (jax.lax.stop_gradient(scale) + baseline.unit / 2) * shift
        # The denoiser's loss stops here: where the errors are small, it would drown the estimate's.
        cells = jax.lax.stop_gradient(cells)
        guide, hints = _dense(self.guide_width, "to_guide")(cells), _dense(_HINTS, "to_hints")(cells)
        # As in the paper's guide. Without it the denoiser is slow to find a cell's neighbours, and its draws are rough.
        guide += SideProjection(self.guide_width, "float32", name="side")(side)
        return CellEstimate(centre, scale + _SMALLEST_SCALE), guide, hints.swapaxes(1, 2)

    @nn.nowrap
    def _embedded(self, inputs: CellInputs, window: int) -> Stream:
        _, steps, features = inputs.level.shape
        if self.has_variable("params", "clock"):
            _check_covariates(inputs.clock.shape[-1], len(self.get_variable("params", "clock")["kernel"]))

        def embedding(name: str, count: int) -> Array:
            return self.param(name, normal(_EMBEDDING_DEVIATION), (count, self.width))

        positions = embedding("positions", window)
        if steps != window:
            positions = positions[np.linspace(0, window - 1, steps).round().astype(int)]
        by_step = _POSITION_GAIN * positions + _dense(self.width, "clock")(inputs.clock)
        level = inputs.level.swapaxes(1, 2)[..., None]
        by_feature = embedding("features", features)[:, None] + level * embedding("levels", features)[:, None]
        return _dense(self.width, "input")(inputs.stacked(window).swapaxes(1, 2)) + by_feature + by_step[:, None]


def _check_covariates(given: int, trained: int) -> None:
    if given != trained:
        raise ProctiError(
            f"The model was trained with {trained - CLOCK_WIDTH} covariates, and this data has {given - CLOCK_WIDTH}. "
            "Give it the same ones: in a .npz file for the launcher, or with Windows.of(values, covariates=...)."
        )
