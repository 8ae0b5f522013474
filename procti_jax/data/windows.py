"""Fixed-length windows: where they lie, and cutting them out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from procti_jax.data.clock import CLOCK_WIDTH
from procti_jax.data.scaling import Scaled
from procti_jax.errors import ProctiError

# Each window's first row and its number of real rows; the rest of it is padding. A third number, if there is one, is
# that of its first rows that only give context.
Spans = Int[np.ndarray, "window bound"]
Signal = Float[Array, "window step feature"]


class Windows(NamedTuple):
    """A batch of windows in z-units. `values` is 0 wherever `visible` is false."""

    values: Float[Array | np.ndarray, "window step feature"]
    visible: Bool[Array | np.ndarray, "window step feature"]
    # The clock, and then any covariates.
    clock: Float[Array | np.ndarray, "window step clock"]
    # False on padding and on rows that only give context.
    scorable: Bool[Array | np.ndarray, "window step"]

    @classmethod
    def of(
        cls,
        values: Float[Array | np.ndarray, "window step feature"],
        covariates: Float[Array | np.ndarray, "window step covariate"] | None = None,
    ) -> "Windows":
        """From an array with NaN in its gaps, and any inputs that are known at each step. Both are in z-units."""
        arrays = values.__array_namespace__()
        if values.ndim != 3:
            raise ProctiError(f"Expected an array of [window, step, feature]; this one has shape {values.shape}.")
        visible = ~arrays.isnan(values)
        clock = arrays.zeros((*values.shape[:2], CLOCK_WIDTH), np.float32)
        if covariates is not None:
            if covariates.shape[:-1] != values.shape[:2]:
                raise ProctiError(
                    f"The covariates have shape {covariates.shape}. Give them as [window, step, covariate], for "
                    f"{values.shape[0]} windows of {values.shape[1]} steps."
                )
            clock = arrays.concatenate([clock, arrays.where(arrays.isnan(covariates), 0, covariates)], -1, dtype="f")
        return cls(
            arrays.where(visible, values, 0).astype(np.float32), visible, clock, arrays.ones(values.shape[:2], bool)
        )

    def hide(self, keep: Bool[Array | np.ndarray, "window step feature"]) -> "Windows":
        """Only the cells in `keep` stay visible, and the values of all others are erased."""
        visible = self.visible & keep
        where = visible.__array_namespace__().where
        return self._replace(values=where(visible, self.values, 0), visible=visible)

    def targets(self, keep: Bool[Array | np.ndarray, "window step feature"]) -> np.ndarray:
        """The cells that `hide(keep)` erases and whose true value can be scored."""
        return self.visible & ~keep & self.scorable[..., None]  # type: ignore[return-value]

    def take(self, which: slice | np.ndarray) -> "Windows":
        """Some of the windows."""
        return Windows(*(part[which] for part in self))


def tiles(lengths: Int[np.ndarray, " series"], window: int) -> Spans:
    """Whole, non-overlapping windows; each series' tail is dropped."""
    counts = lengths // window
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = np.repeat(np.cumsum(lengths) - lengths, counts) + within * window
    return np.stack([starts, np.full_like(starts, window)], axis=1)


def covering(lengths: Int[np.ndarray, " series"], window: int, stride: int) -> Spans:
    """Overlapping windows that reach every row, even of a series shorter than one window."""
    spans = [
        (first + offset, min(window, length))
        for first, length in zip(np.cumsum(lengths) - lengths, lengths, strict=True)
        for offset in [*range(0, length - window, stride), max(length - window, 0)]
    ]
    return np.array(spans).reshape(-1, 2)


def each_row_once(lengths: Int[np.ndarray, " series"], window: int) -> Spans:
    """Tiles, and for each tail or short series one more window, in which the rows of a tile only give context."""
    spans = covering(lengths, window, stride=window)
    return np.column_stack([spans, np.maximum(np.append(0, spans.sum(axis=1)[:-1]) - spans[:, 0], 0)])


class Cropper:
    """Draws windows at random offsets, preferring series that fill a window to those that need padding."""

    def __init__(self, lengths: Int[np.ndarray, " series"], window: int) -> None:
        self._lengths, self._window = lengths, window
        self._firsts = np.cumsum(lengths) - lengths
        self._odds = np.cumsum(lengths * np.minimum(lengths, window).astype(float) ** 2)

    def __call__(self, generator: np.random.Generator, count: int) -> Spans:
        chosen = np.searchsorted(self._odds, generator.random(count) * self._odds[-1], side="right")
        used = np.minimum(self._lengths[chosen], self._window)
        offsets = generator.integers(0, self._lengths[chosen] - used + 1)
        return np.stack([self._firsts[chosen] + offsets, used], axis=1)


def pad_spans(spans: Spans, count: int) -> Spans:
    """Append empty windows up to `count`, so that every batch has one shape."""
    return np.pad(spans, ((0, count - len(spans)), (0, 0)))


def rows_of(spans: Spans, window: int) -> tuple[Int[np.ndarray, "window step"], Bool[np.ndarray, "window step"]]:
    """The row behind each step, and whether the step is real."""
    real = np.arange(window) < spans[:, 1:2]
    return np.where(real, spans[:, :1] + np.arange(window), 0), real


def cut(series: Scaled, spans: Spans, window: int) -> Windows:
    """Cut the given spans out of the series, padding each to `window` steps."""
    rows, real = rows_of(spans, window)
    values = series.values[rows]
    visible = ~np.isnan(values) & real[..., None]
    clock = series.clock[rows] * real[..., None]
    scorable = series.scorable[rows] & real & (np.arange(window) >= spans[:, 2:].sum(axis=1, keepdims=True))
    return Windows(np.where(visible, values, np.float32(0)), visible, clock, scorable)
