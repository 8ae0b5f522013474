"""Reading a column's numbers however they are spelled, and spelling new ones alike."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from procti_jax.tables.source import as_text

MISSING_WORDS = frozenset(
    ["", "-", "--", "---", "–", "—", ".", "..", "?", "\\n", "missing", "nil", "none", "null", "(null)"]
    + ["na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan", "nat", "no data", "nodata"]
    + ["#n/a", "#na", "#n/a n/a", "#nv", "#null!", "#value!", "#div/0!", "#num!", "#ref!"]
)
_GROUPING = "'’ \xa0\u202f"
_PLAIN = str.maketrans("−－．，０１２３４５６７８９", "--.,0123456789")


def _pattern(decimal: str) -> str:
    group = f"[{',' if decimal == '.' else '.'}{_GROUPING}]"
    # Threes, or the Indian twos before a last three.
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d\d\d)+|[1-9]\d?(?:{group}\d\d)+{group}\d\d\d)"
    return rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class Spelling:
    decimal: str = "."
    grouping: str = ""
    # The fewest digits that are written after the decimal mark.
    padding: int = 0
    prefix: str = ""
    suffix: str = ""

    def spell(self, values: Float[np.ndarray, " cell"], decimals: int) -> list[str]:
        marks = str.maketrans({".": self.decimal, ",": self.grouping})
        texts = []
        for value in (values + 0.0).tolist():
            whole, _, fraction = f"{value:,.{max(decimals, self.padding)}f}".partition(".")
            fraction = fraction.rstrip("0").ljust(self.padding, "0")
            texts.append(self.prefix + (f"{whole}.{fraction}" if fraction else whole).translate(marks) + self.suffix)
        return texts


class Numbers(NamedTuple):
    # NaN where a cell is missing, or is something other than a number.
    values: Float[np.ndarray, " row"]
    missing: Bool[np.ndarray, " row"]
    spelling: Spelling = Spelling()

    @property
    def stray(self) -> Bool[np.ndarray, " row"]:
        return np.isnan(self.values) & ~self.missing


class TextColumn:
    """A column's distinct spellings, which are far fewer than its cells."""

    def __init__(self, column: pd.Series, na_values: tuple[str, ...] = ()) -> None:
        self._codes, distinct = pd.factorize(as_text(column))
        texts = pd.Series(distinct)
        texts = texts.str.translate(_PLAIN) if texts.str.contains("[−－．，０-９]").any() else texts
        self._missing = (
            texts.str.lower().isin([*MISSING_WORDS, *(word.strip().lower() for word in na_values)]).to_numpy(bool)
        )
        self._spelling = Spelling()
        first = next(iter(texts[~self._missing]), "")
        if affixed := re.fullmatch(r"([$€£]\s?)?[-+\d.,' ]*\d(\s?[%$€£])?", first):
            self._spelling = Spelling(prefix=affixed[1] or "", suffix=affixed[2] or "")
            texts = texts.str.removeprefix(affixed[1]) if affixed[1] else texts
            texts = texts.str.removesuffix(affixed[2]) if affixed[2] else texts
        self._texts = texts
        self._fits = {mark: texts.str.fullmatch(_pattern(mark)).to_numpy(bool) & ~self._missing for mark in ".,"}

    def _cells(self, distinct: np.ndarray) -> int:
        return int(distinct[self._codes].sum())

    def is_numeric(self) -> bool:
        numbers = self._fits["."] | self._fits[","]
        words = ~numbers & ~self._missing
        return self._cells(numbers) >= self._cells(words) or (words.sum() <= 3 and numbers.sum() > 5)

    def evident_decimal(self) -> str | None:
        """The decimal mark, if some cell can be read in one way only."""
        point, comma = (self._cells(self._fits[a] & ~self._fits[b]) for a, b in (".,", ",."))
        return None if not point and not comma else "." if point >= comma else ","

    def two_way_cell(self, mark: str) -> tuple[int, str] | None:
        """A cell such as 1,234, whose `mark` may be decimal or group thousands."""
        both = self._fits["."] & self._fits[","] & self._texts.str.contains(mark, regex=False).to_numpy(bool)
        rows = np.flatnonzero(both[self._codes])
        return (int(rows[0]), self._texts[self._codes[rows[0]]]) if len(rows) else None

    def numbers(self, decimal: str) -> Numbers:
        fits, grouping = self._fits[decimal], f"[{',' if decimal == '.' else '.'}{_GROUPING}]"
        texts = self._texts[fits]
        bare = texts.str.replace(grouping, "", regex=True).str.replace(",", ".").str.removeprefix("+")
        values = np.full(len(fits), np.nan)
        values[fits] = bare.astype("float64[pyarrow]").to_numpy(float)
        values[np.isinf(values)] = np.nan
        grouped = re.search(grouping, next(iter(texts[texts.str.contains(grouping)]), ""))
        digits = bare.str.replace(r"^[^.]*\.?|[eE].*", "", regex=True).str.len()
        spelling = replace(
            self._spelling,
            decimal=decimal,
            grouping=grouped[0] if grouped else "",
            padding=int(digits.min()) if len(digits) else 0,
        )
        return Numbers(values[self._codes], self._missing[self._codes], spelling)


def typed_numbers(column: pd.Series) -> Numbers:
    values = column.to_numpy(float, na_value=np.nan, copy=True)
    missing = np.isnan(values)
    values[np.isinf(values)] = np.nan
    return Numbers(values, missing)
