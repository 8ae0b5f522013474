"""What the user has said about how to read a table, and what a fitted model remembers of its own."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class ReadOptions:
    """The flags that say how to read a table. What is left empty is detected."""

    time: tuple[str, ...] = ()
    id: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    na_values: tuple[str, ...] = ()
    time_format: str | None = None
    freq: str | None = None
    variable: str | None = None
    tz: str | None = None
    # Pairs of a column and its kind.
    kind: tuple[tuple[str, str], ...] = ()
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


class FittedSchema(NamedTuple):
    """How the fitted table was read. A later file may be too short to show any of this by itself."""

    # These are measurements, even if they look like flags or counters.
    measured: tuple[str, ...] = ()
    # Whether that holds for every numeric column.
    numeric: bool = False
    time: tuple[str, ...] = ()
    time_format: str = ""
    id: tuple[str, ...] = ()
    variable: str | None = None
    # As COLUMN=VALUE: the suspected gap codes that `auto` accepted.
    codes: tuple[str, ...] = ()
