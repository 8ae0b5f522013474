"""Which lines hold a table, where the user says so; and the refusals that ask for that."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from procti_jax.errors import ProctiError

Fields = Sequence[str]
_SHOWN_LINES, _SHOWN_WIDTH = 6, 100


class GivenLines(NamedTuple):
    """Numbered from 1. None is not given, and an empty `header` says that there is none."""

    header: range | None = None
    rows: range | None = None

    @classmethod
    def of(cls, header: str | None, rows: str | None, count: int) -> "GivenLines":
        """From the flags, for a file of `count` lines."""
        named = None if header is None else range(0) if header in ("none", "0") else _span("--header", header, count)
        held = None if rows is None else _span("--rows", rows, count)
        if named and held and held.start < named.stop:
            raise ProctiError(f"--rows {rows} must begin below --header {header}. Correct one of them.")
        if named and named[-1] >= count:
            raise ProctiError(f"--header {header} leaves no line for the rows. The file has {count:,} lines.")
        return cls(named, held)

    @property
    def first_row(self) -> int:
        """The first line that may be a row."""
        return self.rows.start if self.rows else self.header.stop if self.header else 1


def _span(flag: str, text: str, count: int) -> range:
    match = re.fullmatch(r"(\d{1,12})(?:([:-])(\d{0,12}))?", text.strip())
    first, last = (int(match[1]), int(match[3] or (count if match[2] else match[1]))) if match else (0, 0)
    if not 1 <= first <= min(last, count):
        raise ProctiError(f"{flag} {text!r} names no lines of the {count:,} that there are. Write it as A or A:B.")
    return range(first, min(last, count) + 1)


def doubt(problem: str, shown: dict[int, Fields], flags: str) -> ProctiError:
    """Shows the lines in question, by their numbers, and the flags that would read the table."""
    lines = [f"{line:>6}: {' | '.join(cells)[:_SHOWN_WIDTH]}" for line, cells in list(shown.items())[:_SHOWN_LINES]]
    return ProctiError("\n".join([problem, *lines, f"To read it so, add {flags}"]))
