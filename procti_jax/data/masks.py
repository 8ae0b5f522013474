"""Random masks, drawn on the device. True means that the value stays visible."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

Mask = Bool[Array, "window step feature"]
Shape = tuple[int, ...]

MEAN_GAP = 6.0
# The share of each feature that the paper hides in training.
TRAINING_RATE = 0.15


def markov(key: PRNGKeyArray, shape: Shape, rate: ArrayLike, mean_gap: ArrayLike = MEAN_GAP) -> Mask:
    """One two-state chain per feature, hiding a share `rate` in gaps of geometric length."""
    chances = jnp.moveaxis(jax.random.uniform(key, shape), 1, 0)
    ends = 1 / jnp.asarray(mean_gap)
    begins = ends * rate / (1 - jnp.asarray(rate))
    step = jnp.arange(len(chances))[:, None, None]
    after_hidden, after_visible = (
        jnp.where(step, turn, chances < rate) for turn in (chances >= ends, chances < begins)
    )
    # With no loop: a step sets the state, keeps it or flips it. So it is the last one set, and the flips since then.
    flips = jnp.cumsum(after_visible & ~after_hidden, axis=0) % 2
    latest = jax.lax.cummax(jnp.where(after_hidden == after_visible, 2 * step + (after_hidden ^ flips), 0), axis=0)
    return jnp.moveaxis(latest % 2 == flips, 0, 1)


def published_markov(
    generator: np.random.Generator | np.random.RandomState, shape: Shape, rate: float
) -> Bool[np.ndarray, "window step feature"]:
    """The same chain, from NumPy's random numbers in the order that the authors' scripts use them."""
    windows, steps, features = shape
    first, *later = np.moveaxis(generator.random((windows, features, 1 + steps)), -1, 0)
    keep = [first < 1 - rate]
    for chance in later[:-1]:
        keep.append(keep[-1] ^ (chance < np.where(keep[-1], rate / (1 - rate), 1) / MEAN_GAP))
    return np.stack(keep, axis=1)


def exact_count(key: PRNGKeyArray, shape: Shape, rate: float) -> Mask:
    """The authors' Beijing test masks: even runs, then single flips until round(rate L) cells are hidden."""
    chain_key, flip_key = jax.random.split(key)
    order = markov(chain_key, shape, 0.5) + jax.random.uniform(flip_key, shape)
    return order.argsort(axis=1).argsort(axis=1) >= round(rate * shape[1])


def point(key: PRNGKeyArray, visible: Mask, rate: float) -> Mask:
    """Hide int(rate n) of each window's n visible cells, evenly at random."""
    cells = jnp.reshape(visible, (len(visible), -1))
    ranks = jnp.where(cells, jax.random.uniform(key, cells.shape), 2.0).argsort(axis=1).argsort(axis=1)
    # In whole thousandths, since single precision would round 0.9 x 10 down to 8.
    return (ranks >= cells.sum(axis=1, keepdims=True) * round(1000 * rate) // 1000).reshape(visible.shape)


def scattered(key: PRNGKeyArray, shape: Shape) -> Mask:
    """Single cells, at a rate that differs from window to window and is more often low."""
    rate_key, cell_key = jax.random.split(key)
    return jax.random.uniform(cell_key, shape) > 0.08 + 0.87 * jax.random.uniform(rate_key, (shape[0], 1, 1)) ** 2


def few(key: PRNGKeyArray, shape: Shape) -> Mask:
    """From 6% to 30% of single cells, for data whose own gaps are those that it is scored on."""
    rate_key, cell_key = jax.random.split(key)
    return jax.random.uniform(cell_key, shape) > jax.random.uniform(rate_key, (shape[0], 1, 1), minval=0.06, maxval=0.3)


def borrowed(key: PRNGKeyArray, visible: Mask) -> Mask:
    """The next window's gaps in 10% to 45% of the features, and a few cells. So the data teaches its own kind."""
    share_key, feature_key, cell_key = jax.random.split(key, 3)
    windows, _, features = visible.shape
    # Padding comes last, and lends nothing.
    number = jnp.arange(1, windows + 1)
    other = jnp.asarray(visible)[number % jnp.max(number, where=visible.any(axis=(1, 2)), initial=1)]
    share = jax.random.uniform(share_key, (windows, 1, 1), minval=0.1, maxval=0.45)
    spared = jax.random.uniform(feature_key, (windows, 1, features)) > share
    return (other | spared) & (jax.random.uniform(cell_key, visible.shape) > 0.03)


def feature_drop(key: PRNGKeyArray, shape: Shape, count: ArrayLike, droppable: ArrayLike = True) -> Mask:
    """Hide `count` of the droppable features throughout each window."""
    order = jnp.where(droppable, jax.random.uniform(key, (shape[0], 1, shape[2])), 2.0)
    return jnp.broadcast_to(order.argsort(axis=2).argsort(axis=2) >= count, shape)


def sensor(key: PRNGKeyArray, shape: Shape, outage: int = 48) -> Mask:
    """Gaps as real sensors have them: 15% of cells in short gaps, 5% in outages of `outage` rows."""
    gap_key, outage_key = jax.random.split(key)
    windows, steps, features = shape
    # Outages may have begun before the first row. Their rate allows for those that overlap.
    begins = jax.random.bernoulli(outage_key, 1 - 0.95 ** (1 / outage), (windows, steps + outage, features))
    begun = jnp.cumsum(begins, axis=1)
    return markov(gap_key, shape, 0.15 / 0.95) & (begun[:, outage:] == begun[:, :steps])


def varied(key: PRNGKeyArray, shape: Shape, heaviest: float = 0.75) -> Mask:
    """Every kind of gap that a model must handle, mixed from window to window."""
    windows, steps, features = shape
    dial_key, gap_key, drop_key = jax.random.split(key, 3)
    kind, rate, gap, count, span, offset = jax.random.uniform(dial_key, (6, windows, 1, 1)[::-1]).T
    has_outage, has_blackout = kind < 0.35, kind > 0.9

    # Beside an outage the other sensors are mostly working.
    rate = jnp.where(has_outage, 0.5 * rate**3, 0.05 + (heaviest - 0.05) * rate)
    mean_gap = jnp.maximum(jnp.interp(gap, jnp.array([0, 0.3, 0.8, 1]), jnp.array([1, 5, 7, 16])), rate / (1 - rate))
    gaps = markov(gap_key, shape, rate[:, 0], mean_gap[:, 0])

    dropped = 1 + jnp.floor(count * max(2, features // 5))
    sensors_out = ~feature_drop(drop_key, shape, jnp.minimum(dropped, max(features - 1, 1))) & has_outage
    length = steps * jnp.where(has_outage, jnp.minimum(0.2 + 1.8 * span, 1), 0.02 + span**3)
    position = jnp.arange(steps)[:, None] - jnp.floor(offset * jnp.maximum(steps - length, 0))
    return gaps & ~((sensors_out | has_blackout) & (position >= 0) & (position < length))


def for_training(kind: str, key: PRNGKeyArray, visible: Mask) -> Mask:
    """A mask of the kind that `train.masks` names, for windows with these cells."""
    if kind == "borrowed":
        return borrowed(key, visible)
    by_shape: dict[str, Callable[[PRNGKeyArray, Shape], Mask]] = {"varied": varied, "point": scattered, "few": few}
    return markov(key, visible.shape, TRAINING_RATE) if kind == "markov" else by_shape[kind](key, visible.shape)
