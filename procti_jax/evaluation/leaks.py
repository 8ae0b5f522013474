"""Refusing to score weights on rows that they were trained or calibrated on.

A run on a user's file keeps an imprint of those rows, since it may later be scored on another file, or be started from.
"""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from procti_jax.config import data_seed, unflatten
from procti_jax.data.overlaps import Imprint
from procti_jax.data.series import SPLITS, Splits
from procti_jax.datasets import own_table
from procti_jax.datasets.benchmarks import Benchmark
from procti_jax.errors import ProctiError
from procti_jax.runtime import atomic, sharding
from procti_jax.runtime.notices import counted

# By the split that they are of, and then any suffix.
Imprints = Mapping[str, Imprint]
_FILE = "seen_rows.npz"


def _imprints_of(splits: Splits) -> dict[str, Imprint]:
    return {split: Imprint.of(getattr(splits, split)) for split in SPLITS[:2]}


def _inherited(config: ConfigDict, benchmark: Benchmark, seed: int) -> dict[str, Imprint]:
    """Of the run whose weights this one starts from. A benchmark may be split otherwise for that run's seed."""
    if not (start := config.get("train", {}).get("start_from")):
        return {}
    from procti_jax.training import warm_start

    folder, (_, notes) = warm_start.source(start, seed)
    theirs, imprints = unflatten(notes["config"]).data, read(folder)
    split_seed = data_seed(theirs, notes["seed"])
    if theirs.name == config.data.name != own_table.NAME and split_seed != data_seed(config.data, seed):
        imprints |= _imprints_of(benchmark.split_by(split_seed))
    check(imprints, benchmark.splits(seed), "test", start)
    return {f"{name} earlier": imprint for name, imprint in imprints.items()}


def keep_imprints(config: ConfigDict, benchmark: Benchmark, seed: int, seed_folder: Path) -> None:
    """Unless the seed has them already. A run that would start from weights which know its test rows is refused."""
    if (seed_folder / _FILE).exists() and any(seed_folder.glob("checkpoints/*")):
        return check(read(seed_folder), benchmark.splits(seed), "test", seed_folder)
    imprints = _inherited(config, benchmark, seed)
    imprints |= _imprints_of(benchmark.splits(seed)) if config.data.name == own_table.NAME else {}
    if imprints and sharding.is_writer():
        seed_folder.mkdir(parents=True, exist_ok=True)
        arrays = {name: np.append(np.uint64(length), hashes) for name, (length, hashes) in imprints.items()}
        with atomic.replacing(seed_folder / _FILE) as scratch:
            np.savez(scratch, allow_pickle=False, **arrays)


def read(seed_folder: Path) -> dict[str, Imprint]:
    """What `keep_imprints` kept, if anything."""
    if not (path := seed_folder / _FILE).exists():
        return {}
    try:
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
            return {name: Imprint(int(stored[name][0]), stored[name][1:]) for name in stored}
    except Exception as error:  # NumPy, zipfile and zlib each have their own.
        raise ProctiError(f"{path} is damaged ({error}). Delete it, and run the command that trained it.") from error


def check(imprints: Imprints, splits: Splits, scored: str, weights: object) -> None:
    """Refuse a `scored` split with rows that shaped these `weights`. Validation rows may be scored as such."""
    for name, imprint in imprints.items():
        if not name.startswith(scored) and (rows := imprint.rows_in(getattr(splits, scored))):
            use = "trained" if name.startswith("train") else "validated"
            raise ProctiError(
                f"{weights} was {use} on {counted(rows, 'row')} of this {scored} split, so a score would flatter it. "
                "Give rows that it has not seen, or train a new run from the start."
            )
