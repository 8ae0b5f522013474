"""Running a model over any number of windows, in chunks of one shape, on every device."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Int

from procti_jax.data.windows import Windows
from procti_jax.models.recipe import Prediction, Recipe, Variables
from procti_jax.runtime import sharding


@partial(jax.jit, static_argnums=(0, 1))
def predict(
    recipe: Recipe, draws: int, variables: Variables, windows: Windows, rows: Int[Array, "window step"], seed: Array
) -> Prediction:
    """`rows` numbers each step, and picks its noise."""
    keys = jax.vmap(jax.vmap(partial(jax.random.fold_in, jax.random.key(seed))))(rows)
    prediction = recipe.sample(variables, recipe.condition(variables, windows), keys, draws)

    def restore(values: Array | np.ndarray) -> Array:
        return jax.numpy.where(windows.visible, windows.values, values)

    return prediction._replace(centre=restore(prediction.centre), draws=restore(prediction.draws))


class Predictor:
    """Holds a model on the devices, and predicts chunks of windows with it."""

    def __init__(self, recipe: Recipe, variables: Variables, draws: int, seed: int) -> None:
        self._recipe, self._draws = recipe, draws
        self._layout = sharding.Layout()
        self._variables, self._seed = sharding.place((variables, np.int32(seed)), self._layout.everywhere)
        self._size = recipe.windows_at_once(draws, sharding.on_cpu()) * self._layout.window_shards

    def chunks(self, count: int) -> Iterator[slice]:
        """Slices that divide `count` windows into chunks."""
        return (slice(first, min(first + self._size, count)) for first in range(0, count, self._size))

    def placed(self, windows: Windows, rows: Int[np.ndarray, "window step"]) -> tuple[Windows, Array]:
        """Padded to the one chunk size, and spread over the devices."""

        def padded(part: np.ndarray) -> np.ndarray:
            return np.pad(part, [(0, self._size - len(part))] + [(0, 0)] * (part.ndim - 1))

        return sharding.place(jax.tree.map(padded, (windows, rows.astype(np.int32))), self._layout.by_window)

    def __call__(self, windows: Windows, rows: Int[np.ndarray, "window step"]) -> Prediction:
        """Predict one chunk. Visible cells come back as they went in."""
        padded = predict(self._recipe, self._draws, self._variables, *self.placed(windows, rows), self._seed)
        (centre, below, above, draws, weights), count = sharding.fetch(padded), len(rows)
        return Prediction(centre[:count], below[:count], above[:count], draws[:, :count], weights[:count])
