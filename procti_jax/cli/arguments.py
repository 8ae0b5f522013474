"""The commands and their flags."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

from procti_jax import __version__
from procti_jax.filler.tables.options import split_names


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
        help="the table to read: CSV or similar text, Excel, Parquet, JSON or NetCDF. It may be zipped. You can also "
        "give several files with the same columns, a folder of them, or - for the standard input",
    )
    group = parser.add_argument_group(
        "how to read the table",
        "These are worked out from the file if you leave them out. Separate a LIST with commas.",
    )
    for flag, about in (
        ("--time", "the column or columns that hold the time"),
        ("--id", "the column or columns that tell stations or patients apart"),
        ("--columns", "fill only these columns"),
        ("--helpers", "use these columns to fill the others, but do not fill them"),
        ("--exclude", "copy these columns to the output, and neither fill nor use them"),
        (
            "--na-values",
            "values that mean a gap, such as -9999. COL=99 applies to one column, and auto accepts every value that "
            "looks like a gap code",
        ),
    ):
        group.add_argument(flag, type=split_names, action="extend", default=[], metavar="LIST", help=about)
    group.add_argument(
        "--with",
        dest="with_files",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="use the columns of another table to fill this one. Its time step may differ. Can be given more than once",
    )
    group.add_argument(
        "--variable", metavar="COL", help="if each row holds one value, the column that says which variable it is"
    )
    group.add_argument(
        "--kind",
        type=_kinds,
        action="extend",
        default=[],
        metavar="COL=KIND",
        help="say what a column is: continuous, counter (a meter reading), angle, code (a status) or state (a value "
        "that holds until the next row). Can be given more than once",
    )
    group.add_argument(
        "--fill",
        choices=("expected", "all"),
        default="expected",
        help="expected (the default) fills only where a column normally has a reading; all fills every empty cell",
    )
    group.add_argument("--tz", metavar="ZONE", help="the zone of local times, such as Europe/Paris")
    group.add_argument(
        "--time-format",
        metavar="FORMAT",
        help="how the times are written, such as '%%d/%%m/%%Y %%H:%%M'; or excel, epoch or count",
    )
    group.add_argument(
        "--freq",
        metavar="STEP",
        help="the time between rows, such as 10min, 1h, B (business days) or MS (months). With none, no row is added "
        "and the rows count as evenly spaced",
    )
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
    group.add_argument("--sheet", metavar="NAME", help="which sheet of a workbook to read")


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
        help="change a setting of the method fast or paper, such as model.width=32. Can be given more than once",
    )
    parser.add_argument(
        "--effort",
        choices=("quick", "thorough"),
        default="quick",
        help="how hard the mixer tries: quick (the default) takes seconds; thorough takes minutes and is usually "
        "a little more accurate",
    )
    parser.add_argument(
        "--steps",
        type=_whole(0),
        default=0,
        metavar="N",
        help="the number of training steps. With the mixer, it also turns on --effort thorough",
    )
    parser.add_argument(
        "--seed", type=_whole(0), default=0, metavar="N", help="the same seed gives the same result (default: 0)"
    )


def _add_context(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--outliers",
        choices=("ignore", "replace", "trust"),
        default="ignore",
        help="what to do with readings that look like faults: ignore (the default) keeps them in the output but fills "
        "nothing from them; replace fills them like gaps; trust treats them as real",
    )
    parser.add_argument(
        "--holidays", metavar="CODE", help="allow for the public holidays of a country or region, such as US or DE-BY"
    )


def _add_level(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--level", type=_level, default=0.9, help="how likely an interval is to hold the true value (default: 0.9)"
    )


def _add_filling(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="where to write the filled table, or - for the standard output",
    )
    parser.add_argument("--overwrite", action="store_true", help="allow the output to replace the input file")
    parser.add_argument(
        "--model",
        type=Path,
        metavar="DIR",
        help="fill with a model saved by procti fit, or with a run of python -m procti_jax.main, instead of fitting "
        "on IN",
    )
    parser.add_argument(
        "--max-gap",
        type=_gap,
        metavar="N",
        help="leave a gap empty if it is longer than N rows, or than a time such as 4h",
    )
    parser.add_argument(
        "--no-extrapolate", action="store_true", help="leave the gaps at the start and end of a series empty"
    )
    parser.add_argument(
        "--bounds",
        type=_bounds,
        action="extend",
        default=[],
        metavar="COL=LO:HI",
        help="keep the fills of a column within limits, such as humidity=0:100. Can be given more than once",
    )
    parser.add_argument(
        "--estimate",
        choices=("median", "mean"),
        default="median",
        help="median (the default) gives the smallest error in each cell; mean is better if you will add the values up",
    )
    parser.add_argument(
        "--outliers-file", type=Path, metavar="FILE", help="list the readings that look like faults in this file"
    )
    parser.add_argument(
        "--mark",
        action="store_true",
        help="beside each column COL, add COL_filled, which is 1 where the value was filled",
    )
    parser.add_argument(
        "--totals",
        type=Path,
        metavar="FILE",
        help="write each column's sum and mean for each period, with intervals. Needs --per",
    )
    parser.add_argument("--per", metavar="STEP", help="the period for --totals, such as day, week, month, year or 6h")
    parser.add_argument("--intervals", type=Path, metavar="FILE", help="write an interval for every filled cell")
    _add_level(parser)
    parser.add_argument(
        "--draws",
        type=_whole(1),
        metavar="M",
        help="write M different plausible versions of the filled table, for multiple imputation (default: 20)",
    )
    parser.add_argument("--draws-dir", type=Path, metavar="DIR", help="the folder for those versions")
    parser.add_argument(
        "--report",
        type=Path,
        metavar="FILE.html",
        help="write a web page that plots the fills and their accuracy. It works offline",
    )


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
        "fill the gaps in a table",
        _add_reading,
        _add_filling,
        _add_context,
        _add_training,
    )
    fit = command(
        "fit",
        "learn from a table, and save the model to fill later files with",
        _add_reading,
        _add_context,
        _add_training,
    )
    fit.add_argument("--model", type=Path, required=True, metavar="DIR", help="the folder to save the model in")
    evaluate = command(
        "evaluate",
        "hide some known values, fill them again, and compare the error with that of simple methods",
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
    inspect = command("inspect", "show how a file is read and where its gaps are, without filling it", _add_reading)
    for own in (evaluate, inspect):
        own.add_argument("--json", action="store_true", help="print the result as JSON")
    demo = command("demo", "fill a packaged sample of airport weather, with a report", _add_training)
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("procti-demo"),
        metavar="DIR",
        help="the folder to write to (default: procti-demo)",
    )
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Read a command line, without the program's name."""
    # argparse would take a value such as -9999,-999 for a flag.
    words = iter(argv)
    return build_parser().parse_args([f"{word}={next(words, '')}" if word == "--na-values" else word for word in words])
