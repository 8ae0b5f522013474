"""Variables that a station never measured, of which only the other stations can tell."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from procti_jax.filler.core.layouts import Layout
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.core.power_scaling import PowerScaler
from procti_jax.filler.methods.mixer.passes import NORMAL_SPREAD, MatrixPrediction

PerFeature = Float[np.ndarray, " feature"]
# How far one station lies from another, in deviations: where no two can be compared, and as a prior where they can.
_UNCOMPARED_OFFSET = 0.7
_PRIOR_OFFSET = 0.2
_TINY = 1e-12


def mean_of_others(panel: Panel, values: Cells) -> Cells:
    """At each row, the other series' mean at that time; NaN if they have no value then."""
    times = panel.ticks - panel.starts.min()
    means = np.full(values.shape, np.nan)
    for mean, own, seen in zip(means.T, np.nan_to_num(values).T, ~np.isnan(values).T, strict=True):
        others = np.bincount(times, seen)[times] - seen
        np.divide(np.bincount(times, own)[times] - own, others, out=mean, where=(others > 0) & panel.timed)
    return means


def proxies(panel: Panel, values: Cells) -> Cells:
    """The other series' mean. Where just one series measures a variable, it is its own proxy too."""
    measured_once = (~np.logical_and.reduceat(np.isnan(values), panel.first_rows)).sum(axis=0) == 1
    means = mean_of_others(panel, values)
    return np.where(np.isnan(means) & measured_once & panel.timed, values, means)


class BetweenStationSpread(NamedTuple):
    """How far a series lies from the others, as 95% quantiles in each feature's standard units."""

    of_level: PerFeature
    of_cells: PerFeature

    @classmethod
    def fit(cls, panel: Panel) -> "BetweenStationSpread":
        """Measure it on the series that do have each variable."""
        standard = PowerScaler.fit(panel.values.T).scale(panel.values.T).T
        departures = standard - np.nan_to_num(proxies(panel, standard))
        counts = np.add.reduceat(~np.isnan(departures), panel.first_rows, dtype=int)
        offsets = np.add.reduceat(np.nan_to_num(departures), panel.first_rows, dtype=float) / np.maximum(counts, 1)
        measuring = np.maximum((counts > 0).sum(axis=0), 1)
        prior = np.where(measuring > 1, _PRIOR_OFFSET, _UNCOMPARED_OFFSET)
        of_level = np.sqrt(((offsets**2).sum(axis=0) + prior**2) / measuring)
        of_cells = np.sqrt(np.nansum(departures**2, axis=0) / np.maximum(counts.sum(axis=0), 1))
        return cls(NORMAL_SPREAD * of_level, NORMAL_SPREAD * of_cells)


def move_towards_proxies(prediction: MatrixPrediction, layout: Layout, proxy: Cells, spread: PerFeature) -> None:
    """With no reading to start from, the mixer stays near the mean. So average it with the proxy, by precision."""
    standard = layout.scale(proxy)
    variance = prediction.below * prediction.above + _TINY
    weight = variance / (variance + spread[:, None] ** 2)
    averaged = prediction.centre + weight * (standard - prediction.centre)
    np.copyto(prediction.centre, averaged, where=layout.matrix.unmeasured() & ~np.isnan(standard))
