"""The bytes of a command's input: files, folders and pipes, unpacked. Each is read once, and never opened again."""

import contextlib
import gzip
import io
import sys
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, NamedTuple

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.source import unique_names
from procti_jax.runtime.folders import STANDARD_STREAM, is_clutter, local

ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
# An Excel or an OpenDocument workbook is a zip file with one of these in it.
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}
_DOCUMENT_ENDINGS = (".md", ".pdf", ".html", ".htm", ".doc", ".docx", ".png", ".jpg", ".xml")
_DOCUMENT_NAMES = ("readme", "license", "licence", "metadat")


class Input(NamedTuple):
    """One file's name, for messages, and its contents."""

    name: str
    data: bytes

    @property
    def may_be_a_document(self) -> bool:
        """Whether its name suggests notes that come with the tables."""
        name = PurePath(self.name).name.lower()
        return name.endswith(_DOCUMENT_ENDINGS) or name.startswith(_DOCUMENT_NAMES)


def files_of(paths: Sequence[Path]) -> list[Path]:
    """The paths, with each folder replaced by the files in it and in its folders."""
    files: list[Path] = []
    for path in map(local, paths):
        is_folder = path.is_dir() and path != STANDARD_STREAM
        inside = sorted(filter(Path.is_file, path.rglob("*"))) if is_folder else []
        if not (inside := [file for file in inside if _is_shown(file.relative_to(path))]) and is_folder:
            raise ProctiError(f"The folder {path} holds no file to read. Check the path.")
        files += inside or [path]
    return files


def read_inputs(paths: Sequence[Path]) -> list[Input]:
    """Every file's contents. The limit on size holds for all of them together, after unpacking."""
    inputs: list[Input] = []
    for path in files_of(paths):
        used = sum(len(one.data) for one in inputs)
        inputs += _unpacked(_read(path, used), used)
    return inputs


def _is_shown(path: PurePath) -> bool:
    return not any(part.startswith((".", "__MACOSX")) or is_clutter(part) for part in path.parts)


def _within_limit(stream: IO[bytes] | gzip.GzipFile, used: int) -> bytes:
    pieces = []
    while piece := stream.read(io.DEFAULT_BUFFER_SIZE << 10):
        pieces.append(piece)
        used += len(piece)
        limits.check_bytes(used)
    return b"".join(pieces)


def _read(path: Path, used: int) -> Input:
    try:
        if path == STANDARD_STREAM:
            return Input("The standard input", _within_limit(sys.stdin.buffer, used))
        limits.check_bytes(used + path.stat().st_size)
        with path.open("rb") as file:
            return Input(str(path), _within_limit(file, used))
    except OSError as error:
        raise ProctiError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def _unpacked(packed: Input, used: int) -> list[Input]:
    kind = "damaged or locked zip file or workbook" if (is_zip := packed.data.startswith(ZIP)) else "damaged gzip file"
    with unreadable_if_failing(packed.name, f"a {kind}", "Copy it again, or unpack it yourself."):
        return list(_members(packed, used)) if is_zip else [_gunzipped(packed, used)]


def _gunzipped(packed: Input, used: int) -> Input:
    if not packed.data.startswith(_GZIP):
        return packed
    with gzip.GzipFile(fileobj=io.BytesIO(packed.data)) as stream:
        return Input(packed.name, _within_limit(stream, used))


def _members(packed: Input, used: int) -> Iterator[Input]:
    with zipfile.ZipFile(io.BytesIO(packed.data)) as archive:
        # No member is ever unpacked beyond the size that it declares.
        limits.check_bytes(used + sum(member.file_size for member in archive.infolist()))
        if _WORKBOOK_MEMBERS & set(archive.namelist()):
            yield packed
            return
        members = [one for one in archive.infolist() if not one.is_dir() and _is_shown(PurePosixPath(one.filename))]
        if not members:
            raise ProctiError(f"{packed.name} holds no file to read. Check what is in it.")
        members.sort(key=lambda one: one.filename)
        for name, one in zip(unique_names([one.filename for one in members]), members, strict=True):
            member = _gunzipped(Input(f"{packed.name}/{name}", archive.read(one)), used)
            used += len(member.data)
            yield member


@contextlib.contextmanager
def unreadable_if_failing(name: str, fault: str, remedy: str = "Export it again.") -> Iterator[None]:
    """Libraries let through whatever their parsers raise, and a panic in Rust code is not even an `Exception`."""
    try:
        yield
    except (ProctiError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:
        raise ProctiError(f"{name} is {fault} ({error}). {remedy}") from error
