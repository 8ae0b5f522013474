"""Keeping what is made from a user's files as private as they are."""

import contextlib
import os
import stat
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path

# The permissions that no file may have.
DENIED: ContextVar[int] = ContextVar("denied", default=0)


@contextlib.contextmanager
def as_private_as(inputs: Iterable[Path]) -> Iterator[None]:
    """Within this block, no file is written that someone may read who may not read every input."""
    denied, paths = 0, [path for path in inputs if path.is_file() or path.is_dir()]
    for facts in (one.stat() for path in paths for one in (path, *path.glob("*")) if one.exists()):
        if not facts.st_mode & stat.S_IROTH:
            # A new file belongs to our own group, which may be another.
            group_may_read = facts.st_mode & stat.S_IRGRP and facts.st_gid == os.getegid()
            denied |= stat.S_IRWXO | (0 if group_may_read else stat.S_IRWXG)
    usual, token = os.umask(stat.S_IRWXG | stat.S_IRWXO), DENIED.set(denied)
    os.umask(usual | denied)
    try:
        yield
    finally:
        os.umask(usual)
        DENIED.reset(token)
