"""A last stage with a token for every cell, for sparse records whose steps each hold a different few features."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from procti_jax.data.windows import Signal
from procti_jax.models.fast.convolution import StepTokens, normalise, zero_initialised
from procti_jax.models.fast.inputs import compress, saturate
from procti_jax.models.interpolation import Gaps, carry, shift
from procti_jax.models.layers import EXACT, Dense

CellTokens = Float[Array, "window step feature width"]
_BLOCKS = 2
# In steps: how far each mean of a cell's visible neighbours reaches.
_REACHES = (1.5, 5.0, 40.0)
_FROM_STEP = 8


def _neighbours(values: Signal, gaps: Gaps) -> tuple[list[Signal], list[Signal]]:
    """Estimates from each cell's own feature, and how well founded they are. None reads the cell itself."""
    estimates, support, steps = [], [], values.shape[1]
    for side, distance in ((1, gaps.back), (-1, gaps.ahead)):
        nearest = shift(carry(values, gaps.visible, reverse=side < 0), side)
        estimates += [nearest, shift(carry(nearest, gaps.visible, reverse=side < 0), side)]
        closeness = shift(1 / (1 + distance), side)
        support += [closeness, jnp.sqrt(closeness), closeness > 0]
    lags, seen = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps))), gaps.visible.astype(jnp.float32)
    for reach in _REACHES:
        kernel = jnp.asarray(np.exp(-lags / reach) * (lags > 0), jnp.float32)
        # Of bounded values, so that one mistyped reading does not carry the mean off.
        totals, counts = (jnp.matmul(kernel, part, precision=EXACT) for part in (6 * jnp.tanh(values / 6) * seen, seen))
        estimates.append(totals / (counts + 1e-3))
        support.append(jnp.log1p(counts))
    return estimates, support


class CellBlock(nn.Module):
    """Each channel passes between features, and to the steps beside it; then each cell thinks for itself."""

    dtype: str

    @nn.compact
    def __call__(self, cells: CellTokens) -> CellTokens:
        _, _, features, width = cells.shape
        inputs, half = normalise(cells), width // 2
        mixing = self.param("across", nn.initializers.normal(0.3 * features**-0.5), (half, features, features))
        across = jnp.einsum("wsfc,cfg->wsgc", inputs[..., :half], 3 * mixing)
        padded = jnp.pad(inputs[..., half:], ((0, 0), (1, 1), (0, 0), (0, 0)))
        inner = Dense(2 * width, self.dtype, name="in")(
            jnp.concatenate([inputs, across, padded[:, 2:] + padded[:, :-2]], -1)
        )
        inner += self.param("by_feature", nn.initializers.zeros, (features, 2 * width)) * 3
        return cells + Dense(width, self.dtype, use_bias=False, name="out")(nn.relu(inner))


class CellStage(nn.Module):
    """Improves a fill with a small network on each cell, which exchanges information between the features."""

    width: int
    dtype: str

    @nn.compact
    def __call__(
        self, tokens: StepTokens, fill: Signal, alternatives: list[Signal], gaps: Gaps
    ) -> tuple[Signal, Signal]:
        """A better fill, and the log of a factor on its spread."""
        fill, alternatives = jax.lax.stop_gradient((fill, alternatives))
        estimates, support = _neighbours(jnp.where(gaps.visible, fill, 0), gaps)
        moves = jnp.stack([estimate - fill for estimate in (*estimates, *alternatives, 0 * fill)], axis=-1)
        # At a visible cell the moves say how far it surprises its neighbours, which is what other features can use.
        seen = gaps.visible[..., None]
        facts = jnp.stack([saturate(fill), gaps.visible, *support], axis=-1)
        from_step = Dense(_FROM_STEP * fill.shape[-1], self.dtype, name="step")(normalise(tokens))
        inputs = [
            compress(2 * moves),
            compress(2 * moves[..., : len(estimates)]) * seen,
            facts,
            from_step.reshape(*fill.shape, -1),
        ]
        cells = Dense(self.width, self.dtype, name="input")(jnp.concatenate(inputs, axis=-1))
        cells += self.param("features", nn.initializers.normal(0.3), (fill.shape[-1], self.width))
        for index in range(_BLOCKS):
            cells = CellBlock(self.dtype, name=f"block{index}")(cells)
        outputs = zero_initialised(2 + moves.shape[-1], self.dtype, "out")(0.5 * normalise(cells))
        change = outputs[..., 0] + (outputs[..., 2:] * moves).sum(axis=-1)
        return fill + jnp.where(gaps.visible, 0, change), outputs[..., 1]
