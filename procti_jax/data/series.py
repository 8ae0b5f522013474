"""Many series of unequal length, stored end to end."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Bool, Float, Int

SPLITS = ("train", "validation", "test")


@dataclass(frozen=True)
class Series:
    """Measurements in their own units, NaN where there is none."""

    values: Float[np.ndarray, "row feature"]
    lengths: Int[np.ndarray, " series"]
    # Wall-clock time in seconds since 1970, where the data has a clock.
    seconds: Float[np.ndarray, " row"] | None = None
    # Rows that may be scored; the others only give context. None means all.
    scorable: Bool[np.ndarray, " row"] | None = None
    # More inputs that are known at every row. A model reads them as it does the clock.
    covariates: Float[np.ndarray, "row covariate"] | None = None

    @property
    def starts(self) -> Int[np.ndarray, " series"]:
        """The row at which each series begins."""
        return np.cumsum(self.lengths) - self.lengths

    def pieces(self, starts: Int[np.ndarray, " piece"], lengths: Int[np.ndarray, " piece"]) -> "Series":
        """The given stretches of rows, each as a series of its own."""
        rows = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
        extras = (None if part is None else part[rows] for part in (self.seconds, self.scorable, self.covariates))
        return Series(self.values[rows], lengths, *extras)

    def select(self, which: np.ndarray) -> "Series":
        """Only the given series."""
        return self.pieces(self.starts[which], self.lengths[which])

    def without(self, cells: Bool[np.ndarray, "row #feature"]) -> "Series":
        """A copy in which these cells are gaps."""
        return replace(self, values=np.where(cells, np.nan, self.values))


@dataclass(frozen=True)
class Records:
    """A benchmark set as read from its files, before any split."""

    series: Series
    features: tuple[str, ...]
    # The station, patient or person behind each series.
    owners: tuple[str, ...]
    # A split that came with the data.
    splits: "Splits | None" = None


@dataclass(frozen=True)
class Splits:
    """A data set, divided for training, validation and testing."""

    train: Series
    validation: Series
    test: Series
    features: tuple[str, ...]
    # The features that a feature drop may hide. None means all.
    droppable: tuple[str, ...] | None = None
    # Whether scoring also hides an exact count of cells, beside running the Markov chain.
    exact_masks: bool = False
    # From a seed, a ratio and a split to the very random numbers that the authors' scripts give the Markov chain.
    published_masks: Callable[[int, float, str], np.random.Generator | np.random.RandomState] | None = None
    # The part of the training data that the scaler's means and deviations come from, if not all of it.
    scaled_by: Series | None = None
    # The mean and deviation that errors are stated in, where a protocol fixes them.
    scoring_units: tuple[Float[np.ndarray, " feature"], Float[np.ndarray, " feature"]] | None = None
    # The means and the deviations of the covariates, where those are not in z-units yet.
    covariate_units: Float[np.ndarray, "2 covariate"] | None = None
    # The user's own masks by name, true where a cell of the test data stays visible.
    test_masks: Mapping[str, Bool[np.ndarray, "row feature"]] = field(default_factory=dict)


def join(parts: Sequence[np.ndarray], seconds: Sequence[np.ndarray] | None = None) -> Series:
    """Store arrays of [row, feature] end to end."""
    lengths = np.array([len(part) for part in parts])
    return Series(np.concatenate(parts), lengths, None if seconds is None else np.concatenate(seconds))
