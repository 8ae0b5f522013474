"""Reading a column's numbers however they are spelled, and spelling new ones alike."""

import itertools
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from procti_jax.filler.tables.source import as_text

MISSING_WORDS = frozenset(
    ["", "-", "--", "---", "–", "—", ".", "..", "?", ":", "\\n", "missing", "nil", "none", "null", "(null)"]
    + ["na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan", "nat", "no data", "nodata", "unavailable", "unknown"]
    + ["#n/a", "#na", "#n/a n/a", "#nv", "#null!", "#value!", "#div/0!", "#num!", "#ref!"]
)
_GROUPING = "'’ \xa0\u202f"
_PLAIN = str.maketrans("−－．，０１２３４５６７８９", "--.,0123456789")


def _pattern(decimal: str) -> str:
    group = f"[{',' if decimal == '.' else '.'}{_GROUPING}]"
    # Threes, or the Indian twos before a last three.
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d\d\d)+|[1-9]\d?(?:{group}\d\d)+{group}\d\d\d)"
    return rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"


_NUMBERS = {mark: re.compile(_pattern(mark), re.ASCII) for mark in ".,"}
_PLAIN_NUMBER = re.compile(r"-?\d+\.?\d*", re.ASCII)
_ODD_NEGATIVE = re.compile(r"\(([$€£]?[\d.,' ]+%?)\)|([$€£]?[\d.,' ]*\d)-")
# A reading with a flag, as in 8.9 e, 12.5*, E3.2 or <0.5.
_FLAGGED = re.compile(
    r"(?:[<>≤≥~*]=?|[A-Z]) ?(?P<after>[-+]?[\d.,]*\d)|(?P<before>[-+]?[\d.,]*\d) ?[(\[]?[A-Za-z*#†!?]{1,3}[)\]]?"
)
# A gap with a flag, as in ": c".
_FLAGGED_GAP = re.compile(r": ?[a-z@]{1,3}")
_UNIT = r"\s?[%$€£]|\s?°\s?[CF]?|\s(?![AaPp][Mm]$|Uhr$|h$)[A-Za-zµ][A-Za-z/²³]{0,5}"
# A unit, unlike a flag, stands behind nearly every number.
_SHARE_WITH_UNIT = 0.98
# The squares of anything larger are no longer numbers.
_LARGEST = 1e150
_DIGITS_OF_A_FLOAT = 15
_LONGEST_PADDED_READING = 9


@dataclass(frozen=True)
class Spelling:
    """How a column writes its numbers."""

    decimal: str = "."
    grouping: str = ""
    # The fewest digits that are written after the decimal mark.
    padding: int = 0
    prefix: str = ""
    suffix: str = ""
    # What stands before and after a negative number.
    negative: tuple[str, str] = ("-", "")
    # In a column that is written with exponents, its significant digits and its letter for the exponent.
    digits: int = 0
    exponent: str = "e"
    # The names of the numbers from 1, in a column of months.
    words: tuple[str, ...] = ()

    def rounded(self, values: Float[np.ndarray, " cell"]) -> Float[np.ndarray, " cell"]:
        """To the significant digits, where the column is written with exponents."""
        return np.char.mod(f"%.{self.digits}g", values).astype(float) if self.digits and len(values) else values

    def spell(self, values: Float[np.ndarray, " cell"], decimals: int) -> list[str]:
        """The values as this column would write them."""
        # Rounded values repeat, so each is spelled only once.
        distinct, places = np.unique(values, return_inverse=True)
        return np.array(self._spell_each(distinct, decimals), object)[places].tolist()

    def _spell_each(self, values: Float[np.ndarray, " cell"], decimals: int) -> list[str]:
        if self.words:
            return [self.words[int(value) - 1] for value in values]
        if self.digits:
            letters = str.maketrans({".": self.decimal, "e": self.exponent})
            return [f"{value:.{self.digits - 1}e}".translate(letters) for value in values.tolist()]
        marks = str.maketrans({".": self.decimal, ",": self.grouping})
        texts = []
        for value in (values + 0.0).tolist():
            held = _DIGITS_OF_A_FLOAT - math.ceil(math.log10(abs(value) or 1))
            whole, _, fraction = f"{abs(value):,.{max(min(decimals, held), self.padding)}f}".partition(".")
            fraction = fraction.rstrip("0").ljust(self.padding, "0")
            number = (f"{whole}.{fraction}" if fraction else whole).translate(marks)
            before, after = self.negative if value < 0 else ("", "")
            inside = self.prefix + number + self.suffix
            texts.append(f"({inside})" if before == "(" else self.prefix + before + number + after + self.suffix)
        return texts


