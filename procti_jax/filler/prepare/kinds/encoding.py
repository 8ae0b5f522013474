"""A panel as a method reads it, with every counter, angle and code replaced by continuous inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.matrix import Column
from procti_jax.filler.core.panel import CellMask, Panel
from procti_jax.filler.core.predictions import GapPrediction
from procti_jax.filler.prepare.kinds.angles import Angle
from procti_jax.filler.prepare.kinds.codes import Code, HeldCode
from procti_jax.filler.prepare.kinds.counters import Counter, RunningCounter
from procti_jax.filler.prepare.kinds.interface import Band, ColumnEncoder
from procti_jax.filler.tables.columns.domains import Domain

# Medians, and the distances to the 5% and the 95% quantile, in the inputs' own units.
Bands = Float[np.ndarray, "3 row input"]
# Errors are counted in spreads, so none may be zero. The least is this share of the column's last digit.
_LEAST_SPREAD = 0.1
_MOST_DECIMALS = 9


@dataclass(frozen=True)
class Encoding:
    """A feature's first input takes its place, and any second one comes after all the features."""

    source: Panel
    domains: Sequence[Domain]
    # By feature, for those that are not continuous.
    encoders: dict[int, ColumnEncoder]
    # The inputs, and the feature that each of them stands for.
    panel: Panel
    owners: Int[np.ndarray, " input"]

    @classmethod
    def fit(
        cls,
        source: Panel,
        domains: Sequence[Domain],
        stations: tuple[str, ...],
        state: FittedState,
        *,
        past_only: bool = False,
    ) -> "Encoding":
        """Encode a panel. What `state` lacks about its counters is fitted on it."""
        encoders: dict[int, ColumnEncoder] = {}
        for feature, (domain, values) in enumerate(zip(domains, source.values.T, strict=True)):
            if domain.kind == "angle":
                encoders[feature] = Angle(source, values, domain.turn)
            elif domain.kind == "counter":
                own = state.scoped("counters").scoped(feature)
                encoders[feature] = (RunningCounter if past_only else Counter)(source, values, stations, own)
            elif domain.kind == "code":
                encoders[feature] = (HeldCode if past_only else Code)(source, values)
        further = {feature: encoder.inputs[1] for feature, encoder in encoders.items() if len(encoder.inputs) > 1}
        panel = replace(source, values=np.column_stack([source.values, *further.values()])) if encoders else source
        for feature, encoder in encoders.items():
            panel.values[:, feature] = encoder.inputs[0]
        return cls(source, domains, encoders, panel, np.array([*range(len(domains)), *further]))

    @property
    def is_plain(self) -> Bool[np.ndarray, " input"]:
        """The inputs that are a feature's own values."""
        return ~np.isin(self.owners, list(self.encoders))

    def filled_inputs(self, bands: Bands, feature: int) -> list[Band]:
        """A feature's inputs as they were filled, with their data wherever they have any."""
        found = []
        for column in np.flatnonzero(self.owners == feature):
            known = self.panel.values[:, column]
            gaps = np.isnan(known)
            centre, below, above = np.nan_to_num(bands[..., column])
            found.append(Band(np.where(gaps, centre, known), below * gaps, above * gaps))
        return found

    def decode(self, bands: Bands, feature: int) -> tuple[Band, Column]:
        """The method's fill of a feature, and the linear one."""
        encoder, domain = self.encoders[feature], self.domains[feature]
        centre, below, above = encoder.decode(self.filled_inputs(bands, feature))
        least = _LEAST_SPREAD * float(10) ** -min(domain.decimals, _MOST_DECIMALS)
        return Band(centre, below + least, above + least), domain.beside(encoder.linear(), centre)


def bands_of(prediction: GapPrediction, missing: CellMask) -> Bands:
    """A method's uncalibrated prediction in the inputs' own units; NaN outside the `missing` cells."""
    centre = prediction.unscale(prediction.centre)
    lower = prediction.unscale(prediction.centre - prediction.below)
    upper = prediction.unscale(prediction.centre + prediction.above)
    bands = np.full((3, *missing.shape), np.nan)
    bands[:, missing] = centre, centre - lower, upper - centre
    return bands
