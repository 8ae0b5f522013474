"""Which gaps are filled, with which estimate, and why the others stay."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from procti_jax.data.gaps import gap_ends
from procti_jax.data.series import Series
from procti_jax.errors import ProctiError
from procti_jax.filler.core.outages import LONGEST_OUTAGE, LONGEST_SHORT_GAP
from procti_jax.filler.core.panel import CellMask
from procti_jax.filler.tables.names import chosen_from
from procti_jax.filler.tables.options import check_choice
from procti_jax.filler.tables.table import Table
from procti_jax.filler.tables.time.steps import given_step, period_bounds

ESTIMATES = ("auto", "median", "mean")
TOO_LONG = "the gap is longer than --max-gap"
AT_AN_END = "they lie before a series' first reading or after its last"
NOT_IN_USE = "they lie in a long stretch before a series' first reading or after its last"
NOTHING_EARLIER = "no earlier row has a reading to fill them from"
SILENT = "the column has been silent for so long that it may be out of use"
UNCHECKED = "the gap is far longer than any that could be checked, and the rest of the table says little about it"
# An end is ragged, and not long, if it is shorter than a day or a short gap, and than this share of its series.
_RAGGED_SHARE, _ALWAYS_RAGGED = 0.15, 3
_DAY_SECONDS = 86_400


class Hindsight(NamedTuple):
    """What a fill knows of the rows around its own."""

    # Whether the model was fitted on another table.
    is_later: bool = False
    # The rows that are filled from the past only.
    is_past_only: Bool[np.ndarray, " #row"] = np.zeros(1, bool)
    # For how many rows each series had had no reading when the table began; -1 if it has no history.
    lead_in: Int[np.ndarray, "#series #feature"] = np.full((1, 1), -1)


class GapPlaces(NamedTuple):
    """For each cell, the gap that it lies in."""

    length: Int[np.ndarray, "row feature"]
    before_first: CellMask
    after_last: CellMask

    @classmethod
    def of(
        cls, series: Series, counted: Bool[np.ndarray, "row #feature"], known: Hindsight | None = None
    ) -> "GapPlaces":
        """Only the `counted` cells make up a gap's length. From the past only, that is its length so far."""
        previous, following = gap_ends(~np.isnan(series.values))
        first, end = (np.repeat(row, series.lengths)[:, None] for row in (series.starts, np.cumsum(series.lengths)))
        known = known or Hindsight()
        lead_in = np.broadcast_to(known.lead_in, (len(series.lengths), known.lead_in.shape[1])).astype(np.int32)
        lead_in, after_last = np.repeat(lead_in, series.lengths, 0), (following >= end) & ~known.is_past_only[:, None]
        if known.is_past_only.any():
            np.minimum(following, np.arange(len(first))[:, None] + 1, out=following, where=known.is_past_only[:, None])
        so_far = np.cumsum(np.insert(counted, 0, False, axis=0), axis=0, dtype=np.int32)
        at_end = np.take_along_axis(so_far, np.minimum(following, end), axis=0)
        at_start = np.take_along_axis(so_far, np.maximum(previous + 1, first), axis=0)
        length = np.maximum(at_end - at_start, 0) + (previous < first) * lead_in.clip(min=0)
        return cls(length, (previous < first) & (lead_in < 0), after_last)


class FillOptions(NamedTuple):
    """Which gaps to fill and how, as the flags of the same names say."""

    # In rows, or a duration such as 4h.
    max_gap: Any = None
    # Whether to fill a series' ends; "auto" fills only the short ones.
    extrapolate: bool | str = True
    estimate: str = "median"
    bounds: Mapping[str, Sequence[float | None]] = MappingProxyType({})
    mark: bool = False
    # With "auto", the rows that the model was not fitted on.
    past_only: bool | str = False
    per: str | None = None
    # Whether the output gets a row for each time that the table skips.
    adds_rows: bool = False

    def for_table(self, table: Table) -> "FillOptions":
        """In the table's own rows and names. Every mistake is found here, before the long work."""
        if self.per:
            period_bounds(table.dates, table.grid.lengths, self.per)
        check_choice("estimate", self.estimate, ESTIMATES)
        check_choice("extrapolate", self.extrapolate, (True, False, "auto"))
        for name, pair in self.bounds.items():
            known = [end for end in pair if end is not None]
            if len(pair) != 2 or any(map(math.isnan, known)) or known != sorted(known):
                raise ProctiError(f"The bounds of {name!r} are {tuple(pair)}. Give a lower and then a higher one.")
        return self._replace(
            max_gap=_as_rows(self.max_gap, table) if isinstance(self.max_gap, str) else self.max_gap,
            extrapolate=True if self.extrapolate == "auto" and not table.follows_schedule else self.extrapolate,
            # Totals add up means, and so then does the filled table.
            estimate="mean" if self.per and self.estimate == "auto" else self.estimate,
            bounds={chosen_from(table.columns, str(name), "--bounds"): pair for name, pair in self.bounds.items()},
        )

    def left(self, table: Table, series: Series, expected: CellMask, known: Hindsight) -> dict[str, CellMask]:
        """The gaps that are to stay, by their reason."""
        left = {}
        if self.extrapolate != True:  # noqa: E712
            places, is_past_only = GapPlaces.of(series, expected, known), known.is_past_only[:, None]
            at_end, is_silent = places.before_first | places.after_last, places.length > _longest_silence(table)
            is_long = is_silent if known.is_later else _is_long(table, places)
            if not table.timelines:
                # Empty rows at the end of a file with no times may be nothing but a spreadsheet's padding.
                is_long = is_long | (places.after_last.all(axis=1, keepdims=True) & (len(series.lengths) == 1))
            left[NOT_IN_USE] = at_end & is_long & ~is_past_only
            left[AT_AN_END] = at_end & (not self.extrapolate)
            left[NOTHING_EARLIER] = at_end & is_past_only & (not known.is_later)
            left[SILENT] = is_past_only & is_silent & (self.extrapolate == "auto")
        if self.max_gap is not None:
            left[TOO_LONG] = GapPlaces.of(series, ~table.grid.between_rows[:, None], known).length > self.max_gap
        return left


def _as_rows(max_gap: str, table: Table) -> int:
    duration = given_step(max_gap, f"--max-gap {max_gap!r} is neither a number of rows nor a duration such as 4h.")
    if table.grid.step is None or not table.has_calendar:
        raise ProctiError(f"--max-gap {max_gap} needs dates with a regular step. Give a number of rows instead.")
    return int(duration.seconds // table.grid.step.seconds)


def _rows_in_a_day(table: Table) -> float:
    return _DAY_SECONDS / table.grid.step.seconds if table.grid.step and table.has_calendar else 0


def _longest_silence(table: Table) -> float:
    """There have been readings, and a few days without one do not show that a meter is gone."""
    return max(LONGEST_OUTAGE, 7 * _rows_in_a_day(table))


def _is_long(table: Table, places: GapPlaces) -> CellMask:
    """An end is no longer than an outage if the column has such gaps elsewhere."""
    day, lengths = _rows_in_a_day(table), table.grid.lengths
    ragged = np.minimum(max(day, LONGEST_SHORT_GAP), _RAGGED_SHARE * np.repeat(lengths, lengths)[:, None])
    inner = np.where(places.before_first | places.after_last, 0, places.length).max(axis=0)
    longest = np.maximum(ragged, inner.clip(_ALWAYS_RAGGED, LONGEST_OUTAGE))
    return (places.length > longest) | (places.before_first & places.after_last)
