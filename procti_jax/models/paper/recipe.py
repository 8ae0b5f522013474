"""The paper's model, trained and sampled as the paper does. `tuned` changes some of the settings."""

import math
import pkgutil
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Key, PRNGKeyArray
from ml_collections import ConfigDict

from procti_jax.config import like_default, own_fields
from procti_jax.data import masks
from procti_jax.data.clock import CLOCK_WIDTH
from procti_jax.data.scaling import Scaled
from procti_jax.data.windows import Cropper, Spans, Windows, covering, cut, tiles
from procti_jax.errors import ProctiError
from procti_jax.models.muon import muon
from procti_jax.models.noise import row_noise
from procti_jax.models.paper import algorithms, batching
from procti_jax.models.paper.cell_guide import CellEstimate
from procti_jax.models.paper.diffusion import Schedule
from procti_jax.models.paper.losses import losses
from procti_jax.models.paper.network import Context, ProCTI
from procti_jax.models.recipe import Loss, Plan, Prediction, Variables, check_windows, window_shapes
from procti_jax.runtime.notices import listed

_VALIDATION_BATCHES, _VALIDATIONS_OF_CROPS = 4, 10
_STEPS_PER_VALIDATION_BATCH, _MOST_VALIDATED = 6, 512
# About 80% of the errors lie within this many of the guide's scales.
_SPREAD_OVER_SCALE = 2
_WARM_UP_STEPS, _LARGEST_GRADIENT = 50, 1.0
_BASELINE_WINDOWS = 512


