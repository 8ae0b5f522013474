"""What every kind of file offers once it is read, and the edits that fill it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from procti_jax.errors import ProctiError


class Change(NamedTuple):
    """New cells for one column, both as values and as the file would spell them."""

    rows: Int[np.ndarray, " cell"]
    values: np.ndarray
    texts: list[str]


class Edits(NamedTuple):
    # The source row behind each output row. For an inserted row, the neighbour that it is modelled on.
    origin: Int[np.ndarray, " row"]
    inserted: Bool[np.ndarray, " row"]
    # The columns that an inserted row copies from that neighbour; its others start empty.
    carried: frozenset[int]
    changes: dict[int, Change]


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
    # How many of the first columns are a DataFrame's index, which is never filled.
    levels: int = field(default=0, kw_only=True)

    def place(self, row: int) -> str:
        return f"row {self.lines[row]}"

    def position(self, name: str, flag: str) -> int:
        for spell in (str, lambda text: text.strip().casefold()):
            if matches := [index for index, own in enumerate(self.names) if spell(own) == spell(name)]:
                return matches[0]
        raise ProctiError(
            f"{flag} names the column {name!r}, which is not there. The columns are: {', '.join(self.names)}."
        )

    def write(self, path: Path, edits: Edits) -> None:
        raise NotImplementedError


def is_text(column: pd.Series) -> bool:
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype)


def as_text(column: pd.Series) -> pd.Series:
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
