"""Sums and orders that hold between columns in every observed row, and that fills are made to keep."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from procti_jax.data.gaps import last_and_linear
from procti_jax.filler.core.panel import CellMask, Cells
from procti_jax.filler.distribution.accumulation import Accumulation
from procti_jax.filler.tables.columns.domains import Domain

_MOST_COLUMNS = 200
_MOST_ROWS = 2000
_FEWEST_ROWS_FOR_A_SUM = 12
_ROWS_PER_COLUMN, _MOST_COLUMNS_TRIED, _MOST_PARTS, _ROWS_TRIED = 6, 100, 3, 5
# A sum must explain its total far better than rounding alone would.
_SPREAD_OVER_ROUNDING = 4
_FLOAT_ERROR = 1e-6
# An order is a relation only if, with the rows shuffled, this share and this number of them would break it.
_LEAST_SHARE_BY_CHANCE = 0.03
_LEAST_ROWS_BY_CHANCE = 10
# Among more columns than this, one river is bound to stay under another by accident. An order then also needs this
# share of rows in which the two are equal; or this share that chance would have had break it, and a distance between
# the two that has less than this correlation with their level, so that one is not just a multiple of the other.
_FEW_COLUMNS = 8
_SHARE_OF_TIES, _TELLING_SHARE_BY_CHANCE, _PROPORTIONAL = 0.05, 0.1, 0.6
_ROUNDS = 12
# A later table may break a relation in this share of its rows, by a slip, and still be made to keep it.
_TOLERATED_BREACHES = 0.05
_TINY = 1e-12


class Sum(NamedTuple):
    """The columns, each times its sign, add up to zero. The first is the total, and has the sign -1."""

    columns: list[int]
    signs: list[int]


class Relations(NamedTuple):
    """Columns are numbered as the model's features."""

    sums: Sequence[Sum] = ()
    # Pairs of a lower and a higher column. A column's own lower ones always come earlier.
    orders: Sequence[Sequence[int]] = ()
    accumulations: Sequence[Accumulation] = ()

    @classmethod
    def find(cls, values: Cells, lengths: Int[np.ndarray, " series"], domains: Sequence[Domain]) -> "Relations":
        """Among the continuous columns that vary."""
        varies = np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)
        columns = [n for n, domain in enumerate(domains) if domain.kind == "continuous" and varies[n]][:_MOST_COLUMNS]
        accumulations = list(Accumulation.find(values, domains))
        if len(columns) < 2:
            return cls(accumulations=accumulations)
        sums = list(_sums(values, lengths, columns, domains)) or list(_short_sums(values, columns, domains))
        implied = {(part, one.columns[0]) for one in sums for part in one.columns[1:]}
        return cls(sums, [pair for pair in _orders(values, columns) if pair not in implied], accumulations)

    @classmethod
    def from_notes(cls, stored: list[Any]) -> "Relations":
        return cls([Sum(*one) for one in stored[0]], stored[1], [Accumulation(*one) for one in stored[2]])

    def described(self, names: Sequence[str]) -> list[str]:
        """Each relation as a formula, without the orders that follow from two others."""
        formulas = []
        for columns, signs in self.sums:
            _, *terms = (f"{'+' if sign > 0 else '-'} {names[n]}" for n, sign in zip(columns, signs, strict=True))
            formulas.append(f"{names[columns[0]]} = {' '.join(terms).removeprefix('+ ')}")
        for counter, rate, factor, _lag in self.accumulations:
            formulas.append(f"{names[counter]} rises by {factor:.3g} * {names[rate]}")
        pairs = {tuple(pair) for pair in self.orders}
        direct = [(a, b) for a, b in self.orders if not any({(a, n), (n, b)} <= pairs for n in range(len(names)))]
        return formulas + [f"{names[a]} <= {names[b]}" for a, b in direct]

    def _breaches(self, values: Cells, domains: Sequence[Domain]) -> Iterator[tuple[Sequence[int], np.ndarray]]:
        """Each sum's and order's columns, and for each row 1 if it breaks the rule, 0 if not, or NaN for a gap."""
        for columns, signs in self.sums:
            terms = values[:, columns] * signs
            rounding = sum(domains[column].least for column in columns) + _FLOAT_ERROR * np.abs(terms).max(axis=1)
            yield columns, np.heaviside(np.abs(terms.sum(axis=1)) - rounding, 0)
        for low, high in self.orders:
            yield (low, high), np.heaviside(values[:, low] - values[:, high], 0)

    def obeyed_by(self, values: Cells, domains: Sequence[Domain]) -> "Relations":
        """Without those that more than a few of these rows break."""
        holds = [not _is_broken(breaches)[-1] for _, breaches in self._breaches(values, domains)]
        sums, orders = itertools.compress(self.sums, holds), itertools.compress(self.orders, holds[len(self.sums) :])
        return Relations(list(sums), list(orders), [one for one in self.accumulations if one.fits(values)])

    def broken_so_far(self, values: Cells, series: Int[np.ndarray, " row"], domains: Sequence[Domain]) -> CellMask:
        """The cells whose column is in a sum or an order that the series' rows up to theirs do not obey."""
        broken = np.zeros(values.shape, bool)
        for columns, breaches in self._breaches(values, domains):
            of_series = np.split(breaches, np.flatnonzero(np.diff(series)) + 1)
            broken[:, list(columns)] |= np.concatenate([*map(_is_broken, of_series)])[:, None]
        return broken

    def enforce(self, cells: Cells, free: CellMask, spreads: Cells, domains: Sequence[Domain]) -> None:
        """Move the `free` cells, in place, until the relations hold. A cell with a wider spread moves further."""
        rows = np.flatnonzero(free.any(axis=1))
        own, free, variances = cells[rows], free[rows], np.where(free, spreads, 0)[rows] ** 2 + _TINY * free[rows]
        for _ in range(2 if self.orders and self.sums else 1):
            _keep_orders(self.orders, own, free, variances, domains)
            _keep_sums(self.sums, own, free, variances, domains)
        cells[rows] = own

    def determined(self, known: CellMask) -> CellMask:
        """The gaps that a sum settles, since its other cells are all known."""
        settled = np.zeros(known.shape, bool)
        for columns, _ in self.sums:
            settled[:, columns] |= ~known[:, columns] & ((~known[:, columns]).sum(axis=1, keepdims=True) == 1)
        return settled


