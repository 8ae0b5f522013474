"""Writing cells in a format other than the one that they came in."""

import contextlib
import json
import logging
import re
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.across import TurnedSource
from procti_jax.filler.tables.formats.encodings import TextEncoding, read_back
from procti_jax.filler.tables.formats.frames import edited_columns, with_marks
from procti_jax.filler.tables.source import NO_DATE, Edits, Lost, Source, as_text, is_text
from procti_jax.filler.tables.table import Table
from procti_jax.runtime import atomic

_log = logging.getLogger(__name__)
_FORMATS = dict.fromkeys((".csv", ".tsv", ".txt"), "text") | {".pq": "parquet", ".ndjson": "jsonl", ".nc": "netcdf"}
_FORMATS |= {f".{name}": name for name in ("xlsx", "xlsm", "xlsb", "xls", "ods", "parquet", "json", "jsonl")}
_ENDINGS = {"text": ".csv", "netcdf": ".nc"}
_OTHER_PACKINGS = (".bz2", ".xz", ".zst", ".7z", ".lz4", ".tar", ".tgz", ".rar")
# More digits, or a larger exponent, than a double is sure to hold.
_LONG_NUMBER = r"^\D*(?:0\D*)*[1-9](?:\D?\d){15}|[eE][-+]?\d{3}"
_TEXTUAL = ("text", "json", "jsonl")
_WRITTEN = (*_TEXTUAL, "xlsx", "ods", "parquet")
# What a spreadsheet would run. A sign before a number is harmless.
_FORMULA = re.compile(r"[=@]|[-+](?![\d.,]*(?:[eE][-+]?\d+)?$|-+$)")


def format_named(path: Path) -> str | None:
    """The format that a file's ending stands for, under any .gz or .zip."""
    if (packing := path.suffix.lower()) in _OTHER_PACKINGS:
        raise ProctiError(f"{path.name} cannot be written. To compress a file, end its name in .gz or .zip.")
    kind = _FORMATS.get((Path(path.stem) if packing in (".gz", ".zip") else path).suffix.lower())
    return "text" if packing == ".gz" and kind not in _TEXTUAL else kind


def check_possible(kind: str | None, path: Path) -> None:
    """Refuse a format that a table cannot be converted to."""
    if kind is not None and kind not in _WRITTEN:
        raise ProctiError(f"{path.name} cannot be written. Choose a name that ends in .xlsx, .csv or .parquet.")


def as_frame(table: Table, source: Source, edits: Edits, *, typed: bool) -> pd.DataFrame:
    """The edited table. If `typed`, measurements are numbers, except in a column that also holds words or flags."""
    columns = dict(enumerate(source.columns))
    if typed:
        columns |= {position: pd.Series(values) for position, values in _as_numbers(table, source).items()}
    return with_marks(pd.concat(edited_columns(columns, edits), axis=1).set_axis(source.names, axis=1), edits)


def _as_numbers(table: Table, source: Source) -> dict[int, np.ndarray]:
    wordy = {column.position for column in table.columns.values() if column.readable is None}
    readable: dict[int, Any] = {c.position: c.readable for c in table.columns.values() if c.position not in wordy}
    if isinstance(table.source, TurnedSource):
        by_period = [np.reshape(values, (len(source.lines), -1)).T for values in readable.values()]
        return dict(zip(table.source.positions, by_period[0], strict=True)) if by_period else {}
    # A row with no time may hold a unit or a remark there.
    untimed = np.isnat(table.timelines[0].wall) if table.timelines else np.zeros(len(source.lines), bool)
    return {
        position: values
        for position, values in readable.items()
        if is_text(cells := source.columns[position]) and as_text(cells[np.isnan(values) & untimed]).eq("").all()
        if _fit_in_doubles(as_text(cells), values)
    }


def _fit_in_doubles(texts: pd.Series, values: np.ndarray) -> bool:
    long = texts.str.contains(_LONG_NUMBER).to_numpy(bool)
    digits = texts[long].str.replace(r"[eE].*|\D", "", regex=True).str.strip("0")
    return digits.tolist() == [re.sub(r"e.*|\D", "", repr(value)).strip("0") for value in values[long].tolist()]


