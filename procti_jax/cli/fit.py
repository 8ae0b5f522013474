"""`procti fit`: train on a table and save the model."""

import argparse
import dataclasses

from procti_jax.cli.reading import open_table, read_options
from procti_jax.cli.summary import held_out_verdict
from procti_jax.filling.job import fit_table
from procti_jax.filling.table_model import check_model_folder
from procti_jax.runtime.process import favour_compile_time, prepare_process

# These describe one file, and mean nothing to an `Imputer` that loads the model.
_OF_THE_FILE = ("decimal", "encoding", "sheet")


def run(arguments: argparse.Namespace) -> None:
    check_model_folder(arguments.model)
    table = open_table(arguments)
    prepare_process()
    favour_compile_time(table.values.size, arguments.steps)
    fitted = fit_table(table, arguments.seed, arguments.steps)
    reading = {
        key: value or None
        for key, value in dataclasses.asdict(read_options(arguments)).items()
        if key not in _OF_THE_FILE
    }
    settings = {"arguments": reading | {"seed": arguments.seed, "steps": arguments.steps}, "names": table.source.names}
    fitted.save(arguments.model, settings)
    print(held_out_verdict(fitted))
    print(f"Saved a model of {len(fitted.model.features)} columns in {arguments.model}")
