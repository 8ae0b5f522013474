"""ProCTI: the FGTI backbone with a prototype module, under the paper's guide or under ours."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import linen as nn
from jaxtyping import Array, Float, Int

from procti_jax.data.windows import Signal, Windows
from procti_jax.errors import ProctiError
from procti_jax.models import frequency
from procti_jax.models.paper.baseline import Baseline, Statistics
from procti_jax.models.paper.blocks import AttentionMaps, Block
from procti_jax.models.paper.cell_guide import CellEstimate, CellGuide
from procti_jax.models.paper.cell_inputs import CellInputs
from procti_jax.models.paper.denoiser import Conditioning, Denoiser
from procti_jax.models.paper.diffusion import Denoise, Schedule
from procti_jax.models.paper.encoder import Encoder, Guide, Side, SideInformation
from procti_jax.models.prototypes import PrototypeModule, Retrieval

_HUBER_DELTA = 0.5
# With the guide `cells`, a short window has one dominant bin for this many steps, or they would hold all of it.
_STEPS_PER_BIN = 6


class Variant(NamedTuple):
    """A row of the paper's ablation table."""

    into_dominant: bool = True
    into_high: bool = False
    attend: bool = True
    frozen_bank: bool = False
    learn_alpha: bool = True


VARIANTS = {
    "A": Variant(into_dominant=False, learn_alpha=False),
    "B": Variant(attend=False, learn_alpha=False),
    "C": Variant(learn_alpha=False),
    "D": Variant(frozen_bank=True, learn_alpha=False),
    "E": Variant(),
    "F": Variant(into_dominant=False, into_high=True),
    "G": Variant(into_high=True),
}


class Context(NamedTuple):
    """All that depends on the window alone: the denoiser's conditioning, and the steps on the way to it."""

    # h^hf and h^dom, before the regime vector is added.
    high: Signal
    dominant: Signal
    retrieval: Retrieval
    conditioning: Conditioning
    # What the diffusion starts from. The paper has nothing here.
    start: Baseline | CellEstimate | None = None

    def diffused(self, values: Signal) -> Signal:
        """From z-units to what is diffused. In the paper the two are the same."""
        return values if self.start is None else self.start.diffused(values)

    def restored(self, diffused: Float[Array, "*draws window step feature"]) -> Array:
        """The inverse of `diffused`."""
        return diffused if self.start is None else self.start.restored(diffused)

    def with_side(self, side: Side) -> "Context":
        """A copy with other side information, which is the one part that has no axis of windows."""
        return self._replace(conditioning=self.conditioning._replace(side=side))


