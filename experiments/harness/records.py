"""A study's CSV, which says where each run's rows came from, and the tables made from it."""

import importlib.metadata
import shlex
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from procti_jax import ProctiError, __version__
from procti_jax.runtime import atomic

RUN = ["recipe", "size", "dataset", "protocol"]
_NAMES = {"gait": "HAPT walking", "physionet": "PhysioNet", "physionet2012": "PhysioNet 2012"}


def record(
    results: Path, name: str, batches: Iterable[pd.DataFrame], identity: Sequence[str], packages: Sequence[str] = ()
) -> pd.DataFrame:
    """Add each batch to the CSV, in place of any rows that agree in the `identity` columns, and return all of it.

    The command and the versions stand on a batch's first row.
    """
    path = results / f"{name}.csv"
    for batch in batches:
        versions = [f"{p} {importlib.metadata.version(p)}" for p in ("jax", "flax", *packages)]
        rows = batch.reset_index(drop=True)
        rows.loc[0, "command"] = shlex.join(["python", "-m", f"experiments.{name}", *sys.argv[1:]])
        rows.loc[0, "versions"] = "; ".join([f"procti-jax {__version__}", *versions])
        if path.exists():
            earlier = pd.read_csv(path)
            replaced = earlier.set_index(list(identity)).index.isin(rows.set_index(list(identity)).index)
            rows = pd.concat([earlier[~replaced], rows])
        results.mkdir(parents=True, exist_ok=True)
        atomic.write_text(path, rows.to_csv(index=False, float_format="%.6g"))
    if not path.exists():
        raise ProctiError(f"There is no {path} to draw from. Run the study on at least one data set.")
    return pd.read_csv(path)


def title(dataset: str, protocol: str = "measured") -> str:
    return _NAMES.get(dataset, dataset.capitalize()) + ("" if protocol == "measured" else f", {protocol}")


def describe(recipe: str, size: str, dataset: str, protocol: str) -> dict[str, str]:
    """The first cells of a table's line."""
    return {"run": f"{recipe}, {size}", "data": title(dataset, protocol)}


def caption(recipe: str, size: str, dataset: str, protocol: str) -> str:
    return f"{title(dataset, protocol)} ({recipe}, {size})"


def mean_over_ratios(rows: pd.DataFrame, metric: str = "mae", mask: str = "markov") -> pd.Series:
    return rows[rows["mask"] == mask].groupby("method", sort=False)[metric].mean()


def one_dropped(rows: pd.DataFrame) -> pd.Series:
    return rows[(rows["mask"] == "drop") & (rows["level"] == 1)].groupby("method", sort=False)["mae"].mean()


def markdown(table: pd.DataFrame, digits: int = 3) -> str:
    def cell(value: Any) -> str:
        return "" if pd.isna(value) else f"{value:.{digits}f}" if isinstance(value, float) else str(value)

    table = table.dropna(axis=1, how="all")
    lines = [list(table.columns), ["---"] * table.shape[1], *(map(cell, row) for row in table.itertuples(index=False))]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
