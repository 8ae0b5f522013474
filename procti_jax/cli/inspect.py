"""`procti inspect`: how a file is read. It trains nothing and never imports JAX."""

import argparse
import json
from typing import Any

import numpy as np
import pandas as pd

from procti_jax.cli.reading import given_table
from procti_jax.cli.summary import left_alone
from procti_jax.filler.core.point_masses import floor_and_ceiling
from procti_jax.filler.tables.columns.kinds import domain_of
from procti_jax.filler.tables.edits import output_rows
from procti_jax.filler.tables.reading import how_read, time_facts
from procti_jax.filler.tables.table import Table


def _kind(table: Table, name: str) -> dict[str, Any]:
    values = table.values[:, table.places[name]]
    kind = domain_of(values, table.grid.lengths, table.kinds.get(name, "")).kind
    limits = floor_and_ceiling(values) if kind == "continuous" else (np.inf, np.inf)
    floor, ceiling = (limit if np.isfinite(limit) else None for limit in limits)
    return {"kind": kind, "floor": floor, "ceiling": ceiling}


def describe(table: Table) -> dict[str, Any]:
    """`rows` and `missing` count the file's own rows; those that `impute` would insert are counted apart."""
    columns = {}
    for name, column in table.columns.items():
        known = np.sort(column.values[~np.isnan(column.values)])
        figures = {key: float(getattr(known, key)()) if len(known) else None for key in ("mean", "min", "max")}
        columns[name] = {"missing": int(column.missing.sum()), **figures, **_kind(table, name)}
    return {
        "rows": len(table.source.original.lines),
        "inserted_rows": int(output_rows(table, insert=True).inserted.sum()),
        "series": len(table.grid.lengths),
        "time": time_facts(table),
        "columns": columns,
        "untouched": table.untouched,
    }


def run(arguments: argparse.Namespace) -> None:
    """Print how the input is read, as text or JSON."""
    table = given_table(arguments, arguments.inputs).read()
    facts = describe(table)
    if arguments.json:
        print(json.dumps(facts, indent=2))
        return
    print(how_read(table))
    if not facts["time"]:
        print("No dates, so no daily, weekly or yearly cycle is learned.")
    if facts["inserted_rows"]:
        print(f"The file skips {facts['inserted_rows']:,} times, and a row would be added for each.")
    for line in left_alone(table):
        print(line)
    if table.untouched:
        print("Copied without filling:", ", ".join(f"{name} ({role})" for name, role in table.untouched.items()))
    columns = pd.DataFrame.from_dict(facts["columns"], orient="index")
    columns = columns.astype(dict.fromkeys(("mean", "min", "max", "floor", "ceiling"), float)).dropna(axis=1, how="all")
    print(f"\n{columns.to_string(float_format='{:.6g}'.format, na_rep='')}")
