"""Quantiles along the first axis of an array, quicker than NumPy's own for many short columns."""

import numpy as np
from jaxtyping import Float


def weighted_median(
    values: Float[np.ndarray, "sample *cells"], weights: Float[np.ndarray, "sample *cells"]
) -> Float[np.ndarray, "*cells"]:
    """NaN values are left out, and the result is NaN where nothing has any weight. `weights` may be broadcast."""
    order = values.argsort(axis=0)
    ordered = np.take_along_axis(values, order, axis=0)
    weight_so_far = np.where(np.isnan(ordered), 0, np.take_along_axis(weights, order, axis=0)).cumsum(axis=0)
    half = weight_so_far[-1] / 2
    lower, upper = (
        np.take_along_axis(ordered, reached.argmax(axis=0)[None], axis=0)[0]
        for reached in (weight_so_far >= half, weight_so_far > half)
    )
    return np.where(half > 0, (lower + upper) / 2, np.nan)


def median(values: Float[np.ndarray, "sample *cells"]) -> Float[np.ndarray, "*cells"]:
    """NaN values are left out."""
    return weighted_median(values, np.ones((len(values),) + (1,) * (values.ndim - 1)))
