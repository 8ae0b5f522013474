"""Asking before a file is replaced."""

import sys
from pathlib import Path

from procti_jax.errors import ProctiError
from procti_jax.runtime.notices import listed


def confirm_replacing(existing: list[Path]) -> None:
    """At a terminal, stop unless the user agrees. A script is never asked."""
    if existing and sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
        print(f"Replace {listed(list(map(str, existing)))}? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise ProctiError("Nothing was replaced. Choose another path, or add --overwrite.")