@dataclass(frozen=True)
class PaperRecipe:
    """A `Recipe` that follows Algorithm 1 in training, and Algorithm 2 in sampling."""

    network: ProCTI
    window: int
    batch_size: int
    epochs: int
    learning_rate: float
    weight_decay: float
    sampling_steps: int
    # Whether to drop each epoch's partial batch and take the lower of two middle draws, as the authors' scripts do.
    as_published: bool = False
    # Whether the ends of series that do not fill a window are trained on too. The paper drops them.
    every_row: bool = False
    # Changes to the paper's training and sampling. `tuned` turns them on.
    mask_kind: str = "markov"
    crops: bool = False
    decay: bool = False
    optimiser_kind: str = "adam"
    mirrored: bool = False
    averaging: float = 0.0
    matrix_decay: float = 0.0
    denoised_share: float = 1.0

    @property
    def estimates_by_sampling(self) -> bool:
        """The guide `cells` has an estimate of its own."""
        return self.network.guide != "cells"

    @classmethod
    def from_config(cls, config: ConfigDict, features: int) -> "PaperRecipe":
        """The recipe that a config describes, for data with K `features`."""
        schedule = Schedule(config.diffusion.steps, config.diffusion.schedule, config.diffusion.target)
        return cls(
            network=_network(config, features, schedule),
            window=config.data.window,
            batch_size=config.train.batch_size,
            epochs=config.train.epochs,
            learning_rate=config.train.learning_rate,
            weight_decay=config.train.weight_decay,
            sampling_steps=config.eval.sampling_steps,
            as_published=config.data.protocol != "measured",
            mask_kind=config.train.masks,
            crops=config.train.crops,
            decay=config.train.decay,
            optimiser_kind=config.train.optimiser,
            mirrored=config.eval.mirrored,
            averaging=config.train.averaging,
            matrix_decay=config.train.matrix_decay,
            denoised_share=config.train.denoised_share,
        )

    def in_dtype(self, dtype: str) -> "PaperRecipe":
        """The same, with another compute type."""
        return replace(self, network=self.network.clone(dtype=dtype))

    def plan(self, train: Scaled, validation: Scaled, seed: int, steps: int) -> Plan:
        """Epochs over windows that do not overlap, or over as many random crops.

        The paper's guide keeps its last weights, and the guide `cells` those whose estimate validates best.
        """
        spans = (
            covering(train.lengths, self.window, self.window) if self.every_row else tiles(train.lengths, self.window)
        )
        per_epoch = max(1, (math.floor if self.as_published else math.ceil)(len(spans) / self.batch_size))
        steps = steps or self.epochs * per_epoch

        crop = Cropper(train.lengths, self.window)

        def batch(step: int) -> Spans:
            if self.crops:
                return crop(np.random.default_rng([seed, 0, step]), self.batch_size)
            epoch, index = divmod(step, per_epoch)
            order = np.random.default_rng([seed, epoch]).permutation(len(spans))
            return spans[order[index * self.batch_size : (index + 1) * self.batch_size]]

        every = math.ceil(steps / _VALIDATIONS_OF_CROPS) if self.crops else max(per_epoch, 10)
        every, generator = min(every, math.ceil(steps / 4)), np.random.default_rng(seed)
        if self.estimates_by_sampling:
            held_out = generator.permutation(tiles(validation.lengths, self.window))
            held_out = held_out[: _VALIDATION_BATCHES * self.batch_size]
            return Plan(steps, batch, held_out, every, patience=0, may_keep_initial=False)
        count = np.clip(
            every // _STEPS_PER_VALIDATION_BATCH, _VALIDATION_BATCHES, _MOST_VALIDATED // self.batch_size + 1
        )
        held_out = Cropper(validation.lengths, self.window)(generator, count * self.batch_size)
        # The initial estimate is the line, which is hard to beat on a random walk, but its draws are untrained.
        return Plan(steps, batch, held_out, every, patience=steps, may_keep_initial=False)

    def optimiser(self) -> optax.GradientTransformation:
        """Adam, with a little of the weights added to the gradient."""
        step = optax.adam(self.learning_rate)
        if self.optimiser_kind == "muon":
            step = optax.chain(muon(_is_hidden_matrix), optax.scale(-self.learning_rate))
        clipping = [optax.clip_by_global_norm(_LARGEST_GRADIENT)] * self.decay
        shrinking = [optax.add_decayed_weights(-self.learning_rate * self.matrix_decay, _hidden_matrices)]
        decay = optax.add_decayed_weights(self.weight_decay)
        return optax.chain(*clipping, decay, step, *shrinking * bool(self.matrix_decay))

    def pace(self, step: Array | np.ndarray, steps: Array | np.ndarray) -> Float[Array, ""]:
        """The learning rate is constant. With `decay` it warms up, and falls to zero over the second half."""
        if not self.decay:
            return jnp.ones(())
        return jnp.minimum(jnp.minimum((step + 1) / _WARM_UP_STEPS, 1), 2 * (1 - step / steps))

    def initialise(self, key: PRNGKeyArray, train: Scaled) -> Variables:
        """The initial weights theta, the bank P and alpha."""
        chex.assert_shape(train.values, (None, self.network.features))
        spans = Cropper(train.lengths, self.window)(np.random.default_rng(0), _BASELINE_WINDOWS)
        return algorithms.init(self.network, key, cut(train, spans, self.window))

    def weight_shapes(self, variables: Variables) -> Variables:
        """Found by tracing the network, with nothing computed."""
        # The data's covariates decide how many inputs the guide `cells` has beside the clock.
        clock = variables["params"].get("cells", {}).get("clock", {}).get("kernel", range(CLOCK_WIDTH))
        one = window_shapes(self.window, self.network.features, len(clock))
        return jax.eval_shape(partial(algorithms.init, self.network), jax.random.key(0), one)["params"]

    def fallback(self, variables: Variables) -> None:
        """None, since the paper's model is scored as it is."""
        return None

    def loss(self, variables: Variables, key: PRNGKeyArray, windows: Windows, training: bool) -> Loss:
        """One round of Algorithm 1: L_diff, the squared error of the noise, over the cells that M hides."""
        check_windows(windows, self.window, self.network.features)

        def mask(key: PRNGKeyArray, _: masks.Shape) -> masks.Mask:
            return masks.for_training(self.mask_kind, key, jnp.asarray(windows.visible))

        return losses(self.network, variables, key, windows, training, mask, self.denoised_share * training)

    def condition(self, variables: Variables, windows: Windows) -> Context:
        """Lines 1 to 3 of Algorithm 2."""
        check_windows(windows, self.window, self.network.features)
        return algorithms.condition(self.network, variables, windows)

    def sample(self, variables: Variables, condition: Any, keys: Key[Array, "window step"], draws: int) -> Prediction:
        """Lines 4 to 8 of Algorithm 2, once for each draw. The estimate is the guide's, or else the draws' median."""
        chex.assert_shape(keys, (None, self.window))
        context, count = condition, draws or algorithms.DRAWS
        pairs = count // 2 * (self.mirrored and self.estimates_by_sampling)

        def noise(draw: Array, index: Array) -> Array:
            """The chains after the last draw are the first ones again, with opposite noise."""
            if not pairs:
                return row_noise(keys, self.network.features, draw, index)
            return jnp.where(draw < count, 1, -1) * row_noise(keys, self.network.features, draw % count, index)

        def drawn(chains: int) -> Array:
            return algorithms.reverse_process(self.network, variables, context, noise, chains, self.sampling_steps)

        if isinstance(context.start, CellEstimate):
            centre, spread = context.start.centre, _SPREAD_OVER_SCALE * context.start.scale
            samples = drawn(draws) if draws else jnp.zeros((0, *centre.shape))
            return Prediction(centre, spread, spread, samples, context.retrieval.weights)
        samples = drawn(count + pairs)
        lower, upper = jnp.quantile(samples[:count], jnp.array([0.05, 0.95]), axis=0)
        if pairs:
            centre = jnp.median(jnp.concatenate([samples[:pairs], samples[count:]]), axis=0)
        else:
            centre = jnp.quantile(samples, 0.5, axis=0, method="lower" if self.as_published else "linear")
        below, above = jnp.maximum(centre - lower, 1e-6), jnp.maximum(upper - centre, 1e-6)
        return Prediction(centre, below, above, samples[:draws], context.retrieval.weights)

    def windows_at_once(self, draws: int, on_cpu: bool) -> int:
        """How many windows one device should sample in one call."""
        network = self.network
        cells = self.window * network.features
        map_entries = cells * network.blocks * network.heads * (self.window + network.features)
        return batching.windows_at_once(cells * network.width, map_entries, draws or algorithms.DRAWS, on_cpu)


