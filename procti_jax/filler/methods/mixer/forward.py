"""The network's forward pass, on JAX's arrays or NumPy's.

It trains on JAX. A fill runs the same lines on NumPy, since loading JAX and compiling
would take longer than filling most tables does.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxtyping import Float

# How long, in rows, each part of a draw's error lasts.
TIME_SCALES = (0.2, 2.0, 8.0, 40.0, 400.0)
PROTOTYPES = 32
BLOCKS = 2

# The last layer's outputs: an offset, two log spreads, a logit for each time scale and a weight for each adjustment.
OUTPUTS_BEFORE_ADJUSTMENTS = 3 + len(TIME_SCALES)
_OFFSET = 0
_LOG_SPREADS = slice(1, 3)
_TIME_SCALE_LOGITS = slice(3, OUTPUTS_BEFORE_ADJUSTMENTS)
_ADJUSTMENT_WEIGHTS = slice(OUTPUTS_BEFORE_ADJUSTMENTS, None)
# Each output is multiplied by its gain, so that one learning rate suits them all.
_OFFSET_GAIN = 0.1
_LOG_SPREAD_GAIN = 0.3
_LOGIT_GAIN = 0.5
_ADJUSTMENT_GAIN = 0.03
_UNTRAINED_SPREAD = 2
_LOG_SPREAD_RANGE = (-6, 4)
_LARGEST_INPUT = 6
_LARGEST_LOGIT = 30
# The attention's logits are this times the cosine of query and key.
_SHARPNESS = 8
_EPSILON = 1e-5

Weights = Mapping[str, Any]
Activations = Float[Any, "cell width"]


class Output(NamedTuple):
    """The predictive distribution of each cell. Distances are in units of the features' scale."""

    # From the reference to the median.
    shift: Float[Any, " cell"]
    # From the median down to the 5% quantile, and up to the 95% one.
    below: Float[Any, " cell"]
    above: Float[Any, " cell"]
    # The share of the error's variance at each of TIME_SCALES.
    persistence: Float[Any, "cell scale"]
    attention: Float[Any, "cell prototype"]


def forward(
    weights: Weights, adjustments: Float[Any, "cell adjustment"], descriptors: Float[Any, "cell descriptor"]
) -> Output:
    """Decide how far to follow each adjustment, and how uncertain the result is."""
    arrays = adjustments.__array_namespace__()
    compressed = adjustments / arrays.sqrt(arrays.sqrt(1 + adjustments * adjustments))
    inputs = arrays.concatenate([compressed, descriptors], axis=-1).clip(-_LARGEST_INPUT, _LARGEST_INPUT)
    hidden = inputs @ weights["input"] + weights["input_bias"]
    # Each prototype scales the hidden units in its own way.
    attention = _attend_to_prototypes(weights, hidden)
    gains = attention @ (1 + weights["gains"])
    for block in range(BLOCKS):
        inner = _rms_norm(hidden) @ weights[f"expand{block}"] + weights[f"expand{block}_bias"]
        hidden = hidden + (arrays.maximum(inner, 0) * gains) @ weights[f"contract{block}"]

    outputs = _rms_norm(hidden) @ weights["output"] + weights["output_bias"]
    adjustment = arrays.einsum("ca,ca->c", outputs[:, _ADJUSTMENT_WEIGHTS], adjustments)
    shift = _OFFSET_GAIN * outputs[:, _OFFSET] + _ADJUSTMENT_GAIN * adjustment
    log_spreads = (_LOG_SPREAD_GAIN * outputs[:, _LOG_SPREADS]).clip(*_LOG_SPREAD_RANGE)
    below, above = _UNTRAINED_SPREAD * arrays.exp(log_spreads).T
    return Output(shift, below, above, _softmax(_LOGIT_GAIN * outputs[:, _TIME_SCALE_LOGITS]), attention)


def _rms_norm(hidden: Activations) -> Activations:
    squares = hidden.__array_namespace__().einsum("cw,cw->c", hidden, hidden)
    return hidden * ((squares / hidden.shape[-1] + _EPSILON) ** (-1 / 2))[:, None]


def _softmax(logits: Activations) -> Activations:
    odds = logits.__array_namespace__().exp(logits.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT))
    return odds / odds.sum(axis=-1, keepdims=True)


def _attend_to_prototypes(weights: Weights, hidden: Activations) -> Float[Any, "cell prototype"]:
    query = _rms_norm(hidden @ weights["query"])
    keys = _rms_norm(weights["keys"])
    return _softmax(query @ (_SHARPNESS / keys.shape[-1] * keys.T))
