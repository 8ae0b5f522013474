"""A workdir's `metrics.csv` and `summary.csv`. Each seed and split has its own rows, and scoring one keeps the rest."""

import io
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from procti_jax.errors import ProctiError
from procti_jax.evaluation import summary
from procti_jax.runtime import atomic

_METRICS = "metrics.csv"
# For rows that were written without their split, or without how they were scored.
_UNKNOWN = "unknown"


def read(workdir: Path) -> pd.DataFrame:
    """All the rows that a workdir holds; none if it has not been scored."""
    path = workdir / _METRICS
    if not path.exists():
        return pd.DataFrame(columns=["seed", "split"])
    try:
        rows = pd.read_csv(io.BytesIO(path.read_bytes()), dtype={"mask": str})
        rows = rows.assign(split=rows.get("split", _UNKNOWN), scoring=rows.get("scoring", _UNKNOWN))
        return rows.assign(seed=rows["seed"].astype(int), level=rows["level"] * 1.0)
    except (ValueError, KeyError, TypeError) as error:
        raise ProctiError(f"{path} cannot be read ({error}). Move it away, and score again.") from error


def add(workdir: Path, rows: pd.DataFrame) -> None:
    """Write these rows of one split, in place of that split's earlier rows for the same seeds."""
    earlier = read(workdir)
    replaced = earlier["seed"].isin(rows["seed"]) & earlier["split"].isin([*rows["split"], _UNKNOWN])
    _write(workdir, rows if replaced.all() else pd.concat([earlier[~replaced], rows]))


def forget(workdir: Path, seeds: Iterable[int]) -> None:
    """Drop the rows of seeds whose weights are about to change."""
    earlier = read(workdir)
    if (stale := earlier["seed"].isin(list(seeds))).any():
        _write(workdir, earlier[~stale])


def _write(workdir: Path, rows: pd.DataFrame) -> None:
    # Imported here, since reading needs no JAX.
    from procti_jax.runtime import sharding

    if sharding.is_writer():
        rows = rows.assign(level=rows["level"].map("{:g}".format))
        atomic.write_text(workdir / _METRICS, rows.to_csv(index=False))
        atomic.write_text(workdir / "summary.csv", summary.summarise(rows).to_csv(index=False))
