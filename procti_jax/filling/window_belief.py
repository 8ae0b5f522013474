"""The fill of a table model of format version 1: `fast` alone, on one window at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from procti_jax.context.panel import Cells
from procti_jax.data.gaps import gap_lengths, last_and_linear
from procti_jax.data.series import Series
from procti_jax.filling.stitching import stitch
from procti_jax.inference.calibration import gap_classes
from procti_jax.inference.trained import Model
from procti_jax.recipes.interface import Prediction

# A draw takes its rank among this many at least, or it would be coarser than the calibration.
_FEWEST_RANKED = 20
_CELLS_AT_ONCE = 200_000


class WindowModel(NamedTuple):
    model: Model
    linear: Bool[np.ndarray, " feature"]


class WindowBelief:
    def __init__(self, fitted: WindowModel, series: Series, seed: int) -> None:
        model, window = fitted.model, fitted.model.recipe.window
        assert model.calibration is not None
        self._model, self._calibration, self._seed = model, model.calibration, seed
        self._series, self._scaled = series, model.scaler.scale(series)

        linear = last_and_linear(series.values, series.lengths)[1]
        length = np.concatenate([gap_lengths(~np.isnan(one)) for one in np.split(series.values, series.starts[1:])])
        self._gaps = gap_classes(np.where(np.isnan(linear), window, length), window)
        prediction, self._spans = stitch(model, self._scaled, 0, seed)
        simple = fitted.linear & ~np.isnan(linear)
        centre = np.where(simple, (linear - model.scaler.mean) / model.scaler.deviation, prediction.centre)
        self._prediction, self.centre = prediction._replace(centre=centre), model.scaler.unscale(centre)

    def interval(self, level: float) -> tuple[Cells, Cells]:
        lower, upper = self._calibration.interval(self._prediction, self._gaps, level)
        return self._model.scaler.unscale(lower), self._model.scaler.unscale(upper)

    def windows(self) -> tuple[np.ndarray, Float[np.ndarray, "window prototype"]]:
        return self._spans[:, 0], np.asarray(self._prediction.prototype_weights)

    def draws(self, count: int) -> Iterator[Cells]:
        raw = stitch(self._model, self._scaled, max(count, _FEWEST_RANKED), self._seed)[0].draws
        rows, columns = self._gaps.shape
        # One offset for each gap, so that it adds no roughness within the gap.
        gap = (
            np.cumsum(~np.isnan(self._series.values), axis=0)
            + np.repeat(np.arange(len(self._series.lengths)), self._series.lengths)[:, None]
        )
        offsets = np.take_along_axis(np.random.default_rng(self._seed).random((gap.max() + 1, columns)), gap, axis=0)
        for first in range(0, rows, max(1, _CELLS_AT_ONCE // columns)):
            block = slice(first, first + max(1, _CELLS_AT_ONCE // columns))
            centre, below, above = (part[block] for part in self._prediction[:3])
            part = Prediction(centre, below, above, raw[:, block], np.zeros(0))
            raw[:, block] = self._calibration.draws(part, self._gaps[block], offsets[block])  # type: ignore[index]
        return (self._model.scaler.unscale(np.asarray(draw)) for draw in raw[:count])
