"""`procti evaluate`: how well this table's gaps can be filled."""

import argparse

from procti_jax.cli.method import fit_options, prepare
from procti_jax.cli.reading import given_table
from procti_jax.cli.summary import as_json, by_kind
from procti_jax.filler.outputs.scorecard import evaluate
from procti_jax.filler.outputs.verdict import accuracy_sentences
from procti_jax.filler.tables.reading import how_read
from procti_jax.filler.validate.accuracy import overall


def run(arguments: argparse.Namespace) -> None:
    """Score the fill on hidden cells, and print a table or JSON."""
    options = fit_options(arguments)
    prepare(options, given := given_table(arguments, arguments.inputs))
    table = given.read(past_only=arguments.past_only)
    own_gaps = arguments.gaps == "own"
    accuracy, deviation, kinds = evaluate(
        table, options, arguments.level, own_gaps=own_gaps, past_only=arguments.past_only
    )
    pooled = overall(accuracy, deviation)
    if arguments.json:
        figures = {"level": arguments.level, "overall": pooled, "columns": accuracy.to_dict("index")}
        print(as_json(figures | ({"kinds": kinds} if own_gaps else {})))
        return
    print(how_read(table))
    print(
        "Some known values were hidden and filled again. This is each method's mean absolute error, in the column's "
        "units:"
    )
    print(accuracy.to_string(float_format="{:.4g}".format, na_rep="", formatters={"coverage": "{:.1%}".format}))
    print("\n".join(accuracy_sentences(pooled, arguments.level)) + by_kind(kinds) * own_gaps)
    if arguments.past_only and pooled["last"]:
        ratio = pooled["procti"] / pooled["last"]
        print(f"A straight line sees the future. The last value does not, and our error is {ratio:.2f} of its error.")
