"""The Gaussian fill: linear interpolation that knows the features move together.

The model is a second-order vector autoregression with full noise covariance. Its most likely hidden values
solve a linear system, which conjugate gradients approach from the linear fill.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from procti_jax.data import masks
from procti_jax.data.windows import Signal, Windows
from procti_jax.models.interpolation import Gaps, shift
from procti_jax.models.layers import EXACT

_ITERATIONS = 24
_FITTING_ROUNDS = 4


class Gaussian(NamedTuple):
    """A second-order vector autoregression. The field names are keys of the saved format."""

    # [x[t], x[t-1], x[t-2]] @ lags + [clock, 1] @ drift is standard normal noise.
    lags: Float[Array, "lagged feature"]
    drift: Float[Array, "clock feature"]
    # The inverse covariance of a single row.
    precision: Float[Array, "feature feature"]
    # The deviation of each feature's noise, which is its usual change in one step.
    usual_step: Float[Array, " feature"]
    # For each feature, how far to move from the linear fill to the Gaussian one.
    trust: Float[Array, " feature"]


class Fills(NamedTuple):
    """The linear fill, and the most likely one under the autoregression."""

    linear: Signal
    gaussian: Signal
    # For a feature with nothing visible, its variance given those that have something; else 0.
    uncertainty: Float[Array, "window 1 feature"]


def _with_constant(clock: ArrayLike) -> Array:
    return jnp.pad(clock, ((0, 0), (0, 0), (0, 1)), constant_values=1)


def _lagged(signal: Signal) -> Float[Array, "window step lagged"]:
    """[x[t], x[t-1], x[t-2]] for t from 1, the first row standing in for the one before it."""
    return jnp.concatenate([signal[:, 1:], signal[:, :-1], jnp.concatenate([signal[:, :1], signal[:, :-2]], 1)], -1)


def _lagged_transpose(parts: Float[Array, "window step lagged"]) -> Signal:
    now, before, earlier = jnp.split(jnp.pad(parts, ((0, 0), (1, 0), (0, 0))), 3, axis=-1)
    first = (jnp.arange(now.shape[1]) == 0)[:, None]
    return now + shift(before, -1) + shift(earlier, -2) + first * earlier[:, 1:2]


def _regress_absent(linear: Signal, gaps: Gaps, precision: Array) -> tuple[Signal, Array]:
    """Features with nothing visible have no linear fill; they start from a regression on the others."""
    absent = ~gaps.visible.any(axis=1)
    both = absent[:, :, None] & absent[:, None]
    inverse = jnp.linalg.inv(jnp.where(both, precision, jnp.eye(len(precision)))) * both
    regressed = linear - jnp.matmul(linear, jnp.matmul(precision, inverse, precision=EXACT), precision=EXACT)
    return regressed, jnp.abs(jnp.diagonal(inverse, axis1=1, axis2=2))[:, None]


def fill(model: Gaussian, windows: Windows, gaps: Gaps, noise: ArrayLike = 0.0) -> Fills:
    """With standard normal `noise`, the Gaussian fill is a posterior draw instead of the mode."""
    linear, uncertainty = _regress_absent(gaps.interpolate(jnp.asarray(windows.values)), gaps, model.precision)
    first = (jnp.arange(linear.shape[1]) == 0)[:, None]

    def gradient(signal: Signal, offset: ArrayLike) -> Signal:
        residual = jnp.matmul(_lagged(signal), model.lags, precision=EXACT) + offset
        pull = _lagged_transpose(jnp.matmul(residual, model.lags.T, precision=EXACT))
        prior = jnp.matmul(signal[:, :1], model.precision, precision=EXACT)
        return jnp.where(gaps.visible, 0, pull + first * prior)

    def dot(left: Signal, right: Signal) -> Float[Array, "window 1 1"]:
        return (left * right).sum((1, 2), keepdims=True)

    inverse_diagonal = 1 / (model.lags**2).reshape(3, len(model.trust), -1).sum((0, 2))

    def iterate(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        solution, residual, direction, size = state
        curved = gradient(direction, 0.0)
        stride = size / jnp.maximum(dot(direction, curved), 1e-20)
        residual -= stride * curved
        new_size = dot(residual, residual * inverse_diagonal)
        new_direction = residual * inverse_diagonal + new_size / jnp.maximum(size, 1e-20) * direction
        return (solution + stride * direction, residual, new_direction, new_size), None

    drift = jnp.matmul(_with_constant(windows.clock)[:, 1:], model.drift, precision=EXACT)
    residual = -gradient(linear, drift + noise)
    start: tuple[Array, ...] = (
        linear,
        residual,
        residual * inverse_diagonal,
        dot(residual, residual * inverse_diagonal),
    )
    solution = jax.lax.scan(iterate, start, length=_ITERATIONS)[0][0]
    return Fills(linear, jnp.where(jnp.isfinite(solution), solution, linear), uncertainty)


@jax.jit
def _fill_some(model: Gaussian, windows: Windows, noise: Array) -> Fills:
    return fill(model, windows, Gaps.of(jnp.asarray(windows.visible)), noise)


def independent(features: int, clock_width: int) -> Gaussian:
    """Unrelated random walks, whose most likely fill is linear interpolation."""
    identity = np.eye(features)
    lags = np.concatenate([identity, -identity, 0 * identity]) / 0.3
    return _from_host(lags, np.zeros((clock_width + 1, features)), identity, np.full(features, 0.3), np.zeros(features))


def _from_host(*parts: np.ndarray) -> Gaussian:
    return Gaussian(*(jax.device_put(part.astype(np.float32)) for part in parts))


def fit(key: PRNGKeyArray, windows: Windows, rows: int) -> Gaussian:
    """A few rounds of fill and refit. `rows` is the size of the data, which overlapping windows overstate."""
    count, steps, features = windows.values.shape
    model = independent(features, windows.clock.shape[-1])
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    silence = np.zeros((count, steps - 1, features), np.float32)
    filled = _fill_some(model, windows, silence).linear
    for _ in range(_FITTING_ROUNDS if not windows.visible[windows.scorable].all() else 0):
        # Draws, not modes: refitting on smooth fills would talk the noise down to nothing.
        model = _refit(np.asarray(filled, np.float64), windows, rows)
        filled = _fill_some(model, windows, generator.standard_normal(silence.shape, np.float32)).gaussian
    model = _refit(np.asarray(filled, np.float64), windows, rows)

    keep = np.asarray(jax.jit(masks.markov, static_argnums=1)(key, (count, steps, features), 0.3))
    linear, gaussian, _ = map(np.asarray, _fill_some(model, windows.hide(keep), silence))
    choices, targets = np.linspace(0, 1, 5), windows.targets(keep)
    errors = [(np.abs(linear + c * (gaussian - linear) - windows.values) * targets).sum((0, 1)) for c in choices]
    return model._replace(trust=jnp.asarray(choices[np.argmin(errors, axis=0)], jnp.float32))


def _shrunk(covariance: np.ndarray, share: float, floor: float) -> np.ndarray:
    return (1 - share) * covariance + np.diag(share * np.diag(covariance) + floor)


def _refit(filled: np.ndarray, windows: Windows, rows: int) -> Gaussian:
    features = filled.shape[-1]
    usable = np.asarray(windows.visible.any(axis=2))
    triples = usable[:, 2:] & usable[:, 1:-1] & usable[:, :-2]
    now, before, earlier = filled[:, 2:][triples], filled[:, 1:-1][triples], filled[:, :-2][triples]
    if len(now) < 8:
        return independent(features, windows.clock.shape[-1])
    clock = np.asarray(windows.clock)[:, 2:][triples]
    # Regressing the change means that the ridge pulls towards a random walk.
    inputs = np.concatenate([before, before - earlier, clock, np.ones((len(now), 1))], axis=1)
    uncertainty = min(inputs.shape[1] / rows, 1.0)
    gram = inputs.T @ inputs / len(now)
    weights = np.linalg.solve(gram + np.diag(uncertainty * np.diag(gram) + 1e-9), inputs.T @ (now - before) / len(now))
    errors = now - before - inputs @ weights
    covariance = _shrunk(errors.T @ errors / len(now), max(0.5 * uncertainty, 0.003), 1e-6)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T

    level, momentum, drift = np.split(weights, [features, 2 * features])
    identity = np.eye(features)
    lags = np.concatenate([identity, -identity - level - momentum, momentum]) @ whiten
    precision = np.linalg.inv(_shrunk(now.T @ now / len(now), 0.1 * uncertainty, 1e-4))
    return _from_host(lags, -drift @ whiten, precision, np.sqrt(np.diag(covariance)), np.zeros(features))
