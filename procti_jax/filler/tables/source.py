"""What every kind of file offers once it is read, and the edits that fill it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.names import loosely

# For the members of a zip file, so that the same seed gives the same bytes.
NO_DATE = (1980, 1, 1, 0, 0, 0)
COMPOUND = bytes | list | dict | tuple | np.ndarray


@dataclass
class Change:
    """New cells for one column."""

    rows: Int[np.ndarray, " cell"]
    values: np.ndarray
    # Their texts, or a function that gives them. Spelling is slow, and a column of numbers never needs it.
    spelled: list[str] | Callable[[], list[str]]

    @cached_property
    def texts(self) -> list[str]:
        """The values as the file would spell them."""
        return self.spelled() if callable(self.spelled) else self.spelled

    def joined(self, other: "Change") -> "Change":
        rows, values = np.append(self.rows, other.rows), np.append(self.values, other.values)
        return Change(rows, values, lambda: self.texts + other.texts)


class Edits(NamedTuple):
    """What turns a source into the output: its rows, and the cells that change."""

    # The source row behind each output row. For an inserted row, the neighbour that it is modelled on.
    origin: Int[np.ndarray, " row"]
    inserted: Bool[np.ndarray, " row"]
    # The columns that an inserted row copies from that neighbour; its others start empty.
    carried: frozenset[int]
    changes: dict[int, Change]
    # The columns that get another beside them, to show which of their cells were filled.
    marked: tuple[int, ...] = ()

    def marks(self, position: int) -> Int[np.ndarray, " row"]:
        """1 for each output row whose cell in this column was filled, and otherwise 0."""
        marks = np.zeros(len(self.origin), np.int8)
        marks[self.changes[position].rows if position in self.changes else []] = 1
        return marks


def mark_name(name: object) -> str:
    """The name of the column that `--mark` adds beside this one."""
    return f"{name}_filled"


class Lost(ProctiError):
    """Raised when an output, read back, lacks something of the input."""

    def __init__(self, place: str) -> None:
        super().__init__(
            f"Writing would have lost or changed {place} of the input, so nothing was replaced. "
            "Write to another format, such as .csv or .parquet, and report this fault."
        )


@dataclass
class Source:
    """Columns are text or already typed. Every format's subclass can write itself back, edited."""

    names: list[str]
    columns: list[pd.Series]
    # Where each row stands in the file, counted from 1, for messages.
    lines: Int[np.ndarray, " row"]
    description: str
    notices: list[str] = field(default_factory=list)
    # The field separator, which hints at the decimal mark.
    separator: str | None = None
    _: KW_ONLY
    # How many of the first columns are a DataFrame's index, which is never filled.
    levels: int = 0
    # Whether messages number its rows as a frame does.
    counts_from_zero: ClassVar[bool] = False
    # Whether rows may be inserted.
    grows: bool = True
    # The format in which `write` keeps all of the file; None if there is none.
    format: str | None = None
    # The time and the ids, where the data's own shape says what they are.
    time_names: tuple[str, ...] = ()
    id_names: tuple[str, ...] = ()
    # By column, what stands in the row between the header and the data.
    units: dict[str, str] = field(default_factory=dict)
    # Whether `lines` are those of one file or sheet, and the first and the last of those that name the columns.
    has_lines: bool = False
    header_lines: tuple[int, int] | None = None

    @classmethod
    def of(cls, table: "Source", /, **own: Any) -> Self:
        """The same cells, as a source of this class."""
        return cls(**{one.name: getattr(table, one.name) for one in fields(Source)} | own)

    def place(self, row: int) -> str:
        """Where a row stands, in words for a message."""
        return f"row {self.lines[row] - self.counts_from_zero}"

    @cached_property
    def _positions(self) -> dict[str, int]:
        """Each name as it is, and failing that without regard to case or blanks."""
        loose = {loosely(name): position for position, name in reversed(list(enumerate(self.names)))}
        return loose | {name: position for position, name in enumerate(self.names)}

    def has(self, name: str) -> bool:
        """Whether there is a column of this name, ignoring case and blanks around it."""
        return name in self._positions or loosely(name) in self._positions

    def position(self, name: str, flag: str) -> int:
        """The place of the column that a flag names. An unknown name is an error."""
        if self.has(name):
            return self._positions[name if name in self._positions else loosely(name)]
        raise ProctiError(
            f"{flag} names the column {name!r}, which is not there. The columns are: {', '.join(self.names[:40])}."
        )

    @property
    def original(self) -> "Source":
        """The table in the file's own shape."""
        return self

    def unfolded(self, edits: Edits) -> tuple["Source", Edits]:
        """The table in the file's own shape, and the edits to that."""
        return self, edits

    def write(self, path: Path, edits: Edits) -> None:
        """Write, read back, and raise `Lost` unless every cell that is not edited is there."""
        raise NotImplementedError


def is_text(column: pd.Series) -> bool:
    """Whether the column holds text, in any of the ways that pandas has."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.dtype.type in (str, pd.CategoricalDtype.type)
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype)


def as_text(column: pd.Series) -> pd.Series:
    """A column's cells as stripped text, which is empty where they are missing."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pd.Series(column.tolist(), column.index, object)
    if column.dtype == object:
        # Binary keys and lists have no text of their own.
        column = column.map(lambda cell: repr(cell) if isinstance(cell, COMPOUND) else cell, na_action="ignore")
    return column.astype("string[pyarrow]").fillna("").str.strip()


def unique_names(names: list[str]) -> list[str]:
    """Names to refer to columns by. The file's own header is written back as it was."""
    taken: dict[str, None] = {}
    for index, name in enumerate(names, start=1):
        name = name.strip() or f"column{index}"
        while name in taken:
            name = f"{name}.{index}"
        taken[name] = None
    return list(taken)
