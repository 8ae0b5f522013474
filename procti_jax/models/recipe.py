"""What training, checkpoints and scoring need from a recipe."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import chex
import jax
import numpy as np
import optax
from jaxtyping import Array, Float, Key, PRNGKeyArray

from procti_jax.data.scaling import Scaled
from procti_jax.data.windows import Spans, Windows

# Flax collections: "params" is trained, and any other is carried along.
Variables = dict[str, Any]


class Loss(NamedTuple):
    """The result of one pass over a batch."""

    objective: Float[Array, ""]
    # What validation watches.
    score: Float[Array, ""]
    # The collections that this pass changed, such as batch statistics.
    updated: Variables


class Prediction(NamedTuple):
    """In z-units. What it holds at visible cells means nothing."""

    centre: Float[Array | np.ndarray, "*rows feature"]
    # How far the truth is likely to lie on either side; calibration scales these.
    below: Float[Array | np.ndarray, "*rows feature"]
    above: Float[Array | np.ndarray, "*rows feature"]
    draws: Float[Array | np.ndarray, "draw *rows feature"]
    prototype_weights: Float[Array | np.ndarray, "window prototype"]


class Plan(NamedTuple):
    """How a recipe spends its training on one data set."""

    steps: int
    # The windows of a step's batch, as a function of the step alone so that a run can resume.
    batch: Callable[[int], Spans]
    validation: Spans
    validate_every: int
    # Validations without a better score before training stops, keeping the best. 0 keeps the last weights.
    patience: int
    # Whether the best weights may be the initial ones, which are then validated too.
    may_keep_initial: bool = True


class Recipe(Protocol):
    """Hashable, so that it can be a static argument of `jit`."""

    @property
    def window(self) -> int:
        """The number of steps in a window."""

    @property
    def batch_size(self) -> int:
        """The number of windows in a training batch."""

    @property
    def learning_rate(self) -> float:
        """The rate that the optimiser has. Its updates are proportional to it."""

    @property
    def averaging(self) -> float:
        """The decay of the moving average of weights that is validated and kept; 0 for none."""

    @property
    def mask_kind(self) -> str:
        """The gaps that it is trained and calibrated on."""

    @property
    def estimates_by_sampling(self) -> bool:
        """Whether its estimate is the median of its draws, which so must be made even if none is asked for."""

    def in_dtype(self, dtype: str) -> "Recipe":
        """The same, with another compute type."""

    def plan(self, train: Scaled, validation: Scaled, seed: int, steps: int) -> Plan:
        """`steps` of 0 asks for the recipe's own budget."""

    def optimiser(self) -> optax.GradientTransformation:
        """The optimiser, whose updates are then multiplied by `pace`."""

    def pace(self, step: Array | np.ndarray, steps: Array | np.ndarray) -> Float[Array, ""]:
        """The factor on the learning rate at `step` of `steps`."""

    def initialise(self, key: PRNGKeyArray, train: Scaled) -> Variables:
        """The initial variables, with any part that is fitted on `train` before training."""

    def weight_shapes(self, variables: Variables) -> Variables:
        """The shapes of the "params" that the network uses. `variables` only tell the shape of its data."""

    def fallback(self, variables: Variables) -> Variables | None:
        """Weights whose estimate is linear interpolation, if the recipe has such."""

    def loss(self, variables: Variables, key: PRNGKeyArray, windows: Windows, training: bool) -> Loss:
        """Hide some visible cells, and score the model on them."""

    def condition(self, variables: Variables, windows: Windows) -> Any:
        """All that depends on the windows alone, computed once for every step and draw."""

    def sample(self, variables: Variables, condition: Any, keys: Key[Array, "window step"], draws: int) -> Prediction:
        """With `draws` of 0, only the centre and its spread are wanted."""

    def windows_at_once(self, draws: int, on_cpu: bool) -> int:
        """How many windows one device should sample in one call."""


def check_windows(windows: Windows, steps: int, features: int) -> None:
    """Broadcasting would let many a wrong shape through. Under `jit` this runs once, while tracing."""
    chex.assert_rank(windows.values, 3)
    count = len(windows.values)
    chex.assert_shape([windows.values, windows.visible], (count, steps, features))
    chex.assert_shape(windows.clock, (count, steps, None))
    chex.assert_shape(windows.scorable, (count, steps))


def window_shapes(steps: int, features: int, clock: int = 0) -> Windows:
    """Stand-ins for a batch of one window."""
    values = np.zeros((1, steps, features), np.float32)
    return shapes_of(Windows.of(values)._replace(clock=np.zeros((1, steps, clock), np.float32)))


def shapes_of(tree: Any) -> Any:
    """Stand-ins with the same shapes and types, for tracing."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)
