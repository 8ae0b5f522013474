"""A folder of tables, read as the `procti` command reads them."""

from pathlib import Path

import pandas as pd

from procti_jax import ProctiError
from procti_jax.filler.tables.files import read_source
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.table import Table
from procti_jax.filler.tables.understanding import understand

_INDEX = "index.csv"


def paths(folder: Path, role: str) -> dict[str, Path]:
    """Every table, by name; but if an index.csv gives each `name` a `role`, only those with this one."""
    files = sorted(path for ending in ("csv", "csv.gz", "parquet", "xlsx") for path in folder.glob(f"*.{ending}"))
    found = {path.name.partition(".")[0]: path for path in files if path.name != _INDEX}
    if (folder / _INDEX).exists():
        roles = pd.read_csv(folder / _INDEX, index_col="name")["role"]
        found = {name: path for name, path in found.items() if roles.get(name) == role}
    if not found:
        raise ProctiError(f"{folder} has no CSV, Parquet or xlsx table whose role is {role}. Give another folder.")
    return found


def read(path: Path) -> Table:
    """A first column called `step` counts the time, and one called `id` tells the series apart."""
    source = read_source(path, ReadOptions())
    options = ReadOptions(time=("step",) * (source.names[0] == "step"), id=("id",) * ("id" in source.names))
    return understand(source, options)