class Numbers(NamedTuple):
    # NaN where a cell is missing, or is something other than a number.
    values: Float[np.ndarray, " row"]
    missing: Bool[np.ndarray, " row"]
    spelling: Spelling = Spelling()
    # Whether some cell says more than its number does: a flag, or a leading zero.
    says_more: bool = False
    # Whether every cell is a row of digits that can only be a label: too many for a float, or padded and long.
    is_label: bool = False

    @property
    def stray(self) -> Bool[np.ndarray, " row"]:
        """True where a cell is neither a number nor a gap."""
        return np.isnan(self.values) & ~self.missing


class TextColumn:
    """A column's distinct spellings, which are far fewer than its cells."""

    def __init__(self, column: pd.Series, na_values: Collection[str] = ()) -> None:
        self._codes, distinct = pd.factorize(as_text(column))
        texts, words = distinct.tolist(), MISSING_WORDS | {word.strip().lower() for word in na_values}
        is_gap = (text.lower() in words or (text[0] == ":" and bool(_FLAGGED_GAP.fullmatch(text))) for text in texts)
        self._missing = np.fromiter(is_gap, bool)
        self._texts, self._spelling = list(itertools.compress(texts, ~self._missing)), Spelling()
        self._counts = np.bincount(self._codes, minlength=len(texts))[~self._missing]
        self._plain = all(map(_PLAIN_NUMBER.fullmatch, self._texts))
        if not self._plain:
            self._simplify()
        self._fits = {mark: self._fitting(mark) for mark in ".,"}
        self._flagged = not self._plain and self._drop_flags()

    def _drop_flags(self) -> bool:
        """Read flagged numbers as numbers. Among few plain ones, A12 is more likely a name, unless it has decimals."""
        plain = self._fits["."] | self._fits[","]
        matches = {at: _FLAGGED.fullmatch(self._texts[at]) for at in np.flatnonzero(~plain).tolist()}
        bare = {at: match["after"] or match["before"] for at, match in matches.items() if match}
        have_decimals = 2 * sum(bool(re.search(r"[.,]", text)) for text in bare.values()) > len(bare)
        if not bare or (self._counts[plain].sum() < self._counts[list(bare)].sum() and not have_decimals):
            return False
        self._texts = [bare.get(at, text) for at, text in enumerate(self._texts)]
        self._fits = {mark: self._fitting(mark) for mark in ".,"}
        return True

    def _simplify(self) -> None:
        """Take off currency signs and units, and spell negative numbers and wide digits the usual way."""
        texts = [text.translate(_PLAIN) if not text.isascii() else text for text in self._texts]
        negatives = [match for text in texts if text[-1] in ")-" and (match := _ODD_NEGATIVE.fullmatch(text))]
        plain = {match[0]: (match[1] or match[2]) for match in negatives}
        first = plain.get(texts[0], texts[0])
        affixed = re.fullmatch(rf"-?([$€£]\s?)?[-+\d.,' ]*\d({_UNIT})?", first)
        prefix, suffix = (affixed[1] or "", affixed[2] or "") if affixed else ("", "")
        if suffix[-1:].isalpha() and np.mean([text.endswith(suffix) for text in texts]) < _SHARE_WITH_UNIT:
            suffix = ""
        if prefix or suffix or plain:
            signed = (f"-{plain[text]}" if text in plain else text for text in texts)
            texts = [text.replace(prefix, "", 1).removesuffix(suffix) for text in signed]
        negative = ("-", "") if not negatives else ("(", ")") if negatives[0][1] else ("", "-")
        self._texts, self._spelling = texts, Spelling(prefix=prefix, suffix=suffix, negative=negative)

    def _fitting(self, mark: str) -> Bool[np.ndarray, " text"]:
        if self._plain and mark == ".":
            return np.ones(len(self._texts), bool)
        # With decimal commas, a plain number's point would have to group thousands.
        fits, unsure = _NUMBERS[mark].fullmatch, not self._plain
        found = ((unsure or text[-4:-3] == "." or "." not in text) and bool(fits(text)) for text in self._texts)
        return np.fromiter(found, bool)

    def is_numeric(self) -> bool:
        """Whether it holds mostly numbers, or many numbers beside a few distinct words."""
        numbers = self._fits["."] | self._fits[","]
        has_few_words = (~numbers).sum() <= 3 and numbers.sum() > 5
        return has_few_words or self._counts[numbers].sum() >= self._counts[~numbers].sum()

    def evident_decimal(self) -> str | None:
        """The decimal mark, if some cell can be read in one way only."""
        point, comma = (self._counts[self._fits[a] & ~self._fits[b]].sum() for a, b in (".,", ",."))
        return None if not point and not comma else "." if point >= comma else ","

    def two_way_cell(self, mark: str) -> tuple[int, str] | None:
        """A cell such as 1,234, whose `mark` may be decimal or group thousands."""
        for place in np.flatnonzero(self._fits["."] & self._fits[","]):
            if mark in self._texts[place]:
                return int((self._codes == np.flatnonzero(~self._missing)[place]).argmax()), self._texts[place]
        return None

    def numbers(self, decimal: str) -> Numbers:
        fits, marks = self._fits[decimal], ("," if decimal == "." else ".") + _GROUPING
        texts, grouping = list(itertools.compress(self._texts, fits)), ""
        if not (self._plain and decimal == "."):
            grouping = next((mark for mark in marks if any(mark in text for text in texts)), "")
            bare = str.maketrans(decimal, ".", marks)
            texts = [text.translate(bare) for text in texts]
        values = np.full(len(self._missing), np.nan)
        values[np.flatnonzero(~self._missing)[fits]] = list(map(float, texts))
        values[np.abs(values) > _LARGEST] = np.nan
        padding = min((len(text.partition(".")[2].lower().partition("e")[0]) for text in texts), default=0)
        spelling = replace(self._spelling, decimal=decimal, grouping=grouping, padding=padding)
        if not self._plain and 2 * sum("e" in text.lower() for text in texts) > len(texts):
            letter = "E" if any("E" in text for text in texts) else "e"
            spelling = replace(spelling, digits=max(_significant_digits(values), padding + 1), exponent=letter)
        digits_only = self._plain and bool(texts) and all(map(str.isdigit, texts))
        padded = digits_only and any(text[0] == "0" and len(text) > 1 for text in texts)
        is_label = digits_only and min(map(len, texts)) > (_LONGEST_PADDED_READING if padded else _DIGITS_OF_A_FLOAT)
        return Numbers(values[self._codes], self._missing[self._codes], spelling, self._flagged or padded, is_label)


def _significant_digits(values: Float[np.ndarray, " cell"]) -> int:
    """Of nearly all the values, without the noise in a float's last digits."""
    mantissas = (f"{abs(one):.{_DIGITS_OF_A_FLOAT - 1}e}".partition("e")[0] for one in values[np.isfinite(values)])
    return int(np.quantile([len(text.rstrip("0")) - 1 for text in mantissas] or [1], 0.9, method="lower").clip(1))


def typed_numbers(column: pd.Series) -> Numbers:
    values = column.to_numpy(float, na_value=np.nan, copy=True)
    missing = np.isnan(values)
    values[np.abs(values) > _LARGEST] = np.nan
    return Numbers(values, missing)
