"""The commands and their flags."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

from procti_jax import __version__
from procti_jax.tables.options import split_names


def _whole(lowest: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or not lowest <= int(text) < 2**31:
            raise argparse.ArgumentTypeError(f"expected a whole number from {lowest}, got {text!r}")
        return int(text)

    return convert


def _gap(text: str) -> int | str:
    return text if text[-1:].isalpha() else _whole(1)(text)


def _level(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a share between 0 and 1, such as 0.9, got {text!r}")


def _bounds(text: str) -> list[tuple[str, tuple[float | None, float | None]]]:
    pairs = []
    for entry in split_names(text) if text.count("=") > 1 else [text]:
        name, _, span = entry.rpartition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in span.split(":"))
        except ValueError:
            name = ""
        if not name:
            raise argparse.ArgumentTypeError(
                f"expected COLUMN=LOW:HIGH, such as humidity=0:100 or rain=0:, got {entry!r}"
            )
        pairs.append((name, (low, high)))
    return pairs


def _kinds(text: str) -> list[tuple[str, str]]:
    pairs = [entry.rpartition("=") for entry in (split_names(text) if text.count("=") > 1 else [text])]
    if not all(name for name, _, _ in pairs):
        raise argparse.ArgumentTypeError(f"expected COLUMN=KIND, such as meter=counter, got {text!r}")
    return [(name, kind.strip().lower()) for name, _, kind in pairs]


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, such as model.width=32, got {text!r}")
    return key.strip(), value


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        type=Path,
        nargs="+",
        metavar="IN",
        help="separated text, a workbook, Parquet, JSON or NetCDF, also zipped; several files of one layout, or their "
        "folder; or - for the standard input",
    )
    group = parser.add_argument_group("reading (all are detected if left out; lists are comma-separated)")
    for flag, about in (
        ("--time", "the column or columns that hold the time"),
        ("--id", "the column or columns that tell stations or patients apart"),
        ("--columns", "fill only these columns"),
        ("--helpers", "columns that inform the fill, and are not filled"),
        ("--exclude", "leave these columns alone"),
        ("--na-values", "more spellings of a gap: -9999, COL=99 for one column, or auto for all that are suspected"),
    ):
        group.add_argument(flag, type=split_names, action="extend", default=[], metavar="LIST", help=about)
    group.add_argument(
        "--with",
        dest="with_files",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="another table, at any time step, whose columns inform the fill; repeatable",
    )
    group.add_argument("--variable", metavar="COL", help="in a long table, the column that names each row's variable")
    group.add_argument(
        "--kind",
        type=_kinds,
        action="extend",
        default=[],
        metavar="COL=KIND",
        help="continuous, counter, angle, code or state; repeatable",
    )
    group.add_argument(
        "--fill",
        choices=("expected", "all"),
        default="expected",
        help="expected (the default) fills only where a column normally has a reading; all fills every empty cell",
    )
    group.add_argument("--tz", metavar="ZONE", help="the zone of local times, such as Europe/Paris")
    group.add_argument("--time-format", metavar="FORMAT", help="such as '%%d/%%m/%%Y %%H:%%M'; or excel, epoch, count")
    group.add_argument("--freq", metavar="STEP", help="such as 10min, 1h, B or MS; none takes the rows as they are")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1251")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")


def _add_training(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        choices=("mixer", "fast", "paper"),
        default="mixer",
        help="mixer (the default) is pretrained and takes seconds; fast trains on the table for about a minute; "
        "paper is ProCTI as published, and can take hours without a GPU",
    )
    parser.add_argument(
        "--config",
        type=_setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a setting of fast or paper, such as model.width=32; repeatable",
    )
    parser.add_argument(
        "--effort",
        choices=("quick", "thorough"),
        default="quick",
        help="for the mixer: quick (the default) takes seconds; thorough also trains on the table, for minutes",
    )
    parser.add_argument(
        "--steps",
        type=_whole(0),
        default=0,
        metavar="N",
        help="training steps; with the mixer, implies --effort thorough",
    )
    parser.add_argument(
        "--seed", type=_whole(0), default=0, metavar="N", help="the same seed gives the same result (default: 0)"
    )


def _add_context(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--outliers",
        choices=("ignore", "replace", "trust"),
        default="ignore",
        help="suspect readings stay but inform no fill (ignore, the default), are filled like gaps, or are believed",
    )
    parser.add_argument("--holidays", metavar="CODE", help="a calendar of public holidays, such as US or DE-BY")


def _add_level(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--level", type=_level, default=0.9, help="of the intervals (default: 0.9)")


def _add_filling(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT", help="the filled table, or - for the standard output"
    )
    parser.add_argument("--overwrite", action="store_true", help="allow OUT to be IN")
    parser.add_argument(
        "--model",
        type=Path,
        metavar="DIR",
        help="use this saved model or launcher's workdir, and learn nothing from IN",
    )
    parser.add_argument(
        "--max-gap", type=_gap, metavar="N", help="leave gaps of more than N rows, or of more than a time such as 4h"
    )
    parser.add_argument("--no-extrapolate", action="store_true", help="leave gaps at the start and end of a series")
    parser.add_argument(
        "--bounds",
        type=_bounds,
        action="extend",
        default=[],
        metavar="COL=LO:HI",
        help="limits of a column; repeatable",
    )
    parser.add_argument(
        "--estimate",
        choices=("median", "mean"),
        default="median",
        help="the median (the default) is nearest to each true value; the mean keeps sums right",
    )
    parser.add_argument("--outliers-file", type=Path, metavar="FILE", help="write a line for every suspect reading")
    parser.add_argument("--mark", action="store_true", help="add a COL_filled column of 0 and 1 beside each column")
    parser.add_argument("--totals", type=Path, metavar="FILE", help="write sums and means by period, with intervals")
    parser.add_argument("--per", metavar="STEP", help="the period of --totals: day, week, month, year, 6h...")
    parser.add_argument("--intervals", type=Path, metavar="FILE", help="write an interval for every filled cell")
    _add_level(parser)
    parser.add_argument(
        "--draws", type=_whole(1), metavar="M", help="write M plausible tables (default: 20 with --draws-dir)"
    )
    parser.add_argument("--draws-dir", type=Path, metavar="DIR", help="where to write them")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a report that works offline")


def build_parser() -> argparse.ArgumentParser:
    """The parser of all five commands."""
    parser = argparse.ArgumentParser(
        prog="procti", description="Fill the gaps in a table of time series.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"procti {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str, *adders: Callable[[argparse.ArgumentParser], None]) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        for add in adders:
            add(own)
        return own

    command(
        "impute",
        "fit on the table itself, or use a saved model, and fill it",
        _add_reading,
        _add_filling,
        _add_context,
        _add_training,
    )
    fit = command("fit", "fit a model and save it", _add_reading, _add_context, _add_training)
    fit.add_argument("--model", type=Path, required=True, metavar="DIR", help="where to save it")
    evaluate = command(
        "evaluate",
        "hide known cells, and score against simple baselines",
        _add_reading,
        _add_context,
        _add_training,
        _add_level,
    )
    evaluate.add_argument(
        "--gaps",
        choices=("typical", "own"),
        default="typical",
        help="hide cells as sensors typically fail (the default), or in the pattern of this table's own gaps",
    )
    inspect = command("inspect", "show how the file is read, its gaps and anything suspect", _add_reading)
    for own in (evaluate, inspect):
        own.add_argument("--json", action="store_true", help="print JSON")
    demo = command("demo", "fill a packaged sample of airport weather, with a report", _add_training)
    demo.add_argument(
        "-o", "--output", type=Path, default=Path("procti-demo"), metavar="DIR", help="default: procti-demo"
    )
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Read a command line, without the program's name."""
    # argparse would take a value such as -9999,-999 for a flag.
    words = iter(argv)
    return build_parser().parse_args([f"{word}={next(words, '')}" if word == "--na-values" else word for word in words])
