"""The masks of TSI-Bench. They are [window, step, feature], and true where a value stays visible."""

import math

import numpy as np
from jaxtyping import Bool

from procti_jax.errors import ProctiError

Keep = Bool[np.ndarray, "window step feature"]
SampleShape = tuple[int, int, int]
# A subsequence is this share of a window.
_RUN_SHARE = 0.75
# A block is this many steps long, and this many columns wide.
_BLOCK_SIZE = 6


def point(generator: np.random.Generator, shape: SampleShape, rate: float) -> Keep:
    """Hide each cell with probability `rate`."""
    return generator.random(shape) >= rate


def subsequence(generator: np.random.Generator, shape: SampleShape, rate: float) -> Keep:
    """Hide one long run in as many of the windows' columns as make a share `rate` of all cells."""
    windows, steps, features = shape
    run = round(_RUN_SHARE * steps)
    count = min(math.ceil(windows * features * rate * steps / run), windows * features)
    chosen = generator.permutation(windows * features).reshape(windows, 1, features) < count
    position = np.arange(steps)[:, None] - generator.integers(steps - run + 1, size=(windows, 1, features))
    return ~(chosen & (position >= 0) & (position < run))


def block(generator: np.random.Generator, shape: SampleShape, factor: float) -> Keep:
    """Hide squares that may overlap. Their number is proportional to `factor`, which is not the share hidden."""
    windows, steps, features = shape
    if min(steps, features) < _BLOCK_SIZE:
        raise ProctiError(f"A block mask needs at least {_BLOCK_SIZE} features. Choose another config.data.mask.")
    placements = features - _BLOCK_SIZE + 1
    count = math.ceil(windows * placements * factor * steps * features / _BLOCK_SIZE**2)
    window, step, feature = generator.integers([windows, steps - _BLOCK_SIZE + 1, placements], size=(count, 3)).T
    keep = np.ones(shape, bool)
    for down, across in np.ndindex(_BLOCK_SIZE, _BLOCK_SIZE):
        keep[window, step + down, feature + across] = False
    return keep


BY_NAME = {"point": point, "subsequence": subsequence, "block": block}
