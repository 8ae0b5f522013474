"""The commands and their flags."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from procti_jax import __version__
from procti_jax.filler.tables.options import split_names
from procti_jax.methods import DEFAULT_METHOD, METHODS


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


_REPEATABLE = "Can be given more than once"
_LIST: dict[str, Any] = {"type": split_names, "action": "extend", "default": [], "metavar": "LIST"}
_NUMBER: dict[str, Any] = {"type": _whole(0), "default": 0, "metavar": "N"}
_FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}
_FOLDER: dict[str, Any] = {"type": Path, "metavar": "DIR"}


def _add_reading(parser: argparse.ArgumentParser) -> None:
    about = (
        "the table to read: CSV or similar text, Excel, Parquet, JSON or NetCDF. It may be zipped. You can also give "
        "several files with the same columns, a folder of them, or - for the standard input"
    )
    parser.add_argument("inputs", type=Path, nargs="+", metavar="IN", help=about)
    about = "These are worked out from the file if you leave them out. Separate a LIST with commas."
    add = parser.add_argument_group("how to read the table", about).add_argument
    add("--time", **_LIST, help="the column or columns that hold the time")
    add("--id", **_LIST, help="the column or columns that tell stations or patients apart")
    add("--columns", **_LIST, help="fill only these columns")
    add("--helpers", **_LIST, help="use these columns to fill the others, but do not fill them")
    add("--exclude", **_LIST, help="copy these columns to the output, and neither fill nor use them")
    about = "values that mean a gap, such as -9999. COL=99 applies to one column, and auto accepts every suspected code"
    add("--na-values", **_LIST, help=about)
    add("--keep-codes", action="store_true", help="leave a familiar code for no reading, such as -9999, as it is")
    about = f"use the columns of another table to fill this one. Its time step may differ. {_REPEATABLE}"
    add("--with", **_FILE, dest="with_files", action="append", default=[], help=about)
    add("--variable", metavar="COL", help="if each row holds one value, the column that says which variable it is")
    about = (
        "say what a column is: continuous, counter (a meter reading), angle, code (a status), state (a value that "
        f"holds until the next one) or events (an empty cell means none). {_REPEATABLE}"
    )
    add("--kind", type=_kinds, action="extend", default=[], metavar="COL=KIND", help=about)
    about = (
        "expected (the default) fills only where a column normally has a reading; recorded also leaves out the times "
        "at which no series has a row; all fills every empty cell"
    )
    add("--fill", choices=("expected", "recorded", "all"), default="expected", help=about)
    add("--tz", metavar="ZONE", help="the zone of local times, such as Europe/Paris")
    about = "how the times are written, such as '%%d/%%m/%%Y %%H:%%M'; or excel, epoch or count"
    add("--time-format", metavar="FORMAT", help=about)
    about = (
        "the time between rows, such as 10min, 1h, B (business days) or MS (months). With none, no row is added and "
        "the rows count as evenly spaced"
    )
    add("--freq", metavar="STEP", help=about)
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
    add("--sheet", metavar="NAME", help="which sheet of a workbook to read")
    add("--header", metavar="A[:B]", help="the lines that name the columns, as an editor numbers them; or none")
    add("--rows", metavar="A:B", help="the lines that hold the table's rows. Without B, they run to the end")
    about = "the columns that are named by numbers are each row's hour, day or month, or steps such as 30min; or none"
    add("--time-across", metavar="UNIT", help=about)


def _add_training(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = "; ".join(f"{name} {facts.about}" for name, facts in METHODS.items())
    add("--method", choices=METHODS, default=DEFAULT_METHOD, help=f"{about} (default: %(default)s)")
    about = f"change a setting of a method that trains, such as model.width=32. {_REPEATABLE}"
    add("--config", type=_setting, action="append", default=[], metavar="KEY=VALUE", help=about)
    about = "quick (the default) takes the mixer seconds; thorough takes minutes and is usually a little more accurate"
    add("--effort", choices=("quick", "thorough"), default="quick", help=about)
    add("--steps", **_NUMBER, help="the number of training steps. With the mixer, it also turns on --effort thorough")
    add("--seed", **_NUMBER, help="the same seed gives the same result (default: 0)")


def _add_context(parser: argparse.ArgumentParser) -> None:
    about = (
        "what to do with readings that look like faults: ignore (the default) keeps them in the output but fills "
        "nothing from them; replace fills them like gaps; trust treats them as real"
    )
    parser.add_argument("--outliers", choices=("ignore", "replace", "trust"), default="ignore", help=about)
    about = "allow for the public holidays of a country or region, such as US or DE-BY"
    parser.add_argument("--holidays", metavar="CODE", help=about)


def _add_level(parser: argparse.ArgumentParser) -> None:
    about = "how likely an interval is to hold the true value (default: 0.9)"
    parser.add_argument("--level", type=_level, default=0.9, help=about)


def _add_filling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = "where to write the filled table, or - for the standard output"
    add("-o", "--output", type=Path, required=True, metavar="OUT", help=about)
    add("--overwrite", action="store_true", help="replace existing files without asking, and let OUT be the input")
    add("--model", **_FOLDER, help="fill with a model saved by procti fit, or with a run of python -m procti_jax.main")
    about = f"earlier rows, which inform the fill and are not written. {_REPEATABLE}"
    add("--history", **_FILE, action="append", default=[], help=about)
    about = "fill each gap from earlier rows and the rest of its own row, so that later rows never change it"
    add("--past-only", action="store_true", help=about)
    about = "leave a gap empty if it is longer than N rows, or than a time such as 4h"
    add("--max-gap", type=_gap, metavar="N", help=about)
    about = "fill every gap at the start and end of a series, or none. By default only the short ones are filled"
    add("--extrapolate", action=argparse.BooleanOptionalAction, default="auto", help=about)
    about = f"keep the fills of a column within limits, such as humidity=0:100. {_REPEATABLE}"
    add("--bounds", type=_bounds, action="extend", default=[], metavar="COL=LO:HI", help=about)
    about = (
        "median gives the smallest error in each cell, and mean the right sums. auto (the default) is the mean with "
        "--totals and in a column that is often zero, and otherwise the median"
    )
    add("--estimate", choices=("auto", "median", "mean"), default="auto", help=about)
    add("--cells", **_FILE, help="list every cell that was filled, replaced, found suspect or left empty, and why")
    add("--outliers-file", **_FILE, help="list the readings that look like faults in this file")
    add("--mark", action="store_true", help="beside each column COL, add COL_filled: 1 where the value was filled")
    add("--totals", **_FILE, help="write each column's sum and mean for each period, with intervals. Needs --per")
    add("--per", metavar="STEP", help="the period for --totals, such as day, week, month, year or 6h")
    add("--intervals", **_FILE, help="write an interval for every filled cell")
    _add_level(parser)
    about = "write M different plausible versions of the filled table, for multiple imputation (default: 20)"
    add("--draws", type=_whole(1), metavar="M", help=about)
    add("--draws-dir", **_FOLDER, help="the folder for those versions")
    add("--json", action="store_true", help="print the summary as JSON, with all that was assumed")
    add("--report", **_FILE, help="write an HTML page that plots the fills and their accuracy. It works offline")


def build_parser() -> argparse.ArgumentParser:
    """The parser of all five commands."""
    about = "Fill the gaps in a table of time series."
    parser = argparse.ArgumentParser(prog="procti", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"procti {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str, *adders: Callable[[argparse.ArgumentParser], None]) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        for add in adders:
            add(own)
        return own

    fitting = _add_reading, _add_context, _add_training
    command("impute", "fill the gaps in a table", _add_filling, *fitting)
    fit = command("fit", "learn from a table, and save the model to fill later files with", *fitting)
    fit.add_argument("--model", **_FOLDER, required=True, help="the folder to save the model in")
    fit.add_argument("--overwrite", action="store_true", help="replace an earlier model without asking")
    about = "keep the last rows, and a sample of the others, in the model. Whoever has the model can read them"
    fit.add_argument("--keep-rows", action="store_true", help=about)
    about = "hide some known values, fill them again, and compare the error with that of simple methods"
    evaluate = command("evaluate", about, *fitting, _add_level)
    about = "hide cells as sensors typically fail (the default), or in the pattern of this table's own gaps"
    evaluate.add_argument("--gaps", choices=("typical", "own"), default="typical", help=about)
    evaluate.add_argument("--past-only", action="store_true", help="score fills that use no later row")
    inspect = command("inspect", "show how a file is read and where its gaps are, without filling it", _add_reading)
    for own in (evaluate, inspect):
        own.add_argument("--json", action="store_true", help="print the result as JSON")
    demo = command("demo", "fill a packaged sample of airport weather, with a report", _add_training)
    about = "the folder to write to (default: procti-demo)"
    demo.add_argument("-o", "--output", **_FOLDER, default=Path("procti-demo"), help=about)
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Read a command line, without the program's name."""
    # argparse would take a value such as -9999,-999 for a flag.
    words = iter(argv)
    arguments = build_parser().parse_args(
        [f"{one}={next(words, '')}" if one == "--na-values" else one for one in words]
    )
    # A saved model's settings give way to these.
    arguments.given = {
        word.partition("=")[0].removeprefix("--no").lstrip("-").replace("-", "_")
        for word in argv
        if word.startswith("--")
    }
    return arguments
