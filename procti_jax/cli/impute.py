"""`procti impute`: table in, table out."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from procti_jax.cli.reading import open_table
from procti_jax.cli.summary import held_out_accuracy
from procti_jax.errors import ProctiError
from procti_jax.runtime import atomic
from procti_jax.tables.edits import marked_columns, output_rows
from procti_jax.tables.files import write_frame, write_table
from procti_jax.tables.intervals import interval_lines

if TYPE_CHECKING:
    from procti_jax.filling.job import Filling

_log = logging.getLogger(__name__)
_DEFAULT_DRAWS = 20


def _draw_paths(arguments: argparse.Namespace) -> list[Path]:
    if arguments.draws_dir is None:
        if arguments.draws:
            raise ProctiError("--draws needs a folder to write to. Add --draws-dir DIR.")
        return []
    count, output = arguments.draws or _DEFAULT_DRAWS, arguments.output
    suffix = "".join(output.suffixes[-2:]) if output.suffix == ".gz" else output.suffix
    paths = [arguments.draws_dir / f"draw_{number:03}{suffix}" for number in range(1, count + 1)]
    if stale := sorted(set(arguments.draws_dir.glob("draw_*")) - set(paths)):
        raise ProctiError(
            f"{stale[0]} is left from another run, and would be pooled with these draws. Remove it, or "
            "choose another --draws-dir."
        )
    return paths


def _check_outputs(arguments: argparse.Namespace, draws: list[Path]) -> None:
    if bool(arguments.totals) != bool(arguments.per):
        raise ProctiError("--totals and --per go together. Give both, such as --totals totals.csv --per month.")
    files = [path for path in (arguments.output, arguments.intervals, arguments.totals, arguments.report) if path]
    for path in files:
        atomic.check_writable(path)
    if draws:
        atomic.check_writable(arguments.draws_dir, folder=True)
    if len({path.resolve() for path in files + draws}) < len(files + draws):
        raise ProctiError("Two of the outputs have the same path. Give each its own.")
    for path in files + draws:
        is_input = path.exists() and arguments.input.exists() and path.samefile(arguments.input)
        if is_input and not (path is arguments.output and arguments.overwrite):
            raise ProctiError(f"{path} is the input. Choose another path, or add --overwrite to let -o replace it.")


def _fill(arguments: argparse.Namespace) -> "Filling":
    # Imported only now, so that a mistake in a path is reported at once.
    from procti_jax.cli.method import fit_options, prepare
    from procti_jax.filling.bounds import Limits
    from procti_jax.filling.job import Filling, fit_table, learnable, predict_table, resolve_bounds
    from procti_jax.filling.launcher_runs import open_model
    from procti_jax.filling.totals import Periods

    options = fit_options(arguments)
    fitted = None
    if arguments.model:
        fitted, settings = open_model(arguments.model)
        arguments.na_values = arguments.na_values or [
            str(code) for code in np.ravel(settings["arguments"]["na_values"] or [])
        ]
    table = open_table(arguments, fitted.schema if fitted else None)
    fitted = fitted and fitted.named_after(table)
    bounds = resolve_bounds(table, dict(arguments.bounds))
    marked = marked_columns(table, fitted.features if fitted else learnable(table)) if arguments.mark else ()
    if arguments.per:
        Periods.of(table, arguments.per)
    rows = output_rows(table, insert=True)
    if inserted := int(rows.inserted.sum()):
        _log.warning(
            "Inserting %s rows that are missing from the regular grid; --freq none leaves them out.", f"{inserted:,}"
        )
    prepare(options, table)
    if fitted:
        distribution = predict_table(fitted, table, options)
    else:
        fitted, distribution = fit_table(table, options)
    limits = Limits(arguments.max_gap, not arguments.no_extrapolate)
    return Filling(fitted, distribution, table, bounds, limits, rows, marked)


def run(arguments: argparse.Namespace) -> None:
    """Fill the input, write every output that was asked for, and print a summary."""
    draw_paths = _draw_paths(arguments)
    _check_outputs(arguments, draw_paths)
    filling = _fill(arguments)
    table, edits = filling.table, filling.edits(filling.values)

    write_table(table, edits, arguments.output)
    if arguments.intervals:
        write_frame(
            interval_lines(table, edits, filling.values, *filling.interval(arguments.level)), arguments.intervals
        )
    if arguments.totals:
        from procti_jax.filling.totals import totals

        write_frame(totals(filling, arguments.per, arguments.level), arguments.totals)
    if draw_paths:
        arguments.draws_dir.mkdir(parents=True, exist_ok=True)
        for path, draw in zip(draw_paths, filling.draws(len(draw_paths)), strict=True):
            write_table(table, filling.edits(draw), path)
    if arguments.report:
        from procti_jax.report.page import write_report

        write_report(filling, arguments.level, arguments.input.name, table.notices, arguments.report)

    filled = int((~np.isnan(filling.values)).sum())
    rows = len(table.source.unfolded(edits)[1].origin)
    print(f"Filled {filled:,} cells and left {int(filling.gaps.sum()) - filled:,}, in {rows:,} rows.")
    print(held_out_accuracy(filling.fitted))
    written = (arguments.output, arguments.intervals, arguments.totals, arguments.draws_dir, arguments.report)
    print("Wrote", ", ".join(str(path) for path in written if path))
