"""Telling a table's stations or patients apart."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from procti_jax.errors import ProctiError
from procti_jax.tables.columns.numbers import Numbers
from procti_jax.tables.columns.roles import ID_NAME
from procti_jax.tables.source import Source, as_text
from procti_jax.tables.time.timelines import Timeline

# With more conflicting repeats than this share, the rows are several series and not one with slips.
_REPEAT_SHARE = 0.2


def series_of(source: Source, ids: list[int], times: np.ndarray | None = None) -> Int[np.ndarray, " row"]:
    """Series are numbered in the order of their names, so that the order of the rows changes nothing."""
    if not ids:
        return np.zeros(len(source.lines), int)
    keys = pd.DataFrame({position: as_text(source.columns[position]) for position in ids})
    exact = keys.groupby(ids).ngroup().to_numpy()
    if times is None:
        return exact
    # "JFK" and "jfk" are one station, unless that would give it two rows at one time.
    loose = keys.apply(lambda key: key.str.normalize("NFKC").str.casefold()).groupby(ids).ngroup().to_numpy()
    clashes = [pd.DataFrame({"series": series, "time": times}).duplicated().sum() for series in (exact, loose)]
    return loose if clashes[0] == clashes[1] else exact


def find_ids(source: Source, timeline: Timeline, numbers: dict[int, Numbers], spare: list[int]) -> list[int]:
    if not pd.Series(timeline.wall).duplicated().any():
        return []
    rest = {str(position): source.columns[position].astype(str).array for position in spare}
    # Rows that repeat in full are slips, however many there are.
    rows = ~pd.DataFrame({"time": timeline.wall, **rest}).duplicated().to_numpy()

    def repeats(series: np.ndarray) -> float:
        return float(pd.DataFrame({"series": series[rows], "time": timeline.wall[rows]}).duplicated().mean())

    candidates = [p for p in spare if p not in numbers or ID_NAME.search(source.names[p])]
    overall = repeats(series_of(source, []))
    for position in sorted(candidates, key=lambda p: not ID_NAME.search(source.names[p])):
        named = bool(ID_NAME.search(source.names[position]))
        if overall >= _REPEAT_SHARE or (named and overall > 0.01):
            series = series_of(source, [position])
            if series.max() < len(series) / 3 and repeats(series) < overall / 20:
                return [position]
    if overall >= _REPEAT_SHARE:
        raise ProctiError(
            f"{overall:.0%} of the rows repeat an earlier time with other values. If the table holds several "
            "stations or patients, name their column with --id; if the time is incomplete, name its "
            "columns with --time."
        )
    return []
