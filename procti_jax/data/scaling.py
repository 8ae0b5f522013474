"""From a series' own units to z-units and back."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from procti_jax.data.clock import clock_inputs, learnable_cycles
from procti_jax.data.series import Series, Splits

# Squares of anything larger would overflow float32 inside the networks.
_LARGEST = 1e12


class Scaled(NamedTuple):
    """Series as a model reads them: z-units, NaN in the gaps, and the clock."""

    values: Float[np.ndarray, "row feature"]
    clock: Float[np.ndarray, "row clock"]
    scorable: Bool[np.ndarray, " row"]
    lengths: Int[np.ndarray, " series"]


class Scaler(NamedTuple):
    """Each feature's mean and deviation, and the cycles of the clock that the training data covers."""

    mean: Float[np.ndarray, " feature"]
    deviation: Float[np.ndarray, " feature"]
    cycles: Bool[np.ndarray, " cycle"]
    covariate_units: Float[np.ndarray, "2 covariate"] | None = None

    @classmethod
    def fit(cls, train: Series) -> "Scaler":
        """Measure them on the training data. A constant feature gets a deviation of 1."""
        mean, deviation = np.zeros(train.values.shape[1]), np.ones(train.values.shape[1])
        for feature, column in enumerate(train.values.T):
            known = column[~np.isnan(column)].astype(np.float64)
            if known.size:
                mean[feature] = known.mean()
                deviation[feature] = known.std() if np.ptp(known) > 0 else 1.0
        return cls(mean, deviation, learnable_cycles(train))

    @classmethod
    def for_splits(cls, splits: Splits) -> "Scaler":
        """The scaler that a data set's protocol asks for."""
        return cls.fit(splits.scaled_by or splits.train)._replace(covariate_units=splits.covariate_units)

    def arrays(self) -> dict[str, np.ndarray]:
        """Its saved form."""
        return {name: part for name, part in self._asdict().items() if part is not None}

    def scale(self, series: Series) -> Scaled:
        """From the series' own units to z-units, with the clock beside them."""
        values = np.clip((series.values - self.mean) / self.deviation, -_LARGEST, _LARGEST)
        scorable = np.ones(len(values), bool) if series.scorable is None else series.scorable
        clock = clock_inputs(series, self.cycles)
        if series.covariates is not None:
            mean, deviation = (0, 1) if self.covariate_units is None else self.covariate_units
            clock = np.concatenate([clock, (series.covariates - mean) / deviation], axis=1, dtype=np.float32)
        return Scaled(values.astype(np.float32), clock, scorable, series.lengths)

    def unscale(self, values: Float[np.ndarray, "*cells feature"]) -> Float[np.ndarray, "*cells feature"]:
        """From z-units to the series' own."""
        return values * self.deviation + self.mean