def _is_broken(breaches: np.ndarray) -> Bool[np.ndarray, " row"]:
    return np.nancumsum(breaches) > _TOLERATED_BREACHES * np.cumsum(~np.isnan(breaches))


def _sums(values: Cells, lengths: np.ndarray, columns: list[int], domains: Sequence[Domain]) -> Iterator[Sum]:
    """From the smallest column up, each is regressed on those before it that are no sums themselves."""
    gaps = np.isnan(values[:, columns]).sum(axis=1)
    complete = np.flatnonzero(gaps == 0)
    if len(complete) > 2 * len(columns) + _FEWEST_ROWS_FOR_A_SUM:
        sample = values[complete[:: 1 + len(complete) // _MOST_ROWS]]
    else:
        fullest = np.argsort(gaps, kind="stable")[: min(_MOST_ROWS, len(gaps) // 2)]
        sample = np.nan_to_num(last_and_linear(values, lengths)[1][fullest])
    gram = sample.T @ sample
    basis: list[int] = []
    for column in sorted(columns, key=lambda column: gram[column, column]):
        scale = np.sqrt(gram[basis, basis]) + _TINY
        weights = np.linalg.lstsq(gram[np.ix_(basis, basis)] / np.outer(scale, scale), gram[basis, column] / scale)[0]
        signs = np.round(weights / scale)
        parts = sorted((basis[place], int(signs[place])) for place in np.flatnonzero(signs))
        found = Sum([column, *(part for part, _ in parts)], [-1, *(sign for _, sign in parts)])
        if parts and np.abs(signs).max() == 1 and _holds(found, values, domains):
            yield found
        else:
            basis.append(column)


def _short_sums(values: Cells, columns: list[int], domains: Sequence[Domain]) -> Iterator[Sum]:
    """With too few rows to regress on, every set of a few columns is tried on the fullest rows."""
    if len(values) > _ROWS_PER_COLUMN * len(columns) or len(columns) > _MOST_COLUMNS_TRIED:
        return
    sample = values[np.argsort(np.isnan(values[:, columns]).sum(axis=1), kind="stable")[:_ROWS_TRIED]]
    totals: set[int] = set()
    for count in range(2, min(len(columns), _MOST_PARTS + 1)):
        parts = np.array(list(itertools.combinations(columns, count)))
        added = sample[:, parts].sum(axis=2)
        for total in set(columns) - totals:
            is_equal = np.isclose(added, sample[:, [total]], _FLOAT_ERROR, 0) & (parts != total).all(axis=1)
            for found in parts[is_equal.mean(axis=0) > 1 / 2].tolist():
                one = Sum([total, *found], [-1] + [1] * count)
                if totals.isdisjoint(one.columns) and _holds(one, values, domains):
                    totals.add(total)
                    yield one


def _holds(relation: Sum, values: Cells, domains: Sequence[Domain]) -> bool:
    terms = values[:, relation.columns] * relation.signs
    terms = terms[~np.isnan(terms).any(axis=1)]
    if len(terms) < _FEWEST_ROWS_FOR_A_SUM:
        return False
    rounding = sum(10.0 ** -domains[column].decimals / 2 for column in relation.columns)
    misses = np.abs(terms.sum(axis=1)) - _FLOAT_ERROR * np.abs(terms).max(axis=1)
    is_exact = misses.max() <= 0 and len(np.unique(terms[:, 0])) > _SPREAD_OVER_ROUNDING
    return bool(is_exact or (misses.max() <= rounding < terms.std(axis=0).min() / _SPREAD_OVER_ROUNDING))


def _orders(values: Cells, columns: list[int]) -> Iterator[tuple[int, int]]:
    sample = values[:: 1 + len(values) // _MOST_ROWS][:, columns]
    broken = np.array([(sample[:, [place]] > sample).any(axis=0) for place in range(len(columns))])
    candidates = ~broken & broken.T
    # By the number of columns below it, so that a chain is settled from the bottom up.
    for higher in np.argsort(candidates.sum(axis=0), kind="stable"):
        for lower in np.flatnonzero(candidates[:, higher]):
            low, high = values[:, columns[lower]].copy(), values[:, columns[higher]].copy()
            if not np.fmax.reduce(low) > np.fmin.reduce(high) or (low > high).any():
                continue
            known = ~np.isnan(low + high)
            low, high = low[known], high[known]
            by_chance = np.searchsorted(np.sort(high), np.sort(low)).sum() / max(len(low), 1)
            ties = ((low == high) & (low > low.min(initial=np.inf))).sum()
            is_telling = by_chance > _TELLING_SHARE_BY_CHANCE * len(low) and (
                np.cov(high - low, high + low)[0, 1] <= _PROPORTIONAL * np.std(high - low) * np.std(high + low)
            )
            is_no_accident = len(columns) <= _FEW_COLUMNS or is_telling or ties >= _SHARE_OF_TIES * len(low)
            if is_no_accident and by_chance >= max(_LEAST_SHARE_BY_CHANCE * len(low), _LEAST_ROWS_BY_CHANCE):
                yield columns[lower], columns[higher]


def _keep_orders(
    orders: Sequence[Sequence[int]], cells: Cells, free: CellMask, variances: Cells, domains: Sequence[Domain]
) -> None:
    def move(column: int, rows: Bool[np.ndarray, " row"], values: np.ndarray) -> None:
        cells[rows & free[:, column], column] = values[rows & free[:, column]]

    for low, high in orders:
        excess = cells[:, low] - cells[:, high]
        meeting = cells[:, low] - excess * variances[:, low] / (variances[:, low] + variances[:, high] + _TINY**2)
        move(low, excess > 0, domains[low].nearest(meeting))
        move(high, excess > 0, domains[high].nearest(meeting))
    # Meeting halfway can break a neighbouring order, so cells are then held down from the top, and up from below.
    for low, high in reversed(orders):
        move(low, cells[:, low] > cells[:, high], domains[low].clipped(domains[low].down(cells[:, high])))
    for low, high in orders:
        move(high, cells[:, low] > cells[:, high], domains[high].clipped(domains[high].up(cells[:, low])))


def _keep_sums(sums: Sequence[Sum], cells: Cells, free: CellMask, variances: Cells, domains: Sequence[Domain]) -> None:
    lowest, highest = (np.array([getattr(domain, end) for domain in domains]) for end in ("low", "high"))
    for _ in range(_ROUNDS):
        for columns, signs in sums:
            own, low, high = cells[:, columns], lowest[columns], highest[columns]
            direction = -np.nan_to_num(own @ signs)[:, None] * signs
            weights = variances[:, columns] * np.where(direction > 0, own < high, own > low)
            moved = own + direction * weights / (weights.sum(axis=1, keepdims=True) + _TINY**2)
            cells[:, columns] = np.where(free[:, columns], moved.clip(low, high), own)
    for column in {column for one in sums for column in one.columns}:
        cells[free[:, column], column] = domains[column].nearest(cells[free[:, column], column])

    # What rounding leaves goes to the least certain part where the total is known, and otherwise to the total.
    unsettled = free.copy()
    for columns, signs in sums:
        rows = np.flatnonzero(~free[:, columns[0]] & free[:, columns].any(axis=1))
        for ranked in np.argsort(-(variances * unsettled)[rows[:, None], columns], axis=1).T:
            miss = np.nan_to_num(cells[rows[:, None], columns] @ signs)
            for place, column in enumerate(columns):
                own = (ranked == place) & free[rows, column]
                cells[rows[own], column] = domains[column].nearest(cells[rows[own], column] - signs[place] * miss[own])
        unsettled[rows[:, None], columns] = False
    for (total, *parts), signs in sums:
        added = cells[:, parts] @ signs[1:]
        rows = np.flatnonzero(free[:, total] & ~np.isnan(added))
        cells[rows, total] = domains[total].nearest(added[rows])
