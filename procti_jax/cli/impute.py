"""`procti impute`: table in, table out."""

import argparse
import logging
import os
import sys
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from procti_jax.cli import saved_settings
from procti_jax.cli.reading import given_table
from procti_jax.cli.replacing import confirm_replacing
from procti_jax.cli.summary import (
    accuracy_of_fills,
    as_json,
    headline,
    kinds_and_changes,
    left_alone,
    suspects_and_relations,
)
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.conversion import check_possible, format_named, write_frame
from procti_jax.filler.tables.files import output_format, write_table
from procti_jax.filler.tables.inputs import files_of
from procti_jax.filler.tables.reading import how_read
from procti_jax.filler.tables.source import Edits, Source
from procti_jax.runtime import atomic
from procti_jax.runtime.folders import STANDARD_STREAM

_PARTS_OF_A_MODEL = {
    "manifest.json",
    "arrays.npz",
    "arrays",
    "checkpoints",
    "config.json",
    "metrics.csv",
    "summary.csv",
}

if TYPE_CHECKING:
    from procti_jax.filler.pipeline.result import Filling

_log = logging.getLogger(__name__)
_DEFAULT_DRAWS = 20


def _draw_paths(arguments: argparse.Namespace) -> list[Path]:
    if arguments.draws_dir is None:
        if arguments.draws:
            raise ProctiError("--draws needs a folder to write to. Add --draws-dir DIR.")
        return []
    count, output = arguments.draws or _DEFAULT_DRAWS, arguments.output
    suffix = "".join(output.suffixes[-2:]) if output.suffix in (".gz", ".zip") else output.suffix
    paths = [arguments.draws_dir / f"draw_{number:03}{suffix}" for number in range(1, count + 1)]
    if stale := sorted(set(arguments.draws_dir.glob("draw_*")) - set(paths)):
        raise ProctiError(
            f"{stale[0]} is left from another run, and would be pooled with these draws. Remove it, or "
            "choose another --draws-dir."
        )
    return paths


def _lists(arguments: argparse.Namespace) -> tuple[Path | None, ...]:
    return arguments.cells, arguments.intervals, arguments.totals, arguments.outliers_file


def _check_outputs(arguments: argparse.Namespace, draws: list[Path]) -> None:
    if bool(arguments.totals) != bool(arguments.per):
        raise ProctiError("--totals and --per go together. Give both, such as --totals totals.csv --per month.")
    files = [path for path in (arguments.output, *_lists(arguments), arguments.report) if path]
    for path in files + draws:
        others = {"the history": arguments.history, "a helper": arguments.with_files}
        for role in (role for role, paths in others.items() if _is_an_input(path, paths)):
            raise ProctiError(f"{path} is {role}, which would be lost. Choose another path.")
        if arguments.model and _is_part_of_model(path.resolve(), Path(arguments.model).resolve()):
            raise ProctiError(f"{path} is part of the model, which would be lost. Choose another path.")
        if _is_an_input(path, arguments.inputs) and not (path is arguments.output and arguments.overwrite):
            raise ProctiError(f"{path} is the input. Choose another path, or add --overwrite to let -o replace it.")
    if len({path.resolve() for path in files + draws}) < len(files + draws):
        raise ProctiError("Two of the outputs have the same path. Give each its own.")
    for path in files:
        atomic.check_writable(path)
    format_named(arguments.output)
    for path in filter(None, _lists(arguments)):
        check_possible(format_named(path), path)
    if draws:
        atomic.check_writable(arguments.draws_dir, folder=True)
    if not arguments.overwrite:
        confirm_replacing([path for path in files + draws if path.is_file() and not atomic.is_stream(path)])


def _is_part_of_model(path: Path, model: Path) -> bool:
    return path.exists() and path.is_relative_to(model) and bool(_PARTS_OF_A_MODEL & {*path.relative_to(model).parts})


def _is_an_input(path: Path, inputs: list[Path]) -> bool:
    """However either is spelled. The path is resolved first, as it will be when it is written."""
    target = path.resolve()
    files = [file for file in files_of(inputs) if file != STANDARD_STREAM and file.is_file()]
    if atomic.is_stream(path) or not target.exists():
        return False
    is_piped_in = (
        STANDARD_STREAM in inputs and sys.stdin is sys.__stdin__ and os.path.samestat(target.stat(), os.fstat(0))
    )
    return is_piped_in or any(map(target.samefile, files))


