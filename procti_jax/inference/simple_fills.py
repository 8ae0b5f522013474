"""Simple fills, in z-units. Like the models, each sees one window at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from procti_jax.data.gaps import last_and_linear
from procti_jax.data.windows import Windows

Filled = Float[np.ndarray, "window step feature"]
_ROWS_TO_FIT = 200_000


def _last_and_linear(windows: Windows) -> list[Filled]:
    values = np.where(windows.visible, windows.values, np.nan)
    fills = last_and_linear(values.reshape(-1, values.shape[-1]), np.full(len(values), values.shape[1]))
    return [np.nan_to_num(fill).reshape(values.shape) for fill in fills]


def mean(windows: Windows) -> Filled:
    """Fill with the training mean, which is 0."""
    return np.where(windows.visible, windows.values, 0)


def last(windows: Windows) -> Filled:
    """Fill with the previous visible value, or with the next one if there is none."""
    return _last_and_linear(windows)[0]


def linear(windows: Windows) -> Filled:
    """Fill with a straight line, held level beyond the first and the last visible value."""
    return _last_and_linear(windows)[1]


class Regression(NamedTuple):
    """Least squares from whichever other features are visible in the same row."""

    covariance: Float[np.ndarray, "feature feature"]

    @classmethod
    def fit(cls, train: Float[np.ndarray, "row feature"]) -> "Regression":
        """Estimate the covariance from the pairs of cells that share a row."""
        rows = train[:: max(1, len(train) // _ROWS_TO_FIT)].astype(np.float64)
        seen, known = (~np.isnan(rows)).astype(float), np.nan_to_num(rows)
        variances, axes = np.linalg.eigh(known.T @ known / np.maximum(seen.T @ seen, 1))
        # Pairs seen in different rows can disagree; how far they do sets the ridge.
        ridge = 1e-4 + 2 * max(-variances.min(), 0) + (1 - seen.mean()) * 0.01
        return cls((axes * (np.maximum(variances, 0) + ridge)) @ axes.T)

    def fill(self, windows: Windows) -> Filled:
        """Fill each cell with its mean given the visible cells of its row."""
        filled = mean(windows)
        identity = np.eye(len(self.covariance))
        for window, visible in zip(filled, np.asarray(windows.visible), strict=True):
            systems = np.where(visible[:, :, None] & visible[:, None], self.covariance, identity)
            estimate = np.linalg.solve(systems, window[..., None])[..., 0] @ self.covariance
            window[~visible] = estimate[~visible]
        return filled


def by_name(train: Float[np.ndarray, "row feature"]) -> dict[str, Callable[[Windows], Filled]]:
    """The baselines that every benchmark is scored beside."""
    return {"linear": linear, "last": last, "mean": mean, "regression": Regression.fit(train).fill}
