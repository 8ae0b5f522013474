"""Strict reading of benchmark files, loose or in (nested) archives."""

import fnmatch
import io
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from procti_jax.errors import ProctiError

_ARCHIVES = (".zip", ".tar.gz")


def damaged(name: str, cause: object) -> ProctiError:
    """The error for a file that is not what the set's publisher made."""
    return ProctiError(f"{name} is damaged or cut short: {cause}. Replace it with a fresh copy.")


def contents(files: Sequence[Path], pattern: str) -> Iterator[tuple[str, str]]:
    """The name and text of each file; of an archive, those of its members that match `pattern`."""
    found = False
    for file in files:
        try:
            for name, data in _unpack(file.name, file.read_bytes(), pattern):
                found = True
                yield name, _decode(data)
        except (OSError, EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error) as error:
            raise damaged(str(file), error) from error
    if not found:
        raise damaged(str(files[0]), f"it holds no {pattern}")


def read_csv(name: str, text: str, required: Sequence[str] = (), separator: str = ",") -> pd.DataFrame:
    """Parse separated text, and refuse it if it lacks a column that is needed."""
    check_rectangular(name, text.splitlines(), separator)
    try:
        frame = pd.read_csv(io.StringIO(text), sep=separator, low_memory=False).dropna(how="all")
    except ValueError as error:
        raise damaged(name, error) from error
    if absent := [column for column in required if column not in frame]:
        raise damaged(name, f"it lacks the columns {', '.join(absent)}")
    return frame


def check_rectangular(name: str, lines: Sequence[str], separator: str) -> None:
    """pandas would pad a cut-off line with gaps, and nobody would know."""
    if len(lines) < 2:
        raise damaged(name, "it has no data rows")
    fields = lines[0].count(separator)
    for number, line in enumerate(lines, start=1):
        if line.strip() and line.count(separator) != fields:
            raise damaged(name, f"line {number} has {line.count(separator) + 1} fields, not {fields + 1}")


def numbers(name: str, frame: pd.DataFrame, dtype: type = np.float64) -> np.ndarray:
    """A frame's cells as numbers, with NaN in the gaps."""
    try:
        values: np.ndarray = frame.to_numpy(dtype)
    except ValueError as error:
        raise damaged(name, error) from error
    if np.isinf(values).any():
        raise damaged(name, "it holds an infinite value")
    return values


def seconds(name: str, stamps: pd.Series | pd.DataFrame, time_format: str | None = None) -> np.ndarray:
    """Parse times, as seconds since 1970."""
    try:
        times = pd.to_datetime(stamps, format=time_format)
    except ValueError as error:
        raise damaged(name, str(error).splitlines()[0]) from error
    if times.isna().any():
        raise damaged(name, "a row has no time")
    return times.to_numpy("datetime64[s]").astype(np.float64)


def _members(name: str, data: bytes) -> Iterator[tuple[str, Callable[[], bytes]]]:
    if name.endswith(".zip"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            yield from ((member, partial(archive.read, member)) for member in sorted(archive.namelist()))
    else:
        with tarfile.open(fileobj=io.BytesIO(data)) as tape:
            yield from (
                (member.name, file.read) for member in tape if member.isfile() and (file := tape.extractfile(member))
            )


def _unpack(name: str, data: bytes, pattern: str) -> Iterator[tuple[str, bytes]]:
    if not name.endswith(_ARCHIVES):
        yield name, data
        return
    for member, read in _members(name, data):
        base = PurePosixPath(member).name
        if not base.startswith(".") and (base.endswith(_ARCHIVES) or fnmatch.fnmatch(base, pattern)):
            yield from _unpack(base, read(), pattern)


def _decode(data: bytes) -> str:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")
