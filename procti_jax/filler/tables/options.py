"""What the user has said about how to read a table, and what a fitted model remembers of its own."""

import csv
from dataclasses import dataclass
from typing import Any, NamedTuple

from procti_jax.errors import ProctiError


def split_names(text: str) -> tuple[str, ...]:
    """Comma-separated, with quotes around a name that has a comma."""
    return tuple(name.strip() for name in next(csv.reader([text], skipinitialspace=True), []))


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
    # Lines as an editor numbers them: A or A:B for the header, which may also be "none"; A:B or A: for the rows.
    header: str | None = None
    rows: str | None = None
    # What the columns that are named by numbers count, such as "hour"; or "none".
    time_across: str | None = None
    # "expected" leaves the cells that are off their column's schedule, and "recorded" also the times with no row.
    fill: str = "all"
    helpers: tuple[str, ...] = ()
    # Whether a familiar code for no reading, such as -9999, stays in the output.
    keep_codes: bool = False
    # Whether no later row may decide what an earlier cell means.
    past_only: bool = False

    @classmethod
    def of(cls, texts: Any) -> "ReadOptions":
        """From a mapping of these fields to text, in which lists have commas and an empty text means none."""
        given: dict[str, Any] = {name: text for name, text in texts.items() if text}
        lists = {name: split_names(text) for name, text in given.items() if getattr(cls, name) == ()}
        given.update(lists)
        return cls(**given)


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
    # As COLUMN=VALUE: the suspected gap codes that were accepted.
    codes: tuple[str, ...] = ()
    # The columns whose value holds until it changes.
    states: tuple[str, ...] = ()
    # The columns that were fitted with 0 in their empty cells, and those in which an empty cell may mean none.
    events: tuple[str, ...] | None = ()
    occasional: tuple[str, ...] = ()
    # The table's own columns that only inform the fill.
    helpers: tuple[str, ...] = ()
    # For uneven times, the step of their grid in microseconds. With 0 they count as evenly spaced; None is undecided.
    fine_step: int | None = None
    # The size and the unit of a regular step.
    step: tuple[int, str] | None = None


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise ProctiError(f"{name} is {value!r}; it must be {', '.join(map(repr, choices[:-1]))} or {choices[-1]!r}.")
