"""Telling a table's stations or patients apart, and the variables of a long table."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.columns.codes import likely_sentinels
from procti_jax.filler.tables.columns.numbers import Numbers
from procti_jax.filler.tables.names import ID_NAME, QUALITY_NAME, VALUE_NAME, VARIABLE_NAME, label_of
from procti_jax.filler.tables.source import Source, as_text
from procti_jax.filler.tables.time.evenness import Evenness
from procti_jax.filler.tables.time.stamps import Times

Labels = Int[np.ndarray, " row"]
# With more conflicting repeats than this share, the rows are several series and not one with slips.
_REPEAT_SHARE = 0.2
_MOST_KEYS, _MOST_CANDIDATES = 3, 24


def series_of(source: Source, ids: list[int], times: Times | None = None) -> Labels:
    """Series are numbered in the order of their names, so that the order of the rows changes nothing."""
    if not ids:
        return np.zeros(len(source.lines), int)
    keys = pd.DataFrame({position: as_text(source.columns[position]) for position in ids})
    exact = keys.groupby(ids).ngroup().to_numpy()
    if times is None:
        return exact
    # "JFK" and "jfk" are one station, unless that would give it two rows at one time.
    names = keys.iloc[np.unique(exact, return_index=True)[1]]
    names = names.apply(lambda key: key.str.normalize("NFKC").str.casefold())
    loose = names.groupby(ids).ngroup().to_numpy()[exact]
    return exact if loose.max() == exact.max() or _repeats(exact, times) != _repeats(loose, times) else loose


def _repeats(series: Labels, times: Times) -> float:
    return float(pd.DataFrame({"series": series, "time": times}).duplicated().mean())


class IdSearch:
    """Proposes columns that could tell series apart, and judges each by what it explains of the times and values."""

    def __init__(self, source: Source, wall: Times, numbers: dict[int, Numbers], spare: list[int]) -> None:
        self._source, self._numbers, self._rows = source, numbers, np.flatnonzero(~np.isnat(wall))
        if (repeated := pd.Series(wall[self._rows]).duplicated(keep=False).to_numpy()).any():
            # Rows that repeat in full are slips, however many there are.
            cells = {p: pd.factorize(as_text(source.columns[p].iloc[self._rows[repeated]]))[0] for p in spare}
            slips = pd.DataFrame({-1: wall[self._rows[repeated]], **cells}).duplicated().to_numpy()
            self._rows = np.setdiff1d(self._rows, self._rows[repeated][slips], assume_unique=True)
        self._times = wall[self._rows]
        labels = [p for p in spare if p not in numbers or self._is_named(p) or self._is_whole(p)]
        self._candidates = sorted(labels, key=lambda p: (not self._is_named(p), p in numbers))[:_MOST_CANDIDATES]
        self._measured = [p for p in spare if p in numbers and not self._is_named(p)]

    def _is_named(self, position: int) -> bool:
        name = self._source.names[position]
        in_index = position < self._source.levels and self._source.levels > 1
        return bool(in_index or ID_NAME.search(name) or VARIABLE_NAME.search(label_of(name)))

    def _is_whole(self, position: int) -> bool:
        return bool((self._numbers[position].values[self._rows] % 1 == 0).all())

    def _series(self, keys: list[int]) -> Labels:
        return series_of(self._source, keys)[self._rows]

    def _is_plausible(self, series: Labels, position: int) -> bool:
        """Any column with enough values makes the times unique. Real series are long, and no less even than all."""
        count = len(np.unique(series))
        if not 1 < count <= len(series) / (2 if self._is_named(position) else 3):
            return False
        if self._is_named(position) or position not in self._numbers:
            return True
        split, whole = Evenness.of(self._times, series), Evenness.of(self._times)
        return split.even >= 0.8 * whole.even and split.dense >= 0.5 * whole.dense and split.even > 0.5

    def explaining_repeats(self, given: list[int]) -> list[int]:
        """Columns that, with those given, leave hardly any time repeated."""
        keys, at_first = list(given), _repeats(self._series(given), self._times)
        left = at_first
        while left > 0.01 and left >= at_first / 20 and len(keys) < len(given) + _MOST_KEYS:
            judged: list[tuple[float, int, float, int]] = []
            for position in self._candidates:
                if position not in keys and (at_first >= _REPEAT_SHARE or self._is_named(position)):
                    series = self._series([*keys, position])
                    if self._is_plausible(series, position) and (share := _repeats(series, self._times)) < left - 0.005:
                        judged.append((round(share, 2), len(judged), share, position))
                        if not share:
                            break
            if not judged:
                break
            *_, left, position = min(judged)
            keys.append(position)
        if left < at_first / 20 or left <= 0.01:
            return keys[len(given) :]
        if at_first >= _REPEAT_SHARE and not given:
            contenders = [repr(self._source.names[p]) for p in self._candidates[:4]]
            hint = f" (perhaps {' or '.join(contenders)})" if contenders else ""
            raise ProctiError(
                f"{at_first:.0%} of the rows repeat an earlier time with other values. If the table holds several "
                f"stations or patients, name their column with --id{hint}; "
                "if several variables, with --variable; if the time is incomplete, name its columns with --time."
            )
        return []

    def never_coinciding(self) -> list[int]:
        """A column that tells series apart although no time repeats."""
        whole, steps = Evenness.of(self._times), np.diff(self._times).astype(float)
        if whole.ordered > 0.98 and whole.dense > 0.5 and (np.sign(steps) == np.sign(steps[0])).all() or not len(steps):
            return []
        for position in self._candidates:
            named, series = self._is_named(position), self._series([position])
            if QUALITY_NAME.search(self._source.names[position]) or not self._is_plausible(series, position):
                continue
            changes, (count, split) = np.diff(series) != 0, (len(np.unique(series)), Evenness.of(self._times, series))
            if changes.sum() == count - 1:
                # One after another: each must start afresh, and not simply go on where the last one stopped.
                strides = steps[changes] / (np.median(steps[~changes]) or np.inf)
                if ((strides < 0) | (strides > (20 if named else np.inf))).mean() >= 0.5:
                    return [position]
                continue
            # Taking turns: each must be more even than all together, or read on a scale of its own.
            apart = split.even > whole.even + 0.3 or (named and self._differ_in_scale(series, self._measured))
            if apart and (position not in self._numbers or named) and whole.even < 0.7:
                return [position]
        return []

    def _differ_in_scale(self, series: Labels, measured: list[int]) -> bool:
        if not measured:
            return False
        cells = pd.Series(self._numbers[measured[0]].values[self._rows])
        values = cells.mask(cells.isin(list(likely_sentinels(cells.to_numpy())))).groupby(series)
        middles, spreads = values.median(), values.std()
        return bool(middles.max() - middles.min() > 4 * spreads.median() or spreads.max() > 5 * spreads.min())

    def variable_among(self, keys: list[int], given: list[int]) -> int | None:
        """The key whose values name variables, and not places, if there is one."""
        values = [p for p in self._measured if VALUE_NAME.search(label_of(self._source.names[p]))]
        for position in keys:
            name, series = self._source.names[position], self._series([position])
            others = self._series([key for key in (*keys, *given) if key != position])
            named = VARIABLE_NAME.search(label_of(name))
            unnamed = values and position not in self._numbers and not ID_NAME.search(name)
            # Variables that are each read at times of their own are better kept as series.
            if _repeats(others, self._times) > 0.1 and (named or (unnamed and self._differ_in_scale(series, values))):
                return position
        return None
