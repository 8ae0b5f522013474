"""The paper's model, trained and sampled as the paper does."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Key, PRNGKeyArray
from ml_collections import ConfigDict

from procti_jax.data import masks
from procti_jax.data.scaling import Scaled
from procti_jax.data.windows import Spans, Windows, covering, cut, tiles
from procti_jax.models.noise import row_noise
from procti_jax.models.paper import algorithms, batching
from procti_jax.models.paper.blocks import AttentionMaps
from procti_jax.models.paper.diffusion import Schedule
from procti_jax.models.paper.network import Context, ProCTI
from procti_jax.models.recipe import Loss, Plan, Prediction, Variables, check_windows, window_shapes

_VALIDATION_BATCHES = 4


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
    averaging: float = 0.0
    estimates_by_sampling: bool = True

    @classmethod
    def from_config(cls, config: ConfigDict, features: int) -> "PaperRecipe":
        """The recipe that a config describes, for data with K `features`."""
        schedule = Schedule(config.diffusion.steps, config.diffusion.schedule)
        return cls(
            network=ProCTI(features=features, schedule=schedule, **config.model.to_dict()),
            window=config.data.window,
            batch_size=config.train.batch_size,
            epochs=config.train.epochs,
            learning_rate=config.train.learning_rate,
            weight_decay=config.train.weight_decay,
            sampling_steps=config.eval.sampling_steps,
            as_published=config.data.protocol != "measured",
        )

    def plan(self, train: Scaled, validation: Scaled, seed: int, steps: int) -> Plan:
        """Epochs over windows that do not overlap. The last weights are kept."""
        spans = (
            covering(train.lengths, self.window, self.window) if self.every_row else tiles(train.lengths, self.window)
        )
        held_out = tiles(validation.lengths, self.window)
        per_epoch = max(1, (math.floor if self.as_published else math.ceil)(len(spans) / self.batch_size))
        steps = steps or self.epochs * per_epoch

        def batch(step: int) -> Spans:
            epoch, index = divmod(step, per_epoch)
            order = np.random.default_rng([seed, epoch]).permutation(len(spans))
            return spans[order[index * self.batch_size : (index + 1) * self.batch_size]]

        held_out = np.random.default_rng(seed).permutation(held_out)[: _VALIDATION_BATCHES * self.batch_size]
        return Plan(steps, batch, held_out, validate_every=min(max(per_epoch, 10), math.ceil(steps / 4)), patience=0)

    def optimiser(self) -> optax.GradientTransformation:
        """Adam, with a little of the weights added to the gradient."""
        return optax.chain(optax.add_decayed_weights(self.weight_decay), optax.adam(self.learning_rate))

    def pace(self, step: Array | np.ndarray, steps: Array | np.ndarray) -> Float[Array, ""]:
        """The learning rate is constant."""
        return jnp.ones(())

    def initialise(self, key: PRNGKeyArray, train: Scaled) -> Variables:
        """The initial weights theta, the bank P and alpha."""
        chex.assert_shape(train.values, (None, self.network.features))
        return algorithms.init(self.network, key, cut(train, np.zeros((1, 2), int), self.window))

    def weight_shapes(self, variables: Variables) -> Variables:
        """Found by tracing the network, with nothing computed."""
        one = window_shapes(self.window, self.network.features)
        return jax.eval_shape(partial(algorithms.init, self.network), jax.random.key(0), one)["params"]

    def fallback(self, variables: Variables) -> None:
        """None, since the paper's model is scored as it is."""
        return None

    def mask(self, key: PRNGKeyArray, shape: masks.Shape) -> masks.Mask:
        """The keep-mask M of training: a Markov chain that hides 15% of each feature."""
        return masks.markov(key, shape, algorithms.TRAINING_RATE)

    def loss(self, variables: Variables, key: PRNGKeyArray, windows: Windows, training: bool) -> Loss:
        """One round of Algorithm 1: L_diff, the squared error of the noise, over the cells that M hides."""
        check_windows(windows, self.window, self.network.features)
        error, updated = algorithms.loss(self.network, variables, key, windows, training=training)
        return Loss(error, error, updated)

    def condition(self, variables: Variables, windows: Windows) -> tuple[Context, list[AttentionMaps]]:
        """Lines 1 to 3 of Algorithm 2, with the attention maps that follow from them."""
        check_windows(windows, self.window, self.network.features)
        return algorithms.condition(self.network, variables, windows)

    def sample(self, variables: Variables, condition: Any, keys: Key[Array, "window step"], draws: int) -> Prediction:
        """Lines 4 to 8 of Algorithm 2, once for each draw. The estimate is the draws' median."""
        chex.assert_shape(keys, (None, self.window))
        noise = partial(row_noise, keys, self.network.features)
        count = draws or algorithms.DRAWS
        samples = algorithms.reverse_process(self.network, variables, condition, noise, count, self.sampling_steps)
        context, _ = condition
        lower, upper = jnp.quantile(samples, jnp.array([0.05, 0.95]), axis=0)
        centre = jnp.quantile(samples, 0.5, axis=0, method="lower" if self.as_published else "linear")
        below, above = jnp.maximum(centre - lower, 1e-6), jnp.maximum(upper - centre, 1e-6)
        return Prediction(centre, below, above, samples[:draws], context.retrieval.weights)

    def windows_at_once(self, draws: int, on_cpu: bool) -> int:
        """How many windows one device should sample in one call."""
        network = self.network
        cells = self.window * network.features
        map_entries = cells * network.blocks * network.heads * (self.window + network.features)
        return batching.windows_at_once(cells * network.width, map_entries, draws or algorithms.DRAWS, on_cpu)