def _is_hidden_matrix(path: str) -> bool:
    return path.startswith(("block", "encoder/layer", "cells/layer", "head/hidden")) and path.endswith("kernel")


def _hidden_matrices(params: Variables) -> Variables:
    name = partial(jax.tree_util.keystr, simple=True, separator="/")
    return jax.tree.map_with_path(lambda path, _: _is_hidden_matrix(name(path)), params)


def _network(config: ConfigDict, features: int, schedule: Schedule) -> ProCTI:
    settings = config.model.to_dict()
    network, given = _network_class(settings.pop("network")), own_fields(config.network.fields)
    own = {field.name: field.default for field in fields(network) if field.name not in ProCTI.__dataclass_fields__}
    if unknown := given.keys() - own.keys():
        choices = f"Its own fields are {listed(list(own))}." if own else "It has none of its own."
        raise ProctiError(f"{network.__name__} has no field {min(unknown)!r}. {choices}")
    typed = {name: like_default(own[name], value, f"model.{name}") for name, value in given.items()}
    return network(features=features, schedule=schedule, **settings, **typed)


def _network_class(name: str) -> type[ProCTI]:
    try:
        found = pkgutil.resolve_name(name) if name else ProCTI
    except (ImportError, AttributeError, ValueError) as error:
        remedy = "Give it as MODULE:CLASS, with the module in the current folder or on PYTHONPATH."
        raise ProctiError(f"model.network is {name!r}, which cannot be imported: {error}. {remedy}") from error
    if not (isinstance(found, type) and issubclass(found, ProCTI)):
        raise ProctiError(f"model.network is {name!r}; it must be a subclass of procti_jax.nn.ProCTI.")
    return found
