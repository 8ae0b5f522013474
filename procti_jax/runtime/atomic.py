"""Writes that either finish or leave the old contents in place."""

import contextlib
import glob
import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

import psutil

from procti_jax.errors import ProctiError
from procti_jax.runtime.folders import STANDARD_STREAM, is_bucket, local
from procti_jax.runtime.permissions import DENIED

PARTIAL_PREFIX = ".partial-"
_PREVIOUS = "previous"
STANDARD_OUTPUT = Path("/dev/stdout")
_DEFERRED: ContextVar[tuple[contextlib.ExitStack, ...]] = ContextVar("deferred", default=())


def is_stream(path: Path) -> bool:
    """Whether a path is the standard output, a pipe or a device, which can be written to and not replaced."""
    return path in (STANDARD_STREAM, STANDARD_OUTPUT) or path.is_fifo() or path.is_char_device()


def check_writable(path: Path, *, folder: bool = False) -> None:
    """Fail now, not after minutes of training, if `path` cannot be written."""
    if is_stream(local(path)) and not folder:
        return
    if local(path).exists() and not (path.is_dir() if folder else path.is_file()):
        raise ProctiError(f"{path} exists and is not a {'folder' if folder else 'file'}. Choose another path.")
    parent = path.absolute().parent
    if folder:
        parent = next(place for place in (path.absolute(), *path.absolute().parents) if place.exists())
    try:
        with tempfile.TemporaryFile(dir=parent):
            pass
    except OSError as error:
        raise ProctiError(
            f"Cannot write {path}: {error.strerror}. Create the folder, or choose another path."
        ) from error


@contextlib.contextmanager
def together() -> Iterator[None]:
    """The files that are written within this block take their places once all are whole: all of them, or none."""
    # A stream may still fail while it is written, so those go first.
    with contextlib.ExitStack() as undo, contextlib.ExitStack() as files, contextlib.ExitStack() as streams:
        token = _DEFERRED.set((files, streams, undo))
        try:
            yield
        finally:
            _DEFERRED.reset(token)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path; the file or folder written there then takes the place of `path`."""
    with contextlib.ExitStack() as own:
        is_copied, pending = is_bucket(path) or is_stream(path), _DEFERRED.get()
        own.enter_context(_naming(path))
        scratch = own.enter_context(_streaming(path) if is_copied else _swapping(path, *pending[2:]))
        yield scratch
        _flush(scratch)
        if pending:
            pending[is_copied].push(own.pop_all())


@contextlib.contextmanager
def _restoring(path: Path) -> Iterator[None]:
    """If the block fails, `path` is again what it was. The old file is kept by a second link, so it is never absent."""
    previous = path.with_name(f"{PARTIAL_PREFIX}{os.getpid()}-{_PREVIOUS}-{path.name}")
    if existed := path.exists():
        try:
            previous.hardlink_to(path)
        except OSError:
            shutil.copy2(path, previous)
    try:
        yield
    except BaseException:
        with contextlib.suppress(OSError):
            os.replace(previous, path) if existed else path.unlink()
        raise
    finally:
        _remove(previous)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot_write(path, error.strerror or error) from error


def recover(path: Path) -> None:
    """Undo what a killed write has left: its scratch copies, and a folder that had stepped aside."""
    for left in path.parent.glob(f"{PARTIAL_PREFIX}*-{glob.escape(path.name)}"):
        writer, _, rest = left.name.removeprefix(PARTIAL_PREFIX).partition("-")
        if writer.isdigit() and rest.partition("-")[2] == path.name and not psutil.pid_exists(int(writer)):
            is_previous = rest.startswith(_PREVIOUS) and not path.exists()
            left.rename(path) if is_previous else _remove(left)


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def _streaming(path: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield (scratch := Path(folder, path.name))
        if path in (STANDARD_STREAM, STANDARD_OUTPUT):
            try:
                sys.stdout.buffer.write(scratch.read_bytes())
                sys.stdout.buffer.flush()
            except BrokenPipeError:
                # The reader has all that it wants, and the other outputs are still to be written.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        elif scratch.is_dir():
            for file in sorted(scratch.iterdir()):
                (path / file.name).write_bytes(file.read_bytes())
        else:
            path.write_bytes(scratch.read_bytes())


@contextlib.contextmanager
def _swapping(given: Path, undo: contextlib.ExitStack | None = None) -> Iterator[Path]:
    path = given.resolve()
    recover(path)
    scratch = path.with_name(f"{PARTIAL_PREFIX}{os.getpid()}-{uuid.uuid4().hex[:8]}-{given.name}")
    try:
        yield scratch
        if undo and scratch.is_file():
            undo.enter_context(_restoring(path))
        _swap(scratch, path)
    finally:
        _remove(scratch)


def cannot_write(path: Path, cause: object) -> ProctiError:
    """The error for a write that has failed."""
    remedy = "Free some space or choose another path; what was there before is unchanged."
    return ProctiError(f"Cannot write {path}: {cause}. {remedy}")


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _flush(path: Path) -> None:
    for file in [path] if path.is_file() else filter(Path.is_file, path.rglob("*")):
        with file.open("rb+") as handle:
            os.fsync(handle.fileno())


def _swap(scratch: Path, path: Path) -> None:
    if scratch.is_dir() and path.is_dir():
        # A folder cannot be renamed over another, so the old one steps aside first.
        previous = path.with_name(f"{PARTIAL_PREFIX}{os.getpid()}-{_PREVIOUS}-{path.name}")
        path.rename(previous)
        scratch.rename(path)
        shutil.rmtree(previous)
        return
    if path.is_file():
        scratch.chmod(stat.S_IMODE(path.stat().st_mode) & ~DENIED.get())
    os.replace(scratch, path)
