"""Running out of memory on a device, reported with what to change."""

import contextlib
from collections.abc import Iterator

import jax

from procti_jax.errors import ProctiError


@contextlib.contextmanager
def advising(work: str, remedy: str) -> Iterator[None]:
    """Replace XLA's error, which is a page about buffers, while `work` is done."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        # A full disk has the same code, and its error is already one of ours.
        if isinstance(error, ProctiError) or "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise ProctiError(
            f"The device ran out of memory while {work}. {remedy} Also check that no other program is using it."
        ) from error
