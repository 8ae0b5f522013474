"""Running a model over any number of windows, in chunks of one shape, on every device."""

import math
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Int

from procti_jax.data.windows import Windows
from procti_jax.models.recipe import Prediction, Recipe, Variables
from procti_jax.runtime import memory, sharding
from procti_jax.runtime.process import quick_to_compile


@partial(jax.jit, static_argnums=(0, 1), compiler_options=quick_to_compile())
def predict(
    recipe: Recipe, draws: int, variables: Variables, windows: Windows, rows: Int[Array, "window step"], seed: Array
) -> Prediction:
    """`rows` numbers each step, and picks its noise."""
    keys = jax.vmap(jax.vmap(partial(jax.random.fold_in, jax.random.key(seed))))(rows)
    prediction = recipe.sample(variables, recipe.condition(variables, windows), keys, draws)

    def restore(values: Array | np.ndarray) -> Array:
        return jax.numpy.where(windows.visible, windows.values, values)

    return prediction._replace(centre=restore(prediction.centre), draws=restore(prediction.draws))


def chunk_size(recipe: Recipe, draws: int, windows: int, devices: int, on_cpu: bool) -> int:
    """How many of the `windows` one call takes, over all the devices."""
    each = recipe.windows_at_once(draws, on_cpu)
    if on_cpu:
        return each * devices
    # A few windows are not padded to a large chunk. Powers of two keep the number of programs small.
    needed = max(1, windows / devices)
    return devices * 2 ** min(math.floor(math.log2(each)), math.ceil(math.log2(needed)))


class Predictor:
    """Holds a model on the devices, and predicts chunks of windows with it."""

    def __init__(self, recipe: Recipe, variables: Variables, draws: int, seed: int, windows: int) -> None:
        """`windows` is how many there are to predict in all."""
        self._recipe, self._draws, self._count = recipe, draws, windows
        self._layout = sharding.DeviceLayout()
        self._variables, self._seed = sharding.place((variables, np.int32(seed)), self._layout.everywhere)
        self._size = chunk_size(recipe, draws, windows, self._layout.window_shards, sharding.on_cpu())

    def chunks(self) -> Iterator[slice]:
        """Slices that divide the windows into chunks."""
        return (slice(first, min(first + self._size, self._count)) for first in range(0, self._count, self._size))

    def _placed(self, windows: Windows, rows: Int[np.ndarray, "window step"]) -> tuple[Windows, Array]:
        """Padded to the one chunk size, and spread over the devices."""

        def padded(part: np.ndarray) -> np.ndarray:
            return np.pad(part, [(0, self._size - len(part))] + [(0, 0)] * (part.ndim - 1))

        return sharding.place(jax.tree.map(padded, (windows, rows.astype(np.int32))), self._layout.by_window)

    def traced(self, windows: Windows, rows: Int[np.ndarray, "window step"]) -> jax.stages.Traced:
        """The program that would predict this chunk, for analysis."""
        return predict.trace(self._recipe, self._draws, self._variables, *self._placed(windows, rows), self._seed)

    def __call__(self, windows: Windows, rows: Int[np.ndarray, "window step"]) -> Prediction:
        """Predict one chunk. Visible cells come back as they went in."""
        with memory.advising("sampling", "Set eval.dtype=bfloat16, or lower eval.draws or data.window."):
            padded = predict(self._recipe, self._draws, self._variables, *self._placed(windows, rows), self._seed)
            (centre, below, above, draws, weights), count = sharding.fetch(padded), len(rows)
        return Prediction(centre[:count], below[:count], above[:count], draws[:, :count], weights[:count])
