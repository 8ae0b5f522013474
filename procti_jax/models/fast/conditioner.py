"""The `fast` conditioner: run once per window, it gives each cell a centre and a spread."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from procti_jax.data.windows import Signal, Windows
from procti_jax.models import frequency
from procti_jax.models.fast import gaussian, inputs
from procti_jax.models.fast.cells import CellStage
from procti_jax.models.fast.convolution import AttentionBlock, ConvolutionBlock, StepTokens, normalise, zero_initialised
from procti_jax.models.fast.inputs import WindowScale, compress
from procti_jax.models.fast.regression import CrossRegression
from procti_jax.models.fast.stand_ins import StandIns
from procti_jax.models.interpolation import Gaps
from procti_jax.models.layers import Dense
from procti_jax.models.prototypes import PrototypeModule

_DILATIONS = (1, 2, 4, 12)
_CONTEXT_WIDTH = 64


class Estimate(NamedTuple):
    """The conditioner's output for a batch of windows."""

    centre: Signal
    below: Signal
    above: Signal
    # The fills on the way to the centre, which have a loss of their own.
    intermediate: tuple[Signal, ...]
    tokens: StepTokens
    prototype_weights: Float[Array, "window prototype"]
    # How badly the retrieved context describes its window. Without this loss, all windows retrieve the same.
    misfit: Float[Array, " window"]
    # The regression's error at the visible cells. It never sees its own feature, so they can teach it too.
    unexplained: Float[Array, " window"]


class WindowInputs(NamedTuple):
    """What is read off a window before any learned layer."""

    fill: Signal
    scale: WindowScale
    per_cell: list[Signal]
    per_feature: list[inputs.FeatureSummary]
    alternatives: list[Signal]


class Stage(nn.Module):
    """Reads a fill, and improves it by a residual and by moving towards alternative fills."""

    dtype: str
    attention: bool

    @nn.compact
    def __call__(
        self,
        tokens: StepTokens,
        fill: Signal,
        alternatives: list[Signal],
        scale: WindowScale,
        gaps: Gaps,
        context: Array,
    ) -> tuple[StepTokens, Signal]:
        # Each fill learns from its own loss; a gradient through what follows costs much and adds little.
        fill, alternatives = jax.lax.stop_gradient((fill, alternatives))
        # The further from a visible cell, the more there is to correct.
        nearest = jnp.minimum(jnp.minimum(gaps.back, gaps.ahead), fill.shape[1])
        reach = jnp.minimum(scale.roughness * jnp.sqrt(nearest), 2 * scale.spread)
        moves = jnp.concatenate([reach, *(alternative - fill for alternative in alternatives)], axis=-1)
        sizes = jnp.concatenate([inputs.slope(fill), moves[..., fill.shape[-1] :]], axis=-1)
        # XLA would otherwise compute these again inside every kernel that reads them.
        moves, sizes = jax.lax.optimization_barrier((moves, sizes))
        scaled = [scale.standardise(fill), compress(sizes / jnp.tile(scale.roughness, 1 + len(alternatives)))]
        tokens += Dense(tokens.shape[-1], self.dtype, use_bias=False, name="input")(jnp.concatenate(scaled, axis=-1))
        modulations = zero_initialised(2 * len(_DILATIONS) * tokens.shape[-1], name="modulation")(0.3 * context)[
            :, None
        ]
        for index, modulation in enumerate(jnp.split(modulations, len(_DILATIONS), axis=-1)):
            if self.attention and index == 2:
                tokens = AttentionBlock(self.dtype, name="attention")(tokens)
            tokens = ConvolutionBlock(_DILATIONS[index], self.dtype, name=f"block{index}")(tokens, modulation)

        amounts = zero_initialised(moves.shape[-1], self.dtype, "out")(0.5 * normalise(tokens))
        # A way round the tokens, which are too narrow to tell each of many features how long its gap is.
        furthest = jnp.minimum(jnp.maximum(gaps.back, gaps.ahead), fill.shape[1])
        near, far = (jnp.tile(jnp.log1p(steps) / 2, 1 + len(alternatives)) for steps in (nearest, furthest))
        constant, by_near, by_far = 3 * self.param("by_gap", nn.initializers.zeros, (3, moves.shape[-1]))
        amounts += constant + by_near * (near - 0.5) + by_far * (far - 1)
        change = sum(jnp.split(amounts * moves, 1 + len(alternatives), axis=-1))
        return tokens, fill + jnp.where(gaps.visible, 0, change)