def inert(frame: pd.DataFrame, source: Source, kind: str | None) -> pd.DataFrame:
    """An apostrophe keeps text from running as a formula, if it goes from a format with types into a CSV file."""
    if (kind or "text") != "text" or source.separator or source.format == "text":
        return frame

    def guarded(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and len(cell) > 1 and _FORMULA.match(cell) else cell

    return frame.apply(lambda column: column.map(guarded) if is_text(column) else column).rename(columns=guarded)


@contextlib.contextmanager
def replacing(path: Path, kind: str) -> Iterator[Path]:
    """A file to write in this format, which then takes the place of `path`: zipped, if its name says so."""
    with atomic.replacing(path) as scratch:
        if path.suffix.lower() != ".zip":
            yield scratch
            return
        with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(scratch, "w") as archive:
            yield (member := Path(folder, path.stem + ("" if format_named(path) else _ENDINGS.get(kind, f".{kind}"))))
            archive.writestr(zipfile.ZipInfo(member.name, NO_DATE), member.read_bytes(), zipfile.ZIP_DEFLATED)


def write_frame(frame: pd.DataFrame, path: Path, source: Source) -> None:
    """Write a table that we have made, about the `source`, as the name of `path` asks."""
    kind = format_named(path) or "text"
    check_possible(kind, path)
    with replacing(path, kind) as scratch:
        write_as(kind, frame := inert(frame, source, kind), scratch)
    if kind == "text" and (text := _first_formula(frame)):
        remedy = "To open it in one, give it a name that ends in .xlsx: there, text stays text."
        _log.warning("%s holds text, such as %r, that a spreadsheet would run as a formula. %s", path, text, remedy)


def _first_formula(frame: pd.DataFrame) -> str | None:
    texts = [*map(str, frame.columns)]
    for _, column in frame.items():
        texts += as_text(column).unique().tolist() if is_text(column) else []
    return next((text[:40] for text in texts if _FORMULA.match(text) and len(text) > 1), None)


def write_as(kind: str, frame: pd.DataFrame, path: Path, separator: str | None = None) -> None:
    """Write the frame, and read it back to see that no cell is lost."""
    if kind == "parquet":
        frame = frame.apply(lambda column: as_text(column).mask(column.isna()) if _is_mixed(column) else column)
        frame.to_parquet(path, index=False)
        written = pd.read_parquet(path)
    elif kind in ("xlsx", "ods"):
        from procti_jax.filler.tables.formats.other_workbooks import write_new

        written = write_new(frame, path, kind)
    elif kind == "text":
        separator = "\t" if ".tsv" in path.suffixes else separator or ","
        TextEncoding().write(path, frame.to_csv(index=False, sep=separator, lineterminator="\n"))
        written = pd.read_csv(path, sep=separator, dtype=str, keep_default_na=False, skip_blank_lines=False)
    else:
        cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
        records = [json.dumps(dict(zip(frame, row, strict=True)), default=str, ensure_ascii=False) for row in cells]
        text = "\n".join(records) + "\n" if kind == "jsonl" else "[\n" + ",\n".join(records) + "\n]\n"
        TextEncoding().write(path, text)
        text = read_back(path, "utf-8")
        parsed = json.loads(text) if kind == "json" else list(map(json.loads, text.split("\n")[:-1]))
        written = pd.DataFrame(parsed, dtype=object)
    _check_cells(frame, written)


def _is_mixed(column: pd.Series) -> bool:
    return column.dtype == object and pd.api.types.infer_dtype(column, skipna=True).startswith("mixed")


def _check_cells(frame: pd.DataFrame, written: pd.DataFrame) -> None:
    """Another format spells cells its own way, so numbers must keep their value, and other cells must be there."""

    def present(column: pd.Series) -> np.ndarray:
        return (as_text(column).ne("") if is_text(column) else column.notna()).to_numpy(bool)

    written.columns = range(written.shape[1])
    written = written.reindex(range(len(frame)), columns=range(frame.shape[1]))
    for (name, column), (_, found) in zip(frame.items(), written.items(), strict=True):
        kept = present(found)
        if column.dtype.kind == "f":
            values = pd.to_numeric(found, errors="coerce").to_numpy(float, na_value=np.nan)
            precision = 10 * np.finfo(getattr(column.dtype, "numpy_dtype", column.dtype)).resolution
            kept = np.isclose(column.to_numpy(float, na_value=np.nan), values, rtol=precision, atol=0)
        if (present(column) & ~kept).any():
            raise Lost(f"a cell of {name!r}")