class ProCTI(nn.Module):
    """The whole network, with the paper's sizes as its defaults. `features` is K.

    `schedule` holds the config's `diffusion.*` keys, and the other fields are its `model.*` keys. Calling it gives
    epsilon_theta(x_t, t | X^C, h^hf, h^(dom+r)). The loss and the sampler both call `condition` and then `denoise`.
    """

    features: int
    variant: str = "E"
    encoder_width: int = 128
    encoder_layers: int = 4
    width: int = 128
    blocks: int = 4
    heads: int = 8
    slots: int = 128
    time_embedding: int = 128
    feature_embedding: int = 16
    prototypes: int = 32
    prototype_width: int = 128
    prototype_heads: int = 8
    alpha: float = 0.1
    cutoff: float = 0.3
    dominant_bins: int = 10
    dtype: str = "float32"
    remat: bool = False
    schedule: Schedule = Schedule()
    # Changes to the paper's network. `tuned` turns some of them on.
    bypass: bool = False
    baseline: bool = False
    dropout: bool = True
    loss: str = "squared"
    query: str = "window"
    # `steps` is the paper's guide. `cells` is ours, which the fields after this one are for.
    guide: str = "steps"
    # 0 is as many as the denoiser's `heads`.
    encoder_heads: int = 0
    cell_dropout: float = 0.0
    level_noise: float = 0.0
    scale_noise: float = 0.0
    # A subclass may name its own kind of block.
    block_class: ClassVar[type[Block]] = Block

    def setup(self) -> None:
        variant = VARIANTS[self.variant]
        sizes = self.features, self.prototypes, self.prototype_width, self.prototype_heads
        self.retriever = PrototypeModule(*sizes, attend=variant.attend, frozen=variant.frozen_bank)
        learned = variant.learn_alpha
        self.strength = self.param("strength", nn.initializers.constant(self.alpha), ()) if learned else self.alpha
        self.side = SideInformation(self.time_embedding, self.feature_embedding)
        encoder = self.encoder_width, self.encoder_layers, self.encoder_heads or self.heads
        if self.guide == "cells":
            self.cells = CellGuide(*encoder, self.width, self.dtype)
            self.ends = self.variable("constants", "range", lambda: jnp.full((2, self.features), 1e9).at[0].set(-1e9))
        elif self.guide == "steps":
            self.encoder, self.spread = Encoder(*encoder, self.dtype), Guide(self.width, self.dtype, name="guide")
        else:
            raise ProctiError(f"There is no guide {self.guide!r}. Choose steps or cells.")
        step_width = self.width if self.guide == "cells" else self.encoder_width
        widths = self.features, self.width, self.blocks, self.heads, self.slots, step_width
        self.denoiser = Denoiser(*widths, self.dtype, self.remat, self.bypass, self.block_class)
        if self.baseline or self.guide == "cells":
            self.statistics = self.variable(
                "constants", "baseline", lambda: Statistics.neutral(self.features)._asdict()
            )
        # Checkpoints hold the denoiser's weights at the top level.
        nn.share_scope(self, self.denoiser)

    def __call__(self, windows: Windows, noisy: Signal, step: Int[Array, " window"], training: bool = False) -> Signal:
        """The noise in `noisy` (x_t), at each window's diffusion `step` (t - 1)."""
        return self.denoise(self.condition(windows, training), noisy, step, training=training)

    def tokens(self, windows: Windows) -> Float[Array, "window step feature 2"]:
        """Equation 1: the token z = [x, m] of each cell."""
        return jnp.stack([windows.values, windows.visible], axis=-1)

    def refine(
        self, high: Signal, dominant: Signal, regime: Float[Array, "window feature"]
    ) -> Float[Array, "window step signal"]:
        """Equation 5: h = [h^hf; h^dom + alpha r_b], with each feature's two signals side by side."""
        variant = VARIANTS[self.variant]
        shift = self.strength * regime[:, None]
        signals = jnp.stack([high + variant.into_high * shift, dominant + variant.into_dominant * shift], axis=-1)
        return signals.reshape(*high.shape[:2], -1)

    def condition(self, windows: Windows, training: bool = False) -> Context:
        """Lines 1 to 3 of Algorithm 2, and the encoding of their result h."""
        windows = windows.hide(windows.visible)
        return (self._by_cells if self.guide == "cells" else self._by_steps)(windows, training)

    @nn.nowrap
    def _by_steps(self, windows: Windows, training: bool) -> Context:
        visible = jnp.asarray(windows.visible)
        baseline = Baseline.of(windows, Statistics(**self.statistics.value)) if self.baseline else None
        values = jnp.asarray(windows.values) if baseline is None else baseline.shape
        high, dominant, retrieval = self._signals(values, windows, self.dominant_bins)
        is_real = jnp.any(windows.scorable, axis=1)
        encoded = self.encoder(self.refine(high, dominant, retrieval.regime), is_real, training)
        side = self.side(*values.shape[1:])
        guide, hints = self.spread(encoded, side, values.shape[2]), baseline and baseline.hints(visible)
        return Context(high, dominant, retrieval, Conditioning(values, visible, guide, side, hints), baseline)

    @nn.nowrap
    def _by_cells(self, windows: Windows, training: bool) -> Context:
        visible, (count, steps, features) = jnp.asarray(windows.visible), windows.values.shape
        statistics = Statistics(**self.statistics.value)
        baseline = plain = Baseline.of(windows, statistics)
        level = baseline.level()
        if training:
            # Later data may lie at other levels, and vary more or less, than any that was trained on.
            offset, own, shared = jax.random.normal(self.make_rng("dropout"), (3, count, 1, features))
            stretch = jnp.exp(self.scale_noise * (shared[..., :1] + own / 2))
            level, baseline = baseline.level(self.level_noise * offset), baseline._replace(unit=stretch * baseline.unit)
        bins = min(self.dominant_bins, max(steps // _STEPS_PER_BIN, 1))
        high, dominant, retrieval = self._signals(baseline.shape, windows._replace(values=level), bins)
        signals = self.refine(high, dominant, retrieval.regime).reshape(count, steps, features, -1)
        inputs = CellInputs(visible, baseline, level, signals, jnp.asarray(windows.clock))
        side = self.side(steps, features)
        estimate, guide, hints = self.cells(inputs, side, self.cell_dropout * training)
        estimate = estimate._replace(centre=plain.restrained(estimate.centre, visible, statistics, self.ends.value))
        hints = jnp.concatenate([hints, visible[..., None]], axis=-1)
        conditioning = Conditioning(baseline.shape, visible, guide, side, hints)
        return Context(high, dominant, retrieval, conditioning, estimate)

    @nn.nowrap
    def _signals(self, values: Signal, windows: Windows, bins: int) -> tuple[Signal, Signal, Retrieval]:
        """h^hf and h^dom of the `values`, and what the `windows` retrieve from the bank."""
        count, steps, features = values.shape
        spectrum = frequency.analyse(values)
        high, dominant = frequency.high_pass(spectrum, steps, self.cutoff), frequency.dominant(spectrum, steps, bins)
        variant = VARIANTS[self.variant]
        if not (variant.into_dominant or variant.into_high):
            return high, dominant, Retrieval(jnp.zeros((count, 0)), jnp.zeros((count, features)))
        tokens = self.tokens(windows)
        # The query is a mean over tokens. With a step's cells joined into one, it keeps the features apart.
        return high, dominant, self.retriever(tokens.reshape(count, steps, -1) if self.query == "feature" else tokens)

    def attention_maps(self, context: Context) -> list[AttentionMaps]:
        """The denoiser's attention maps, for a sampler to reuse."""
        return self.denoiser.attention_maps(context.conditioning)

    def denoise(
        self,
        context: Context,
        noisy: Signal,
        step: Int[Array, " window"],
        maps: list[AttentionMaps] | None = None,
        training: bool = False,
    ) -> Signal:
        """Line 6 of Algorithm 2: epsilon_theta, for a window whose context is known."""
        return self.denoiser(context.conditioning, noisy, step, maps, training and self.dropout)

    @nn.nowrap
    def error(self, predicted: Signal, target: Signal) -> Signal:
        """Each cell's share of the loss. The paper's is the squared error."""
        if self.loss == "huber":
            return 2 * jnp.asarray(optax.huber_loss(predicted, target, delta=_HUBER_DELTA))
        return (predicted - target) ** 2

    @nn.nowrap
    def step_weight(self, step: Int[Array, " window"]) -> Float[Array, " window"]:
        """The factor on each window's `error`, by its diffusion step t - 1. In the paper all steps count alike."""
        return jnp.ones(step.shape)

    def penalty(self, context: Context) -> Float[Array, "#window"]:
        """A term of the loss for each window, as on `context.retrieval`. The paper has none."""
        return jnp.zeros(())

    @nn.nowrap
    def estimate_error(self, centre: Signal, truth: Signal) -> Signal:
        """With the guide `cells`, each cell's share of the loss of the estimate, in z-units."""
        return jnp.abs(centre - truth)

    @nn.nowrap
    def draw(self, denoiser: Denoise, noise: Callable[[Array], Signal], steps: int | None) -> Signal:
        """One run of the sampler. `noise(i)` gives its i-th array of standard normal noise."""
        return self.schedule.sample(denoiser, noise, steps)
