"""Writing the draws that are scored, for a researcher's own measures."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from procti_jax.data.scaling import Scaler
from procti_jax.runtime import atomic

if TYPE_CHECKING:
    from procti_jax.evaluation.scoring import Predicted


def saving(chunks: Iterator["Predicted"], path: Path, scaler: Scaler, windows: int) -> Iterator["Predicted"]:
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
