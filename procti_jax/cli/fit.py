"""`procti fit`: train on a table and save the model."""

import argparse
import dataclasses

from procti_jax.cli.method import fit_options, prepare
from procti_jax.cli.reading import given_table, read_options
from procti_jax.cli.replacing import confirm_replacing
from procti_jax.cli.summary import held_out_accuracy
from procti_jax.filler.pipeline.fit import fit
from procti_jax.filler.pipeline.table_model import check_model_folder
from procti_jax.filler.tables.reading import how_read
from procti_jax.inference import checkpoints

# These describe one file, and mean nothing to an `Imputer` that loads the model.
_OF_THE_FILE = ("decimal", "encoding", "sheet", "header", "rows", "fill", "past_only")


def run(arguments: argparse.Namespace) -> None:
    """Fit a model on the input, and save it."""
    check_model_folder(arguments.model)
    if not arguments.overwrite and checkpoints.holds_one(arguments.model):
        confirm_replacing([arguments.model])
    options = fit_options(arguments)
    prepare(options, given := given_table(arguments, arguments.inputs))
    table = given.read()
    fitted, _ = fit(table, options)
    reading = {
        key: value or None
        for key, value in dataclasses.asdict(read_options(arguments)).items()
        if key not in _OF_THE_FILE
    }
    reading |= {"kind": dict(arguments.kind) or None, "keep_codes": arguments.keep_codes}
    fitting = options._asdict() | {"config": dict(options.config) or None, "holidays": arguments.holidays}
    columns = {"names": table.source.names, "marked": table.measured_names, "named": True, "fill": arguments.fill}
    fitted.save(arguments.model, {"arguments": reading | fitting, **columns})
    print(how_read(table))
    print(held_out_accuracy(fitted))
    rows = "its last rows and a sample of the others" if arguments.keep_rows else "none of its rows"
    print(f"Saved a model of {len(fitted.features)} columns in {arguments.model}")
    print(f"It holds what was learned from the table, the names of its columns and series, and {rows}.")
