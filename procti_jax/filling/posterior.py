"""What a fitted model believes about a table's gaps, in the table's own units."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from procti_jax.data.gaps import gap_lengths
from procti_jax.data.series import Series
from procti_jax.data.windows import Windows
from procti_jax.errors import ProctiError
from procti_jax.filling.stitching import stitch
from procti_jax.filling.table_model import TableModel
from procti_jax.inference import simple_fills
from procti_jax.inference.calibration import gap_classes
from procti_jax.recipes.interface import Prediction
from procti_jax.tables.columns.domains import Domain

Cells = Float[np.ndarray, "row column"]
# A draw takes its rank among this many at least, or it would be coarser than the calibration.
_FEWEST_RANKED = 20
_CELLS_AT_ONCE = 200_000


class Limits(NamedTuple):
    max_gap: int | None = None
    extrapolate: bool = True


def whole_series(series: Series) -> Iterator[Windows]:
    """Each series as a single window."""
    for values in np.split(series.values, series.starts[1:]):
        yield Windows(values[None], ~np.isnan(values)[None], np.zeros(0), np.zeros(0))


class Posterior:
    """Every array is NaN in the gaps that stay, and holds the data wherever there is any."""

    def __init__(
        self, fitted: TableModel, series: Series, domains: Sequence[Domain], limits: Limits, seed: int
    ) -> None:
        model = fitted.model
        assert model.calibration is not None
        self._model, self._calibration, self._domains, self._seed = model, model.calibration, domains, seed
        self._series, self._scaled = series, model.scaler.scale(series)

        lengths, inside, linear = [], [], []
        for one in whole_series(series):
            seen = np.asarray(one.visible)[0]
            lengths.append(gap_lengths(seen))
            inside.append(np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1])
            linear.append(np.where(seen.any(axis=0), simple_fills.linear(one)[0], np.nan))
        length, self._linear = np.concatenate(lengths), np.concatenate(linear)
        absent = np.isnan(self._linear)
        self._gaps = gap_classes(np.where(absent, model.recipe.window, length), model.recipe.window)
        self._stays = (length > (limits.max_gap or np.inf)) | ~(np.concatenate(inside) | limits.extrapolate)

        prediction, self.spans = stitch(model, self._scaled, 0, seed)
        self.prototype_weights = np.asarray(prediction.prototype_weights)
        self._simple = fitted.linear_columns & ~absent
        centre = np.where(self._simple, (self._linear - model.scaler.mean) / model.scaler.deviation, prediction.centre)
        self._prediction = prediction._replace(centre=centre)
        self.centre = self._finish(centre, Domain.nearest)

    def _finish(self, scaled: Cells, rounding: Callable[[Domain, Cells], Cells]) -> Cells:
        values = self._model.scaler.unscale(scaled)
        for column, domain in zip(values.T, self._domains, strict=True):
            column[:] = domain.nearest(rounding(domain, column))
        known = self._series.values
        return np.where(np.isnan(known), np.where(self._stays, np.nan, values), known)

    def interval(self, level: float) -> tuple[Cells, Cells]:
        if not 0 < level < 1:
            raise ProctiError(f"The level of an interval is a share between 0 and 1, such as 0.9; {level} is not.")
        lower, upper = self._calibration.interval(self._prediction, self._gaps, level)
        # Rounded inward: no value that the column can hold leaves the interval, and none enters it.
        return np.minimum(self._finish(lower, Domain.up), self.centre), np.maximum(
            self._finish(upper, Domain.down), self.centre
        )

    def draws(self, count: int) -> Iterator[Cells]:
        if count < 1:
            raise ProctiError(f"The number of draws must be 1 or more, not {count}.")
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
        return (self._finish(np.asarray(draw), Domain.nearest) for draw in raw[:count])
