"""Reading and writing tables of any supported format."""

from pathlib import Path

import pandas as pd

from procti_jax.errors import ProctiError
from procti_jax.runtime import atomic
from procti_jax.tables import limits
from procti_jax.tables.formats.delimited import TextSource, read_delimited
from procti_jax.tables.formats.encodings import Encoding
from procti_jax.tables.formats.frames import FrameSource, edited_columns, read_parquet
from procti_jax.tables.options import ReadOptions
from procti_jax.tables.source import Edits, Source, is_text
from procti_jax.tables.table import Table

_FORMATS = {".xlsx": "xlsx", ".parquet": "parquet", ".pq": "parquet"} | dict.fromkeys(
    (".csv", ".tsv", ".txt", ".gz"), "text"
)


def read_source(path: Path, options: ReadOptions) -> Source:
    """The format is told from the contents, whatever the file is called."""
    try:
        limits.check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise ProctiError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if start == b"PAR1":
        return read_parquet(path)
    if start == b"PK\x03\x04":
        from procti_jax.tables.formats.workbook import read_workbook

        return read_workbook(path, options.sheet)
    if start == b"\xd0\xcf\x11\xe0":
        raise ProctiError(f"{path} is an old or password-protected Excel file. Save it as plain xlsx or as CSV.")
    return read_delimited(path, options.encoding)


def _format_of(source: Source) -> str:
    return "text" if isinstance(source, TextSource) else "parquet" if isinstance(source, FrameSource) else "xlsx"


def write_table(table: Table, edits: Edits, path: Path) -> None:
    """In the source's own format and dialect, unless the name of `path` asks for another format."""
    own = _format_of(table.source)
    wanted = _FORMATS.get(path.suffix.lower(), own)
    if wanted == own:
        with atomic.replacing(path) as scratch:
            table.source.write(scratch, edits)
    else:
        write_frame(typed_frame(table, edits), path)


def typed_frame(table: Table, edits: Edits) -> pd.DataFrame:
    """Measurements as numbers, except in a column that also holds words."""
    columns = dict(enumerate(table.source.columns))
    for column in table.columns.values():
        if is_text(columns[column.position]) and column.readable is not None:
            columns[column.position] = pd.Series(column.readable)
    return pd.concat(edited_columns(columns, edits), axis=1).set_axis(table.source.names, axis=1)


def write_frame(frame: pd.DataFrame, path: Path) -> None:
    with atomic.replacing(path) as scratch:
        kind = _FORMATS.get(path.suffix.lower(), "text")
        if kind == "parquet":
            frame.to_parquet(scratch, index=False)
        elif kind == "xlsx":
            from procti_jax.tables.formats.workbook import write_workbook

            write_workbook(frame, scratch)
        else:
            Encoding().write(
                scratch, frame.to_csv(index=False, sep="\t" if ".tsv" in path.suffixes else ",", lineterminator="\n")
            )
