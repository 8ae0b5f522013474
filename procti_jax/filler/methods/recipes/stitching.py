"""Predicting whole series from overlapping windows, blended so that no seam shows."""

import numpy as np
from jaxtyping import Bool, Int

from procti_jax.data.scaling import Scaled
from procti_jax.data.windows import Spans, covering, cut, rows_of
from procti_jax.inference.prediction import Predictor
from procti_jax.inference.trained import Model
from procti_jax.models.recipe import Prediction
from procti_jax.runtime.progress import Progress


def spans_and_need(
    lengths: Int[np.ndarray, " series"], window: int, wanted: Bool[np.ndarray, " row"]
) -> tuple[Spans, Bool[np.ndarray, " window"]]:
    """Windows that overlap by half and reach every row, and whether each holds a wanted row."""
    spans = covering(lengths, window, stride=window // 2)
    wanted_before = np.append(0, np.cumsum(wanted))
    return spans, wanted_before[spans.sum(axis=1)] > wanted_before[spans[:, 0]]


def stitch(
    model: Model, series: Scaled, draws: int, seed: int, wanted: Bool[np.ndarray, " row"] | None = None
) -> tuple[Prediction, Spans]:
    """A prediction for the wanted rows, or for all, and the windows whose prototype weights it holds.

    A window with no wanted row is not run, and gets even prototype weights.
    """
    window, wanted = model.recipe.window, np.ones(len(series.values), bool) if wanted is None else wanted
    spans, needed = spans_and_need(series.lengths, window, wanted)
    # At least one is run, which tells how many prototypes there are.
    chosen = np.flatnonzero(needed) if needed.any() else np.zeros(1, int)
    # A window knows least at its ends, where it fades out as its neighbour fades in.
    taper = np.sin(np.pi * (np.arange(window) + 0.5) / window).astype(np.float32)[:, None] ** 2
    totals = np.zeros((3 + draws, *series.values.shape), np.float32)
    weights = np.zeros((len(series.values), 1), np.float32)
    predictor = Predictor(model.sampler, model.variables, draws, seed, len(chosen))
    attention = []
    with Progress("Sampling", len(chosen), "window") as progress:
        for chunk in predictor.chunks():
            own = spans[chosen[chunk]]
            part = predictor(cut(series, own, window), rows_of(own, window)[0])
            layers = np.concatenate([np.stack([part.centre, part.below, part.above]), part.draws])
            for index, (start, length) in enumerate(own):
                totals[:, start : start + length] += taper[:length] * layers[:, index, :length]
                weights[start : start + length] += taper[:length]
            attention.append(part.prototype_weights)
            progress.advance(len(own))
    totals /= np.where(weights > 0, weights, 1)
    prototypes = attention[0].shape[1]
    prototype_weights = np.full((len(spans), prototypes), 1 / max(prototypes, 1), np.float32)
    prototype_weights[chosen] = np.concatenate(attention)
    return Prediction(totals[0], totals[1], totals[2], totals[3:], prototype_weights), spans
