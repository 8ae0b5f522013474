"""What the user has said about how to read a table."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    time: tuple[str, ...] = ()
    id: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    na_values: tuple[str, ...] = ()
    time_format: str | None = None
    freq: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