class Conditioner(nn.Module):
    """A Gaussian fill, improved in stages of convolutions that the retrieved prototypes modulate."""

    width: int
    stages: int
    prototypes: int
    cutoff: float
    dominant_bins: int
    frequency: bool
    cross_feature: bool
    cell_width: int
    dtype: str

    @nn.compact
    def __call__(self, windows: Windows, prior: gaussian.Gaussian, stand_ins: StandIns | None = None) -> Estimate:
        gaps = Gaps.of(jnp.asarray(windows.visible))
        window = self._read(windows, gaps, prior, stand_ins)
        if self.frequency:
            window = self._with_frequency_cues(window, gaps)

        statistics = jnp.concatenate(window.per_feature, axis=-1)
        summary = jnp.concatenate([statistics, gaps.visible.mean(axis=1, keepdims=True)], axis=-1)
        tokens = Dense(self.width, self.dtype, name="input")(jnp.concatenate(window.per_cell, axis=-1))
        tokens += Dense(self.width, name="summary")(summary)
        weights, context, misfit = self._retrieve(summary[:, 0], statistics[:, 0])

        tokens, fills, unexplained = self._refine(tokens, window, windows, gaps, prior, context)
        below, above = self._spreads(tokens, window.scale, gaps, prior)
        if self.cell_width:
            cells = CellStage(self.cell_width, self.dtype, name="cells")
            centre, widening = cells(tokens, fills[-1], [window.alternatives[0], *fills[-2:-1]], gaps)
            fills, below, above = [*fills, centre], below * jnp.exp(widening), above * jnp.exp(widening)
        return Estimate(fills[-1], below, above, tuple(fills[:-1]), tokens, weights, misfit, unexplained)

    @nn.nowrap
    def _read(self, windows: Windows, gaps: Gaps, prior: gaussian.Gaussian, stand_ins: StandIns | None) -> WindowInputs:
        if self.cross_feature:
            linear, likeliest, uncertainty = gaussian.fill(prior, windows, gaps)
            fill = linear + prior.trust * (likeliest - linear)
        else:
            fill = linear = gaps.interpolate(jnp.asarray(windows.values))
            uncertainty = 1.0 * ~gaps.visible.any(axis=1, keepdims=True)
        by_stand_ins = []
        if stand_ins is not None:
            estimate = stand_ins.estimate(jnp.asarray(windows.values), gaps)
            absent = stand_ins.covered & ~gaps.visible.any(axis=1, keepdims=True)
            linear, fill = jnp.where(absent, estimate, linear), jnp.where(absent, estimate, fill)
            corrected = estimate + inputs.local_mean(windows.values - estimate, gaps)
            by_stand_ins = [jnp.where(stand_ins.covered & ~gaps.visible, corrected, fill)]
        scale = WindowScale.of(fill, gaps, uncertainty)
        visible, clock = gaps.visible.astype(jnp.float32), jnp.asarray(windows.clock)
        per_cell = [visible, *inputs.log_distances(gaps), inputs.saturate(fill), clock]
        per_feature = [inputs.saturate(scale.level), jnp.log(scale.spread) / 2, jnp.log(scale.roughness) / 2]
        local_mean = scale.level + scale.spread * inputs.local_mean(scale.standardise(fill), gaps)
        return WindowInputs(fill, scale, per_cell, per_feature, [linear, local_mean, *by_stand_ins])

    @nn.nowrap
    def _with_frequency_cues(self, window: WindowInputs, gaps: Gaps) -> WindowInputs:
        fill, scale, steps = window.fill, window.scale, gaps.visible.shape[1]
        spectrum = frequency.analyse(scale.standardise(fill))
        high = frequency.high_pass(spectrum, steps, self.cutoff) * scale.spread / scale.roughness
        seasonal_mean = scale.level + scale.spread * inputs.seasonal_mean(scale.standardise(fill), gaps)
        return window._replace(
            per_cell=[*window.per_cell, high, frequency.dominant(spectrum, steps, self.dominant_bins)],
            per_feature=window.per_feature + inputs.band_shares(spectrum),
            alternatives=[*window.alternatives, seasonal_mean + gaps.interpolate(fill - seasonal_mean)],
        )

    @nn.nowrap
    def _retrieve(
        self, summary: Float[Array, "window summary"], statistics: Float[Array, "window statistics"]
    ) -> tuple[Float[Array, "window prototype"], Float[Array, "#window context"], Float[Array, " window"]]:
        """Attention over the prototypes, the context that it retrieves, and how badly that describes the window."""
        if not self.prototypes:
            return jnp.zeros((len(summary), 0)), jnp.zeros((1, 1)), jnp.zeros(len(summary))
        bank = PrototypeModule(
            _CONTEXT_WIDTH, self.prototypes, _CONTEXT_WIDTH, heads=2, sharpness=8.0, name="prototypes"
        )
        weights, context = bank(summary)
        described = Dense(statistics.shape[-1], name="describe")(context)
        return weights, context, jnp.abs(described - statistics).mean(axis=-1)

    @nn.nowrap
    def _refine(
        self,
        tokens: StepTokens,
        window: WindowInputs,
        windows: Windows,
        gaps: Gaps,
        prior: gaussian.Gaussian,
        context: Array,
    ) -> tuple[StepTokens, list[Signal], Float[Array, " window"]]:
        """The last stage's tokens, every fill on the way (the best last), and the regression's error."""
        fill, fills, corrected, unexplained = window.fill, [], [], jnp.zeros(len(tokens))
        regression = CrossRegression(self.dtype, name="regression")
        for index in range(self.stages):
            if self.cross_feature:
                estimate = regression(jax.lax.stop_gradient(fill), jnp.asarray(windows.clock), prior.precision)
                missed = jnp.where(gaps.visible, windows.values - estimate, 0)
                corrected = [estimate + gaps.interpolate(missed), estimate + inputs.local_mean(missed, gaps)]
                unexplained += jnp.abs(missed).sum((1, 2)) / (gaps.visible.sum((1, 2)) + 1)
            stage = Stage(self.dtype, attention=index > 0, name=f"stage{index}")
            tokens, fill = stage(tokens, fill, window.alternatives + corrected, window.scale, gaps, context)
            fills += [*corrected[-1:], fill]
        return tokens, fills, unexplained

    @nn.nowrap
    def _spreads(
        self, tokens: StepTokens, scale: WindowScale, gaps: Gaps, prior: gaussian.Gaussian
    ) -> tuple[Signal, Signal]:
        """In the window's own units, and growing with the distance from what is visible."""
        count, steps, features = gaps.visible.shape
        logs = zero_initialised(2 * features, name="spread")(normalise(tokens) * 0.5).reshape(count, steps, 2, features)
        nearest = jnp.minimum(*inputs.log_distances(gaps))
        unit = jnp.log(scale.roughness) + nearest * (1 + self.param("growth", nn.initializers.zeros, (features,)))
        # A feature with nothing visible has no units of its own, and takes them from those that predict it.
        borrowing = 0.7 + 3 * self.param("borrowing", nn.initializers.zeros, (features,))
        unit += borrowing * inputs.borrowed_roughness(scale, gaps, prior)
        below, above = (jnp.exp(unit + jnp.clip(logs[:, :, side], -12, 8)) for side in range(2))
        return below, above