def _check_format(arguments: argparse.Namespace, source: Source) -> None:
    kind = output_format(source, arguments.output)
    is_own = _is_an_input(arguments.output, arguments.inputs)
    if is_own and (kind != source.format or (not kind.startswith("xls") and zipfile.is_zipfile(arguments.output))):
        raise ProctiError(
            f"Only the table would be written, and all else in {arguments.output} lost. Choose another -o."
        )
    if source.format == "xlsm" and kind != "xlsm":
        _log.warning("Only the table is written. To keep the macros and other sheets, end the name of -o in .xlsm.")


def _fill(arguments: argparse.Namespace) -> "Filling":
    # Imported only now, so that a mistake in a path is reported at once.
    from procti_jax.cli.method import fit_options, prepare
    from procti_jax.filler.launcher.runs import open_model
    from procti_jax.filler.pipeline.fill import fill
    from procti_jax.filler.pipeline.limits import FillOptions

    fitted = None
    if arguments.model:
        fitted, settings = open_model(arguments.model, dict(arguments.config).get("model.network", ""))
        saved_settings.adopt(arguments, fitted, settings)
    fitting, given = fit_options(arguments), given_table(arguments, arguments.inputs)
    history = given_table(arguments, arguments.history) if arguments.history else None
    _check_format(arguments, given.source)
    prepare(fitting, history or given)
    flags: dict[str, Any] = vars(arguments) | {"bounds": dict(arguments.bounds), "adds_rows": True}
    return fill(given, fitting, FillOptions(*map(flags.__getitem__, FillOptions._fields)), fitted, history)


def _write(arguments: argparse.Namespace, filling: "Filling", edits: Edits, draw_paths: list[Path]) -> None:
    from procti_jax.filler.outputs import record
    from procti_jax.filler.outputs.totals import totals

    table = filling.table
    write_table(table, edits, arguments.output)
    typed = bool(arguments.intervals) and format_named(arguments.intervals) in ("xlsx", "ods")
    makers = (
        lambda: record.cells(filling, arguments.level),
        lambda: record.intervals(filling, arguments.level, dates_as_dates=typed),
        lambda: totals(filling, arguments.per, arguments.level),
        lambda: record.suspects(filling),
    )
    for path, make in zip(_lists(arguments), makers, strict=True):
        if path:
            write_frame(make(), path, table.source)
    if draw_paths:
        arguments.draws_dir.mkdir(parents=True, exist_ok=True)
        for path, draw in zip(draw_paths, filling.draws(len(draw_paths)), strict=True):
            write_table(table, filling.edits(draw), path)
    if arguments.report:
        from procti_jax.filler.outputs.report.page import write_report

        left, advice = left_alone(table, filling), "--kind COL=events"
        notices = [notice for notice in table.notices if not (advice in notice and advice in "".join(left))]
        write_report(filling, arguments.level, arguments.inputs[0].name, notices + left, arguments.report)


def run(arguments: argparse.Namespace) -> None:
    """Fill the input, write every output that was asked for, and print a summary."""
    draw_paths = _draw_paths(arguments)
    _check_outputs(arguments, draw_paths)
    filling = _fill(arguments)
    table, edits = filling.table, filling.edits(filling.values)
    with atomic.together():
        _write(arguments, filling, edits, draw_paths)

    rows = len(table.source.unfolded(edits)[1].origin)
    written = arguments.output, *_lists(arguments), arguments.draws_dir, arguments.report
    summary = [
        how_read(table),
        headline(filling, rows),
        *kinds_and_changes(filling),
        *left_alone(table, filling),
        *suspects_and_relations(filling),
        *accuracy_of_fills(filling),
        "Wrote " + ", ".join(str(path) for path in written if path),
    ]
    if arguments.json:
        from procti_jax.filler.outputs.assumptions import assumptions

        summary = [as_json(assumptions(filling, arguments.seed))]
    has_standard_output = {STANDARD_STREAM, atomic.STANDARD_OUTPUT}.isdisjoint(written)
    print(*summary, sep="\n", file=sys.stdout if has_standard_output else sys.stderr)
