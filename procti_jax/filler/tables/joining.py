"""Several files of one layout, as one table."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import PurePath

import numpy as np
import pandas as pd

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.formats.header import kind_of
from procti_jax.filler.tables.names import COUNT_NAME, label_of, names_a_time
from procti_jax.filler.tables.source import Source, as_text, is_text, unique_names
from procti_jax.runtime.notices import listed

# If this share of the rows repeat a time of another file, the files are stations and not periods.
_REPEATED_SHARE = 0.2


@dataclass
class JoinedSource(Source):
    """It has no format of its own, so it is written as the output's name says."""

    file_of_row: Sequence[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        return f"row {self.lines[row]} of {self.file_of_row[row]}"


def joined(sources: Sequence[Source], files: Sequence[str]) -> JoinedSource:
    """The files' rows, one file after another, under the first one's header."""
    first = sources[0]
    for source, file in zip(sources, files, strict=True):
        if differing := sorted(set(source.names) ^ set(first.names)):
            raise ProctiError(
                f"{file} and {files[0]} differ in the columns {listed(differing)}. "
                "Give only files that have the same columns, or fill them one at a time."
            )
    counts = [len(source.lines) for source in sources]
    limits.check_cells(sum(counts), len(first.names))
    names = list(first.names)
    columns = [_joined([source.columns[source.names.index(name)] for source in sources]) for name in names]
    file_of_row = np.repeat(np.array(files, object), counts)
    notices = [f"Joined {len(sources):,} files. Only their header and their rows of data are written."]
    if _only_names_tell_apart(names, columns, file_of_row):
        labels = [PurePath(file).stem for file in files]
        labels = labels if len(set(labels)) == len(labels) else list(files)
        names = unique_names([*names, "file_id"])
        columns.append(pd.Series(np.repeat(labels, counts), dtype="string[pyarrow]"))
        notices.append(f"The files cover the same times, so their names are added as the column {names[-1]!r}.")
    own_notices = [
        f"{file}: {notice}" for source, file in zip(sources, files, strict=True) for notice in source.notices
    ]
    notices += own_notices[:1] + [f"There are {len(own_notices) - 1:,} more notices of the kind."] * (
        len(own_notices) > 1
    )
    lines = np.concatenate([source.lines for source in sources])
    description = f"{len(sources):,} files of {first.description}"
    return JoinedSource(names, columns, lines, description, notices, first.separator, file_of_row.tolist())


def _joined(parts: list[pd.Series]) -> pd.Series:
    mixed = len({is_text(part) for part in parts}) > 1
    return pd.concat(map(as_text, parts) if mixed else parts, ignore_index=True)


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
    return bool(once_in_each_file.iloc[:, :-1].duplicated().mean() >= _REPEATED_SHARE)
