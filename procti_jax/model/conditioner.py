"""The `fast` conditioner: run once per window, it gives each cell a centre and a spread."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from procti_jax.data.windows import Windows
from procti_jax.model import cues, frequency, gaussian
from procti_jax.model.convolution import AttentionBlock, ConvolutionBlock, Tokens, normalise, silent
from procti_jax.model.cues import Frame, soften
from procti_jax.model.interpolation import Gaps, Signal
from procti_jax.model.layers import Dense
from procti_jax.model.prototypes import Prototypes
from procti_jax.model.regression import CrossRegression

_DILATIONS = (1, 2, 4, 12)
_CONTEXT_WIDTH = 64


class Estimate(NamedTuple):
    centre: Signal
    below: Signal
    above: Signal
    # The fills on the way to the centre, which have a loss of their own.
    drafts: tuple[Signal, ...]
    tokens: Tokens
    prototype_weights: Float[Array, "window prototype"]
    # How badly the retrieved context describes its window. Without this loss, all windows retrieve the same.
    misfit: Float[Array, " window"]
    # The regression's error at the visible cells. It never sees its own feature, so they can teach it too.
    unexplained: Float[Array, " window"]


class Stage(nn.Module):
    """Reads a fill, and improves it by a residual and by moving towards rival fills."""

    dtype: str
    attention: bool

    @nn.compact
    def __call__(
        self, tokens: Tokens, fill: Signal, rivals: list[Signal], frame: Frame, gaps: Gaps, context: Array
    ) -> tuple[Tokens, Signal]:
        # Each fill learns from its own loss; a gradient through what follows costs much and adds little.
        fill, rivals = jax.lax.stop_gradient((fill, rivals))
        # The further from a visible cell, the more there is to correct.
        nearest = jnp.minimum(jnp.minimum(gaps.back, gaps.ahead), fill.shape[1])
        reach = jnp.minimum(frame.roughness * jnp.sqrt(nearest), 2 * frame.spread)
        moves = jnp.concatenate([reach, *(rival - fill for rival in rivals)], axis=-1)
        sizes = jnp.concatenate([cues.slope(fill), moves[..., fill.shape[-1] :]], axis=-1)
        # XLA would otherwise compute these again inside every kernel that reads them.
        moves, sizes = jax.lax.optimization_barrier((moves, sizes))
        inputs = [(fill - frame.level) / frame.spread, soften(sizes / jnp.tile(frame.roughness, 1 + len(rivals)))]
        tokens += Dense(tokens.shape[-1], self.dtype, use_bias=False, name="input")(jnp.concatenate(inputs, axis=-1))
        modulations = silent(2 * len(_DILATIONS) * tokens.shape[-1], name="modulation")(0.3 * context)[:, None]
        for index, modulation in enumerate(jnp.split(modulations, len(_DILATIONS), axis=-1)):
            if self.attention and index == 2:
                tokens = AttentionBlock(self.dtype, name="attention")(tokens)
            tokens = ConvolutionBlock(_DILATIONS[index], self.dtype, name=f"block{index}")(tokens, modulation)

        amounts = silent(moves.shape[-1], self.dtype, "out")(0.5 * normalise(tokens))
        # A way round the tokens, which are too narrow to tell each of many features how long its gap is.
        furthest = jnp.minimum(jnp.maximum(gaps.back, gaps.ahead), fill.shape[1])
        near, far = (jnp.tile(jnp.log1p(steps) / 2, 1 + len(rivals)) for steps in (nearest, furthest))
        constant, by_near, by_far = 3 * self.param("by_gap", nn.initializers.zeros, (3, moves.shape[-1]))
        amounts += constant + by_near * (near - 0.5) + by_far * (far - 1)
        change = sum(jnp.split(amounts * moves, 1 + len(rivals), axis=-1))
        return tokens, fill + jnp.where(gaps.visible, 0, change)


class Conditioner(nn.Module):
    width: int
    stages: int
    prototypes: int
    cutoff: float
    dominant_bins: int
    frequency: bool
    cross_feature: bool
    dtype: str

    @nn.compact
    def __call__(self, windows: Windows, prior: gaussian.Gaussian) -> Estimate:
        gaps, clock = Gaps.of(jnp.asarray(windows.visible)), jnp.asarray(windows.clock)
        count, steps, features = gaps.visible.shape
        if self.cross_feature:
            linear, likeliest, doubt = gaussian.fill(prior, windows, gaps)
            fill = linear + prior.trust * (likeliest - linear)
        else:
            fill = linear = gaps.interpolate(jnp.asarray(windows.values))
            doubt = 1.0 * ~gaps.visible.any(axis=1, keepdims=True)
        frame = Frame.of(fill, gaps, doubt)
        standardised = (fill - frame.level) / frame.spread
        back, ahead = cues.log_distances(gaps)
        per_cell = [gaps.visible.astype(jnp.float32), back, ahead, cues.saturate(fill), clock]
        per_feature = [cues.saturate(frame.level), jnp.log(frame.spread) / 2, jnp.log(frame.roughness) / 2]
        rivals = [linear, frame.level + frame.spread * cues.local_mean(standardised, gaps)]

        if self.frequency:
            spectrum = frequency.analyse(standardised)
            per_cell.append(frequency.high_pass(spectrum, steps, self.cutoff) * frame.spread / frame.roughness)
            per_cell.append(frequency.dominant(spectrum, steps, self.dominant_bins))
            per_feature += cues.band_shares(spectrum)
            echo = frame.level + frame.spread * cues.echo(standardised, gaps)
            rivals.append(echo + gaps.interpolate(fill - echo))

        character = jnp.concatenate(per_feature, axis=-1)
        summary = jnp.concatenate([character, gaps.visible.mean(axis=1, keepdims=True)], axis=-1)
        tokens = Dense(self.width, self.dtype, name="input")(jnp.concatenate(per_cell, axis=-1))
        tokens += Dense(self.width, name="summary")(summary)
        weights, context, misfit = jnp.zeros((count, 0)), jnp.zeros((1, 1)), jnp.zeros(count)
        if self.prototypes:
            retriever = Prototypes(
                _CONTEXT_WIDTH, self.prototypes, _CONTEXT_WIDTH, heads=2, sharpness=8.0, name="prototypes"
            )
            weights, context = retriever(summary[:, 0])
            misfit = (jnp.abs(Dense(character.shape[-1], name="describe")(context) - character[:, 0])).mean(axis=-1)

        drafts, anchored, unexplained = [], [], jnp.zeros(count)
        regression = CrossRegression(self.dtype, name="regression")
        for index in range(self.stages):
            if self.cross_feature:
                guess = regression(jax.lax.stop_gradient(fill), clock, prior.precision)
                missed = jnp.where(gaps.visible, windows.values - guess, 0)
                anchored = [guess + gaps.interpolate(missed), guess + cues.local_mean(missed, gaps)]
                unexplained += jnp.abs(missed).sum((1, 2)) / (gaps.visible.sum((1, 2)) + 1)
            stage = Stage(self.dtype, attention=index > 0, name=f"stage{index}")
            tokens, fill = stage(tokens, fill, rivals + anchored, frame, gaps, context)
            drafts += [*anchored[-1:], fill]

        # Spreads are in the window's own units too, and grow with the distance from what is visible.
        logs = silent(2 * features, name="spread")(normalise(tokens) * 0.5).reshape(count, steps, 2, features)
        nearest = jnp.minimum(back, ahead)
        unit = jnp.log(frame.roughness) + nearest * (1 + self.param("growth", nn.initializers.zeros, (features,)))
        # A feature with nothing visible has no units of its own, and takes them from those that predict it.
        borrowing = 0.7 + 3 * self.param("borrowing", nn.initializers.zeros, (features,))
        unit += borrowing * cues.borrowed_roughness(frame, gaps, prior)
        below, above = (jnp.exp(unit + jnp.clip(logs[:, :, side], -12, 8)) for side in range(2))
        return Estimate(fill, below, above, tuple(drafts[:-1]), tokens, weights, misfit, unexplained)
