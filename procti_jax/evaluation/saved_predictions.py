"""Writing all that is scored, so that every figure can be computed again, and a researcher's own measures too."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from procti_jax.data.scaling import Scaler
from procti_jax.evaluation.metrics import Scored
from procti_jax.runtime import atomic


def saving(
    chunks: Iterator[Scored], seed_folder: Path, name: str, scaler: Scaler, units: Scaler, windows: int, scoring: str
) -> Iterator[Scored]:
    """Pass the chunks on, and write them in the data's own units. `units` are those that errors are stated in."""
    for folder in ("draws", "predictions"):
        (seed_folder / folder).mkdir(parents=True, exist_ok=True)
    parts = []
    with atomic.replacing(seed_folder / "draws" / f"{name}.npy") as scratch:
        first, file = 0, None
        for chunk in chunks:
            draws = scaler.unscale(chunk.draws)
            if file is None:
                file = np.lib.format.open_memmap(scratch, "w+", np.float64, (len(draws), windows, *draws.shape[2:]))
            file[:, first : first + draws.shape[1]] = draws
            first += draws.shape[1]
            truth = np.where(chunk.truth.visible, chunk.truth.values, np.nan)
            grids = {"estimate": chunk.estimate, "lower": chunk.lower, "upper": chunk.upper, "truth": truth}
            masks = {"scored": chunk.targets, "visible": chunk.shown.visible}
            parts.append({key: scaler.unscale(cells) for key, cells in grids.items()} | masks)
            yield chunk
    arrays = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    with atomic.replacing(seed_folder / "predictions" / f"{name}.npz") as scratch:
        np.savez(scratch, allow_pickle=False, unit=units.deviation, origin=units.mean, scoring=scoring, **arrays)
