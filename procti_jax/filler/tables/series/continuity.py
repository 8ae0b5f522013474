"""What the steps from one row's values to the next tell: where a series ends, and in which order its rows belong."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from procti_jax.filler.tables.columns.numbers import Numbers
from procti_jax.filler.tables.names import ID_NAME, PERSON_NAME, QUALITY_NAME
from procti_jax.filler.tables.source import Source, as_text

_MOST_COLUMNS = 24
_FEWEST_ROWS_IN_A_BLOCK = 3
# From one block to the next, values leap this many times as far as usual: if the column is named as an id, and if not.
_LEAP_IF_NAMED, _LEAP = 1.5, 4
_FEWEST_UNNAMED_BLOCKS = 4
# Times the usual number of an id's rows.
_MOST_VISITS = 1.6
# An index orders the rows if that makes their steps this much smaller.
_SMOOTHER = 0.8
_FEWEST_ROWS_TO_ORDER = 12


def _steps(numbers: dict[int, Numbers], among: list[int], rows: Int[np.ndarray, " row"]) -> Float[np.ndarray, "step n"]:
    """Of ranks, so that no spike or code decides. A gap's step counts for the row after it."""
    ranks = pd.DataFrame(
        {p: numbers[p].values[rows] for p in [p for p in among if p in numbers][:_MOST_COLUMNS]}
    ).rank()
    return (ranks - ranks.ffill().shift()).abs().to_numpy()[1:]


def in_blocks(
    source: Source, numbers: dict[int, Numbers], spare: list[int], rows: Int[np.ndarray, " row"]
) -> list[int]:
    """A column that names one patient after another, if there is one. `rows` are in the order of time."""
    named = [position for position in spare if ID_NAME.search(source.names[position])]
    for position in [*named, *(p for p in spare if p not in numbers and p not in named)][:_MOST_COLUMNS]:
        texts = as_text(source.columns[position].iloc[rows])
        labels, name = pd.factorize(texts)[0], source.names[position]
        blocks, changes = labels.max() + 1, np.diff(labels) != 0
        if not 1 < blocks == changes.sum() + 1 <= len(rows) / _FEWEST_ROWS_IN_A_BLOCK or texts.eq("").any():
            continue
        steps = pd.DataFrame(_steps(numbers, [p for p in spare if p not in named], rows))
        leaps = steps[changes].mean() / steps[~changes].mean()
        least = _LEAP_IF_NAMED if position in named else _LEAP if blocks >= _FEWEST_UNNAMED_BLOCKS else np.inf
        if PERSON_NAME.search(name) or (leaps.median() > least and not QUALITY_NAME.search(name)):
            return [position]
    return []


def visits(source: Source, numbers: dict[int, Numbers], spare: list[int], ids: list[int]) -> tuple[str, ...]:
    """The names of an id and of a column that counts its visits: a few numbers, which most ids have once each."""
    keys = ids or [p for p in spare if ID_NAME.search(source.names[p]) or p < max(source.levels, 1)]
    for key in keys if len(ids) < 2 else ():
        labels = pd.factorize(as_text(source.columns[key]))[0]
        for position in [p for p in spare if p in numbers and p != key][:_MOST_COLUMNS]:
            counts, series = pd.Index(numbers[position].values), labels.max() + 1
            most = len(labels) if max(key, position) < source.levels else _MOST_VISITS * len(labels) / series
            is_shared = series > 1 and _FEWEST_ROWS_IN_A_BLOCK <= counts.nunique() <= most
            if is_shared and (counts.to_series().groupby(labels).diff() > 0).sum() == len(labels) - series:
                return source.names[key], source.names[position]
    return ()


def ordering_index(source: Source, numbers: dict[int, Numbers], spare: list[int]) -> int | None:
    """The first column, if it numbers rows that have been shuffled. Mere labels make the values no smoother."""
    rows = np.arange(len(source.lines))
    if spare[:1] != [0] or 0 not in numbers or len(rows) < _FEWEST_ROWS_TO_ORDER:
        return None
    index = pd.Index(numbers[0].values)
    is_count = source.levels == 1 or (not np.nansum(index % 1) and index.max() - index.min() == len(rows) - 1)
    if index.hasnans or not index.is_unique or index.is_monotonic_increasing or not is_count:
        return None
    as_given, ordered = (pd.DataFrame(_steps(numbers, spare[1:], one)).mean() for one in (rows, index.argsort()))
    return 0 if (ordered / as_given).median() < _SMOOTHER else None
