"""`procti evaluate`: how well this table's gaps can be filled."""

import argparse
import json
import math
from typing import Any

from procti_jax.cli.method import fit_options, prepare
from procti_jax.cli.reading import given_table
from procti_jax.cli.summary import by_kind
from procti_jax.filler.outputs.scorecard import evaluate
from procti_jax.filler.outputs.verdict import accuracy_sentences
from procti_jax.filler.validate.accuracy import overall


def _without_nan(row: dict[Any, Any]) -> dict[Any, Any]:
    return {key: None if isinstance(value, float) and math.isnan(value) else value for key, value in row.items()}


def run(arguments: argparse.Namespace) -> None:
    """Score the fill on hidden cells, and print a table or JSON."""
    options = fit_options(arguments)
    prepare(options, given := given_table(arguments, arguments.inputs))
    table = given.read()
    own_gaps = arguments.gaps == "own"
    accuracy, deviation, kinds = evaluate(table, options, arguments.level, own_gaps=own_gaps)
    pooled = overall(accuracy, deviation)
    if arguments.json:
        columns = {name: _without_nan(row) for name, row in accuracy.to_dict("index").items()}
        figures = {"level": arguments.level, "overall": _without_nan(pooled), "columns": columns}
        if own_gaps:
            figures["kinds"] = {kind: _without_nan(row) for kind, row in kinds.items()}
        print(json.dumps(figures, indent=2))
        return
    print(
        "Some known values were hidden and filled again. This is each method's mean absolute error, in the column's "
        "units:"
    )
    print(accuracy.to_string(float_format="{:.4g}".format, na_rep="", formatters={"coverage": "{:.1%}".format}))
    print("\n".join(accuracy_sentences(pooled, arguments.level)) + by_kind(kinds) * own_gaps)
