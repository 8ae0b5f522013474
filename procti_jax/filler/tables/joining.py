"""Several files of one layout, as one table."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import PurePath

import numpy as np
import pandas as pd

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.columns.numbers import TextColumn
from procti_jax.filler.tables.formats.header import kind_of
from procti_jax.filler.tables.names import COUNT_NAME, label_of, names_a_time
from procti_jax.filler.tables.source import Source, as_text, is_text, unique_names
from procti_jax.runtime.notices import listed

# If this share of the rows repeat a time of another file, the files are stations and not periods.
_REPEATED_SHARE = 0.2
_EXACT_IN_A_DOUBLE = 2**53
# One or two cells, which a spreadsheet may have padded with separators, and any blank lines after them.
_TITLE = r"([^,;\t\r\n]+(?:[,;\t][^,;\t\r\n]+)?)[,;\t]*\r?\n(?:[,;\t ]*\r?\n)*"
_TITLE_AND_HEADER = re.compile(rf"{_TITLE}(?P<header>[^\d#\n][^\n]*\n)")


@dataclass
class JoinedSource(Source):
    """It has no format of its own, so it is written as the output's name says."""

    file_of_row: Sequence[str] = field(default_factory=list)
    # Whether a column was added to tell the parts apart.
    has_labels: bool = False

    def place(self, row: int) -> str:
        return f"row {self.lines[row]} of {self.file_of_row[row]}"


def titled_blocks(text: str) -> dict[str, str]:
    """Tables that are stacked in one file, each under a title of its own and the same header. Empty if it has none."""
    if not (start := _TITLE_AND_HEADER.match(text)):
        return {}
    _, *parts = re.split(rf"(?m)^{_TITLE}{re.escape(start['header'])}", text)
    blocks = {title.strip(' "'): start["header"] + rows for title, rows in zip(parts[::2], parts[1::2], strict=True)}
    return blocks if len(blocks) == text.count(start["header"]) > 1 else {}


def joined(sources: Sequence[Source], files: Sequence[str], part: str = "file") -> JoinedSource:
    """The files' rows, one file after another, under the first one's header. `part` is what messages call a file."""
    first = sources[0]
    for source, file in zip(sources, files, strict=True):
        if differing := sorted(set(source.names) ^ set(first.names)):
            raise ProctiError(
                f"{file} and {files[0]} differ in the columns {listed(differing)}. "
                "Give only files that have the same columns, or fill them one at a time."
            )
        other = [name for name in first.names if source.units.get(name) != first.units.get(name)]
        if source.units and first.units and other:
            units = f"{source.units.get(other[0])!r} in {file}, and {first.units.get(other[0])!r} in {files[0]}"
            raise ProctiError(f"The unit of {other[0]!r} is {units}. Convert one, or fill them one at a time.")
    counts = [len(source.lines) for source in sources]
    limits.check_cells(sum(counts), len(first.names))
    names = list(first.names)
    columns = [_joined([source.columns[source.names.index(name)] for source in sources]) for name in names]
    file_of_row = np.repeat(np.array(files, object), counts)
    notices = [f"Joined {len(sources):,} {part}s. Only their header and their rows of data are written."]
    if has_labels := _only_names_tell_apart(names, columns, file_of_row):
        labels = [PurePath(file).stem if part == "file" else file for file in files]
        labels = labels if len(set(labels)) == len(labels) else list(files)
        names = unique_names([*names, f"{part}_id"])
        columns.append(pd.Series(np.repeat(labels, counts), dtype="string[pyarrow]"))
        notices.append(f"The {part}s cover the same times, so their names are added as the column {names[-1]!r}.")
    own = [f"{file}: {notice}" for source, file in zip(sources, files, strict=True) for notice in source.notices]
    notices += own if len(own) < 2 else [own[0], f"There are {len(own) - 1:,} more notices of the kind."]
    lines = np.concatenate([source.lines for source in sources])
    description = f"{len(sources):,} {part}s of {first.description}"
    return JoinedSource(names, columns, lines, description, notices, first.separator, file_of_row.tolist(), has_labels)


def _joined(parts: list[pd.Series]) -> pd.Series:
    if all(map(is_text, parts)):
        return pd.concat(_with_one_decimal_mark(parts), ignore_index=True)
    # Beside fractions, a large whole number would lose digits.
    is_large = any(part.dtype.kind in "iu" and part.abs().max() > _EXACT_IN_A_DOUBLE for part in parts)
    mixed = any(map(is_text, parts)) or (is_large and len({part.dtype.kind for part in parts}) > 1)
    return pd.concat(map(as_text, parts) if mixed else parts, ignore_index=True)


def _with_one_decimal_mark(parts: list[pd.Series]) -> list[pd.Series]:
    marks = [text.evident_decimal() if (text := TextColumn(part, [])).is_numeric() else None for part in parts]
    first, swap = next(filter(None, marks), None), str.maketrans(".,", ",.")
    return [
        as_text(part).str.translate(swap) if mark not in (first, None) else part
        for part, mark in zip(parts, marks, strict=True)
    ]


def _only_names_tell_apart(names: list[str], columns: list[pd.Series], file_of_row: np.ndarray) -> bool:
    def is_time(name: str, column: pd.Series) -> bool:
        named = names_a_time(name) or COUNT_NAME.match(label_of(name))
        return bool(named or column.dtype.kind == "M" or kind_of(str(column.iloc[len(column) // 2])) == "date")

    clocks = [is_time(name, column) for name, column in zip(names, columns, strict=True)]
    if not any(clocks):
        return False
    labels = [
        as_text(column)
        for column, is_clock in zip(columns, clocks, strict=True)
        if is_clock or as_text(column).groupby(file_of_row).nunique().max() == 1
    ]
    once_in_each_file = pd.concat([*labels, pd.Series(file_of_row)], axis=1, ignore_index=True).drop_duplicates()
    if len(labels) == 1:
        # Two stations' clocks may be set apart. Sorted by time, their rows then take turns.
        with warnings.catch_warnings(action="ignore"):
            times = pd.to_datetime(labels[0], errors="coerce", utc=True, dayfirst=not labels[0].iloc[0][:4].isdigit())
        files = file_of_row[times.dropna().sort_values(kind="stable").index]
        if (files[1:] != files[:-1]).sum() >= max(_REPEATED_SHARE * len(file_of_row), 2 * len(set(files))):
            return True
    return bool(once_in_each_file.iloc[:, :-1].duplicated().mean() >= _REPEATED_SHARE)
