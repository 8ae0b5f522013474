"""Numbers and words that stand for "no reading". One that is only suspected lies far from all other values."""

import contextlib
import re
import shlex
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from procti_jax.data.gaps import runs
from procti_jax.filler.core.matrix import Column
from procti_jax.filler.tables.names import loosely
from procti_jax.filler.tables.source import Source, as_text
from procti_jax.runtime.notices import counted, listed

_FAMILIAR = re.compile(r"-?9{3,}(\.9+)?|-?99\.9+|-?99|-?(8888|7777|6999|7999)|-32768|32767|65535")
# A large code may have companions, as -998 is to -999.
_LARGE, _COMPANION_REACH = 999, 9
# In times the size of the other values. With fewer distinct ones, a column has not shown its range.
_VERY_FAR, _FEWEST_OTHERS = 5, 8
_FEWEST_REPEATS, _LONGEST_DROP = 3, 3
AUTO = "auto"


def _familiar(distinct: Column) -> Bool[np.ndarray, " row"]:
    is_code = np.abs(distinct) >= 99
    is_code[is_code] = np.isin(np.abs(np.trunc(distinct[is_code])) % 10, (5, 7, 8, 9))
    is_code &= (distinct % 1 == 0) | (np.abs(distinct) % 100 > 99.8)
    is_code[is_code] = [bool(_FAMILIAR.fullmatch(f"{value:.7g}")) for value in distinct[is_code]]
    return is_code


def likely_sentinels(values: Column) -> dict[float, bool]:
    """Each value that looks like a code, and whether it is so familiar, and so far out, that it is no reading."""
    known = values[~np.isnan(values)]
    distinct, counts = np.unique(known, return_counts=True)
    large = distinct[(familiar := _familiar(distinct)) & (np.abs(distinct) >= _LARGE)]
    large = large[np.isin(large, distinct[[0, 1, 2, -3, -2, -1]] if len(distinct) > 6 else large)]
    familiar |= (np.abs(distinct[:, None] - large) <= _COMPANION_REACH).any(axis=1) & (distinct % 1 == 0)
    rest, found = distinct[~familiar], {}
    for code, count in zip(distinct[familiar].tolist(), counts[familiar], strict=True):
        others = rest
        if count >= 20 and abs(code) >= _LARGE and len(rest) and code > rest[-1]:
            # A failing sensor's wild readings may reach up to its code, so one that repeats is also set by the bulk.
            bulk = np.quantile(known[np.isin(known, rest)], (0.01, 0.99))
            others = bulk if _farness(code, bulk) > _VERY_FAR else rest
        far = _farness(code, others) if len(others) else 0
        if code < 0 and (far > 1 or (rest >= 0).all()) or far > _VERY_FAR:
            found[code] = True
        elif not len(rest) and count >= 20:
            found[code] = False
        # Visibility is 9999 most of the time, and a single 99 is as likely a storm.
        elif far > 1 and 2 * count < len(known) and (code != 99 or count >= _FEWEST_REPEATS):
            found[code] = count > 1 and len(rest) >= _FEWEST_OTHERS

    for end in (0, -1, 0, -1):
        left = np.flatnonzero(~np.isin(distinct, list(found)))
        # A column that is mostly one value, as with no rain, is not mostly missing.
        if len(left) > _FEWEST_OTHERS and 1 < counts[left[end]] <= 0.3 * len(known):
            code, others = distinct[left[end]], np.delete(distinct[left], end)
            distance = max(others[0] - code, code - others[-1])
            is_lone_negative = code < 0 <= others[0] and counts[left[0]] > _FEWEST_REPEATS * counts[left[1:4]].mean()
            if distance > _VERY_FAR * (np.diff(others[:_FEWEST_OTHERS]).mean() if is_lone_negative else np.ptp(others)):
                found[float(code)] = False
    return found | ({0.0: False} if _zero_is_a_code(known[~np.isin(known, list(found))]) else {})


def sentinels_so_far(values: Column, series: np.ndarray) -> Bool[np.ndarray, " row"]:
    """The familiar codes that lie very far from all earlier values of their series. Rows are in the order of time."""
    distinct = np.unique(values[~np.isnan(values)])
    if not (familiar := np.isin(values, distinct[_familiar(distinct)])).any():
        return familiar
    others = pd.Series(np.where(familiar, np.nan, values)).groupby(series).ffill().groupby(series)
    low, size = others.cummin().to_numpy(), np.fmax(others.cummax(), -others.cummin()).to_numpy()
    return familiar & ((np.abs(values) > (_VERY_FAR + 1) * size) | (values < 0) & ~(low < values / 2))


def _farness(code: float, others: Column) -> float:
    return max(others[0] - code, code - others[-1]) / (max(np.ptp(others), np.abs(others).max()) or np.inf)


def _zero_is_a_code(known: Column) -> bool:
    """A pulse drops to zero for a moment, from far above it. A machine that is off stays off."""
    starts, lengths = runs(known == 0)
    drops, rest = lengths[known[starts] == 0] if len(known) else (), known[known != 0]
    if len(drops) < _FEWEST_REPEATS or len(np.unique(rest)) < _FEWEST_OTHERS or np.sum(drops) > 0.3 * len(known):
        return False
    return bool(np.median(drops) <= _LONGEST_DROP and rest.min() > 3 * rest.std())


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
