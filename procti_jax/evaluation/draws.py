"""Writing the draws that are scored, for a researcher's own measures."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np

from procti_jax.data.scaling import Scaler
from procti_jax.models.recipe import Prediction
from procti_jax.runtime import atomic


class _HasPrediction(Protocol):
    @property
    def prediction(self) -> Prediction:
        """For some of the windows."""


Chunk = TypeVar("Chunk", bound=_HasPrediction)


def saving(chunks: Iterator[Chunk], path: Path, scaler: Scaler, windows: int) -> Iterator[Chunk]:
    """Pass the chunks on, and write their draws to `path` as [draw, window, step, feature], in the data's own units."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic.replacing(path) as scratch:
        first, file = 0, None
        for chunk in chunks:
            draws = scaler.unscale(np.asarray(chunk.prediction.draws))
            if file is None:
                file = np.lib.format.open_memmap(scratch, "w+", np.float32, (len(draws), windows, *draws.shape[2:]))
            file[:, first : first + draws.shape[1]] = draws
            first += draws.shape[1]
            yield chunk
