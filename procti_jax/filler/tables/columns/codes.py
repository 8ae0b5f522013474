"""Numbers and words that stand for "no reading": those that the user declared, and those that are suspected."""

import contextlib
import shlex
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from procti_jax.filler.tables.columns.sentinels import likely_sentinels, sentinels_so_far
from procti_jax.filler.tables.names import loosely
from procti_jax.filler.tables.source import Source, as_text
from procti_jax.runtime.notices import counted, listed

AUTO = "auto"


def declared(entries: Collection[str], name: str) -> list[str]:
    """The spellings of a gap in one column: the plain entries, and those given as NAME=VALUE."""
    pairs = [entry.rpartition("=") for entry in entries if entry != AUTO]
    return [value for column, sign, value in pairs if not sign or loosely(column) == loosely(name)]


def matching(values: np.ndarray, spellings: list[str]) -> np.ndarray:
    """True where a value equals one of the spellings that are numbers."""
    numbers = []
    for spelling in spellings:
        with contextlib.suppress(ValueError):
            numbers.append(float(spelling.replace(",", ".")))
    # In single precision too, which is how a typed column may hold 999.9.
    return np.isin(values, [*numbers, *np.clip(numbers, -3e38, 3e38).astype(np.float32)])


class SuspectedCode(NamedTuple):
    """A value that may be a code for "missing", and the rows that hold it."""

    column: str
    code: str
    rows: np.ndarray
    is_word: bool
    is_certain: bool = False

    @property
    def may_be_reading(self) -> bool:
        """A word with a digit in it, such as 12..5, is never taken for a gap unless the user names it."""
        return self.is_word and any(map(str.isdigit, self.code))


def suspects(
    name: str, values: np.ndarray, stray: np.ndarray, cells: pd.Series, order: np.ndarray | None
) -> Iterator[SuspectedCode]:
    """The words and numbers in a column that look like codes for "missing".

    `order` has the rows in the order of time, and their series. With it, no later row decides about an earlier one.
    """
    if len(rows := np.flatnonzero(stray)):
        words = as_text(cells.iloc[rows]).to_numpy(object)
        for word, places in pd.Series(rows).groupby(words, sort=False):
            yield SuspectedCode(name, str(word), places.to_numpy(), True)
    if order is None:
        found = [(number, values == number, certain) for number, certain in sorted(likely_sentinels(values).items())]
    else:
        is_code = sentinels_so_far(values[order[0]], order[1])[np.argsort(order[0])]
        found = [(number, is_code & (values == number), True) for number in np.unique(values[is_code])]
    for number, rows, certain in found:
        yield SuspectedCode(name, f"{number:.10g}", np.flatnonzero(rows), False, certain)


def notices(source: Source, found: list[SuspectedCode], readings: dict[str, np.ndarray]) -> list[str]:
    """One for each code. `readings` are the columns' accepted values, among which a number may also be a true one."""
    by_code: dict[str, list[SuspectedCode]] = {}
    for suspect in found:
        by_code.setdefault(suspect.code, []).append(suspect)
    lines, most = [], 4
    for code, own in list(by_code.items())[:most]:
        columns, count = [suspect.column for suspect in own], sum(len(suspect.rows) for suspect in own)
        true_elsewhere = not own[0].is_word and any(matching(values, [code]).any() for values in readings.values())
        entries = [f"{column}={code}" for column in columns] if true_elsewhere else [code[:40]]
        entries = [AUTO] if len(entries) > 6 and not own[0].may_be_reading else entries
        flag = ",".join(f'"{entry}"' if "," in entry else entry for entry in entries)
        what = "is not a number" if own[0].is_word else "looks like a code for no reading"
        first = source.place(min(suspect.rows[0] for suspect in own))
        lines.append(
            f"{code[:40]!r}, in {counted(count, 'cell')} of {listed(columns)} (first in {first}), "
            f"{what}. It is left as it is and not learned from; to fill it, add --na-values={shlex.quote(flag)}"
        )
    more = f"{len(by_code) - most:,} more such codes are left as they are. Name them with --na-values, or try {AUTO}."
    return lines + [more] * (len(by_code) > most)
