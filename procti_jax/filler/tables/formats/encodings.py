"""From a text file's bytes to its text and back, byte for byte."""

import gzip
import re
from pathlib import Path
from typing import NamedTuple

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.inputs import Input, read_inputs

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {name: "\ufeff".encode(name) for name in ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")}


class TextEncoding(NamedTuple):
    name: str = "utf-8"
    mark: bytes = b""

    def write(self, path: Path, text: str) -> None:
        """Write the text in this encoding, compressed if the name ends in .gz."""
        data = self.mark + text.encode(self.name)
        # No time stamp in the archive, so that the same seed gives the same file.
        path.write_bytes(gzip.compress(data, 6, mtime=0) if path.suffix.lower() == ".gz" else data)


def read_back(path: Path, encoding: str) -> str:
    """The text of a file that we have written."""
    return decode(read_inputs([path])[0], encoding)[0]


def decode(given: Input, declared: str | None) -> tuple[str, TextEncoding]:
    """The text, in the encoding that its first bytes state, or else the declared one, or else the likeliest."""
    path, data = given
    marked = next((TextEncoding(name, mark) for name, mark in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or TextEncoding(declared or _guess(data))
    try:
        text = data[len(encoding.mark) :].decode(encoding.name)
    except (UnicodeDecodeError, LookupError) as error:
        remedy = "Name its encoding with --encoding."
        raise ProctiError(f"{path} cannot be read as {encoding.name} ({error}). {remedy}") from error
    if "\0" in text:
        raise ProctiError(
            f"{path} is not text, nor any other format that can be read. Save it as CSV, xlsx or Parquet. "
            "If it is text after all, name its encoding with --encoding."
        )
    return text, encoding


def _guess(data: bytes) -> str:
    start = data[:4096]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if _round_trips(data, "utf-8"):
        return "utf-8"
    # A few lone bytes (a degree sign, an umlaut) mislead statistical detection; whole words do not.
    if re.search(rb"[\x80-\xff]{4}", data):
        import charset_normalizer

        unusual = b"\n".join([line for line in data[:1_000_000].splitlines() if not line.isascii()][:200])
        best = charset_normalizer.from_bytes(unusual).best()
        if best and not best.encoding.startswith("utf") and _round_trips(data, best.encoding):
            return best.encoding
    return "cp1252" if _round_trips(data, "cp1252") else "latin-1"


def _round_trips(data: bytes, name: str) -> bool:
    try:
        return data.decode(name).encode(name) == data
    except UnicodeError:
        return False
