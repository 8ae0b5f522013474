"""Predicting whole series from overlapping windows, blended so that no seam shows."""

import numpy as np

from procti_jax.data.scaling import Scaled
from procti_jax.data.windows import Spans, covering, cut, rows_of
from procti_jax.inference.prediction import Predictor
from procti_jax.inference.trained import Model
from procti_jax.models.recipe import Prediction


def stitch(model: Model, series: Scaled, draws: int, seed: int) -> tuple[Prediction, Spans]:
    """A prediction for every row, and the windows whose prototype weights it holds."""
    window = model.recipe.window
    spans = covering(series.lengths, window, stride=window // 2)
    # A window knows least at its ends, where it fades out as its neighbour fades in.
    taper = np.sin(np.pi * (np.arange(window) + 0.5) / window).astype(np.float32)[:, None] ** 2
    totals = np.zeros((3 + draws, *series.values.shape), np.float32)
    weights = np.zeros((len(series.values), 1), np.float32)
    predictor, attention = Predictor(model.recipe, model.variables, draws, seed), []
    for chunk in predictor.chunks(len(spans)):
        part = predictor(cut(series, spans[chunk], window), rows_of(spans[chunk], window)[0])
        layers = np.concatenate([np.stack(part[:3]), part.draws])
        for index, (start, length) in enumerate(spans[chunk]):
            totals[:, start : start + length] += taper[:length] * layers[:, index, :length]
            weights[start : start + length] += taper[:length]
        attention.append(part.prototype_weights)
    totals /= weights
    return Prediction(totals[0], totals[1], totals[2], totals[3:], np.concatenate(attention)), spans
