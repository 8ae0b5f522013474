"""Reading and writing tables of any supported format."""

import contextlib
import importlib
import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables import conversion, joining
from procti_jax.filler.tables.formats.delimited import read_delimited
from procti_jax.filler.tables.formats.encodings import decode
from procti_jax.filler.tables.formats.json_tables import read_json
from procti_jax.filler.tables.inputs import ZIP, Input, read_inputs
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.source import Edits, Source
from procti_jax.filler.tables.table import Table
from procti_jax.runtime.notices import listed

_PARQUET = b"PAR1"
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# By a file's first bytes, the module that reads it. Each is loaded when it is needed, since their libraries are large.
_BINARY_FORMATS = {(_PARQUET,): "arrow", _NETCDF: "netcdf", (ZIP, b"\xd0\xcf\x11\xe0"): "other_workbooks"}
# With any comments or a fence above it, so that JSON's own error names them.
_JSON_START = re.compile(r'(?:\s*(?://|```)[^\n]*\n){0,20}\s*(?:\{\s*["}]|\[\s*[\[{])')


def read_source(paths: Path | Sequence[Path], options: ReadOptions) -> Source:
    """One table from one file, or from several of one layout. Contents decide the format, and not names."""
    inputs = read_inputs([paths] if isinstance(paths, Path) else paths)
    if (options.header or options.rows) and inputs[0].data.startswith((_PARQUET, *_NETCDF)):
        raise ProctiError(
            f"{inputs[0].name} has no lines. Leave out --header and --rows: they are for text and sheets."
        )
    if len(inputs) == 1:
        return _read_one(inputs[0], options)
    sources = {}
    for one in inputs:
        try:
            sources[one] = _read_one(one, options)
        except ProctiError as error:
            if not one.may_be_a_document:
                raise ProctiError(f"In {one.name}: {error} If it is not one of the tables, name those alone.") from None
    # Notes may hold a table too, but not one with the columns of the data.
    layouts = [set(source.names) for one, source in sources.items() if not one.may_be_a_document]
    sources = {one: source for one, source in sources.items() if not layouts or set(source.names) in layouts}
    if not sources:
        raise ProctiError(f"None of {listed([one.name for one in inputs])} is a table. Check the path.")
    parts, skipped = list(sources.values()), [one.name for one in inputs if one not in sources]
    source = joining.joined(parts, [one.name for one in sources]) if len(parts) > 1 else parts[0]
    source.notices += [f"Not read, since they are not among the tables: {listed(skipped)}."] * bool(skipped)
    return source


def _read_one(given: Input, options: ReadOptions) -> Source:
    if module := next((module for start, module in _BINARY_FORMATS.items() if given.data.startswith(start)), None):
        module = "workbook" if given.data.startswith(ZIP) and _has_excel_xml(given) else module
        return importlib.import_module(f"{__package__}.formats.{module}").read(given, options)
    # Counted before the text is decoded and split, which takes many times the memory.
    limits.check_lines(given.data.count(b"\n"), 1)
    text, encoding = decode(given, options.encoding)
    if options.header or options.rows:
        return read_delimited(text, encoding, options)
    if _JSON_START.match(text):
        return read_json(given.name, text, encoding)
    if blocks := joining.titled_blocks(text):
        parts = [read_delimited(block, encoding, options) for block in blocks.values()]
        if (source := joining.joined(parts, list(blocks), "block")).has_labels:
            return source
    return read_delimited(text, encoding, options)


def _has_excel_xml(given: Input) -> bool:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(given.data)) as archive:
        return any(name.endswith("workbook.xml") for name in archive.namelist())
    return False


def output_format(source: Source, path: Path) -> str:
    """The format that the name of `path` asks for, or failing that the source's own. Refuses one that cannot be."""
    kind = conversion.format_named(path) or source.format or "text"
    if kind != source.format:
        conversion.check_possible(kind, path)
    return kind


def write_table(table: Table, edits: Edits, path: Path) -> None:
    """Write the table with its edits, atomically. In its own format, all that is not edited stays as it was."""
    source, own_edits = table.source.unfolded(edits)
    kind = output_format(source, path)

    with conversion.replacing(path, kind) as file:
        if kind == source.format:
            source.write(file, own_edits)
        else:
            frame = conversion.as_frame(table, source, own_edits, typed=kind != "text")
            conversion.write_as(kind, conversion.inert(frame, source, kind), file, source.separator)
