"""The mixer's forward pass, on JAX's arrays or NumPy's.

It trains as a Flax module. A fill runs the same lines on NumPy, since loading JAX and compiling would take longer
than filling most tables does.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxtyping import Float

# How long, in rows, each part of a draw's error lasts.
TIME_SCALES = (0.2, 2.0, 8.0, 40.0, 400.0)
PROTOTYPES = 32
BLOCKS = 2
# Before the amounts of the moves come an offset, two spreads, and a logit for each time scale.
OTHER_OUTPUTS = 3 + len(TIME_SCALES)

Weights = Mapping[str, Any]
Units = Float[Any, "cell width"]


class Verdict(NamedTuple):
    """In the evidence's unit."""

    # From the reference to the median.
    shift: Float[Any, " cell"]
    # From the median down to the 5% quantile, and up to the 95% one.
    below: Float[Any, " cell"]
    above: Float[Any, " cell"]
    # The share of the error's variance at each of TIME_SCALES.
    persistence: Float[Any, "cell scale"]
    attention: Float[Any, "cell prototype"]


def _normalise(units: Units) -> Units:
    squares = units.__array_namespace__().einsum("cw,cw->c", units, units)
    return units * ((squares / units.shape[-1] + 1e-5) ** -0.5)[:, None]


def _softmax(logits: Units) -> Units:
    odds = logits.__array_namespace__().exp(logits.clip(-30, 30))
    return odds / odds.sum(axis=-1, keepdims=True)


def _retrieve(weights: Weights, units: Units) -> Float[Any, "cell prototype"]:
    """Attention by cosine over a learned bank of situations."""
    query, keys = _normalise(units @ weights["query"]), _normalise(weights["keys"])
    return _softmax(query @ (8 / keys.shape[-1] * keys.T))


def weigh(weights: Weights, moves: Float[Any, "cell move"], cues: Float[Any, "cell cue"]) -> Verdict:
    arrays = moves.__array_namespace__()
    softened = moves / arrays.sqrt(arrays.sqrt(1 + moves * moves))
    units = arrays.concatenate([softened, cues], axis=-1).clip(-6, 6) @ weights["input"] + weights["input_bias"]
    # Each prototype scales the hidden units in its own way.
    attention = _retrieve(weights, units)
    gains = attention @ (1 + weights["gains"])
    for block in range(BLOCKS):
        inner = _normalise(units) @ weights[f"expand{block}"] + weights[f"expand{block}_bias"]
        units = units + (arrays.maximum(inner, 0) * gains) @ weights[f"contract{block}"]

    outputs = _normalise(units) @ weights["output"] + weights["output_bias"]
    shift = 0.1 * outputs[:, 0] + 0.03 * arrays.einsum("cm,cm->c", outputs[:, OTHER_OUTPUTS:], moves)
    below, above = 2 * arrays.exp((0.3 * outputs[:, 1:3]).clip(-6, 4)).T
    return Verdict(shift, below, above, _softmax(0.5 * outputs[:, 3:OTHER_OUTPUTS]), attention)
