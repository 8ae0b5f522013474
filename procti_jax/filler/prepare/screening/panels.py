"""Screening every column of every series by what is normal for it: all at once, or each reading as it arrives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from procti_jax.data.gaps import runs
from procti_jax.filler.core import threads
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.prepare.screening import rules
from procti_jax.filler.prepare.screening.rules import Norms, Readings
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.columns.kinds import HELD_KINDS

Reasons = Int[np.ndarray, "row feature"]
FEWEST_READINGS = 48
# With more series than this, norms are kept for none, and only values far from those of all series are suspect.
_MOST_SERIES = 500
# Where more than this share of a column is suspect, it is the rules that do not suit the column.
_MOST_SUSPECT = 0.25
# A reading is compared with the median of this many before it, so a new level is believed once it has the majority.
_RECENT = 5
# No later reading can show that a leap came back. So it must end this share of the usual range outside that range.
_FAR_OUTSIDE = 0.5


class Screen(NamedTuple):
    """The norms of the fitted table's columns. They are NaN where a series had too few readings."""

    stations: tuple[str, ...]
    norms: Float[np.ndarray, "series feature norm"]

    @classmethod
    def empty(cls, features: int) -> "Screen":
        return cls((), np.zeros((0, features, len(Norms._fields))))

    def norms_for(self, panel: Panel) -> dict[str, Float[np.ndarray, "feature norm"]]:
        """A model of one series serves one of any name. Without times, a later series 3 is not the fitted series 3."""
        if len(self.stations) == 1:
            return dict.fromkeys(panel.names, self.norms[0])
        return dict(zip(self.stations, self.norms, strict=True)) if panel.timed else {}

    def apply(self, panel: Panel, domains: Sequence[Domain]) -> tuple[Reasons, "Screen"]:
        """Each cell's place in `rules.REASONS`, and this panel's own norms."""
        reasons = np.zeros(panel.values.shape, np.int8)
        stations = panel.names if len(panel.names) <= _MOST_SERIES else ()
        own = np.full((len(stations), len(domains), len(Norms._fields)), np.nan)
        fitted = self.norms_for(panel)

        def screen_feature(feature: int) -> None:
            values, domain = np.ascontiguousarray(panel.values[:, feature]), domains[feature]
            if domain.kind in ("code", *HELD_KINDS):
                return
            unscreened = ~np.isnan(values)
            for series, station in enumerate(stations):
                first = panel.first_rows[series]
                rows = first + np.flatnonzero(unscreened[first : first + panel.lengths[series]])
                earlier = fitted[station][feature] if station in fitted else own[series, feature]
                if len(rows) >= FEWEST_READINGS or (len(rows) > 2 and np.isfinite(earlier).all()):
                    found, own[series, feature] = _of_column(values[rows], rows, domain, Norms(*earlier))
                    reasons[rows, feature], unscreened[rows] = found, False
            if unscreened.sum() >= FEWEST_READINGS and domain.kind == "continuous":
                reasons[unscreened, feature] = rules.SPIKE * rules.cut_off(values[unscreened], among_series=True)

        threads.for_each(screen_feature, range(len(domains)), threaded=len(reasons) >= threads.FEWEST_ROWS)
        return reasons, Screen(stations, own)


def _of_column(readings: rules.Readings, rows: np.ndarray, domain: Domain, earlier: Norms) -> tuple[np.ndarray, Norms]:
    """Faults distort the norms and hide each other, so the rules run again on what the first round has left."""
    reasons, norms = np.zeros(len(readings), np.int8), earlier
    for _ in range(2):
        left = reasons == 0
        has_own_norms = left.sum() >= FEWEST_READINGS
        if has_own_norms:
            own = Norms.of(readings[left])
            norms = own.widened(earlier) if np.isfinite(earlier).all() else own
        if domain.kind == "angle":
            return rules.STUCK * rules.stuck(readings, norms), norms
        reasons[left] = rules.reasons(readings[left], rows[left], norms, may_cut_off=has_own_norms)
        if domain.kind == "counter":
            reasons[reasons == rules.STUCK] = 0
        if not reasons.any() or (reasons > 0).mean() > _MOST_SUSPECT:
            return np.zeros_like(reasons), norms
    return reasons, norms


def on_arrival(panel: Panel, domains: Sequence[Domain], screen: Screen) -> Reasons:
    """Each cell's place in `rules.REASONS`. A series' own norms are taken again whenever its readings have doubled."""
    reasons, fitted = np.zeros(panel.values.shape, np.int8), screen.norms_for(panel)
    for name, first, length in zip(panel.names, panel.first_rows, panel.lengths, strict=True):
        for feature, domain in enumerate(domains):
            rows = first + np.flatnonzero(~np.isnan(panel.values[first : first + length, feature]))
            if domain.kind in ("code", *HELD_KINDS):
                continue
            readings, start, end = panel.values[rows, feature], 0, FEWEST_READINGS
            known = [fitted[name][feature]] if name in fitted and np.isfinite(fitted[name][feature]).all() else []
            while start < len(rows):
                own = [Norms.of(readings[:start][reasons[rows[:start], feature] == 0])] if start else []
                if norms := [Norms(*one) for one in (*known, *own)]:
                    found = _reasons(readings[:end], rows[:end], norms[0].widened(norms[-1]), domain.kind)
                    reasons[rows[start:end], feature] = found[start:]
                start, end = end, 2 * end
    return reasons


def _reasons(readings: Readings, rows: Int[np.ndarray, " reading"], norms: Norms, kind: str) -> np.ndarray:
    recent = pd.Series(readings).rolling(_RECENT, min_periods=1).median().shift().to_numpy()
    age = np.diff(rows, prepend=rows[0] - 1)
    reach = norms.largest_step * (age + _RECENT if kind == "counter" else np.sqrt(age))
    outside = np.maximum(norms.low - readings, readings - norms.high) > _FAR_OUTSIDE * norms.range
    is_spike = outside & (np.abs(readings - recent) > reach) & (norms.range > 0) & (kind != "angle")
    starts, lengths = runs(readings)
    is_stuck = rules.is_too_long(readings, np.arange(len(rows)) - np.repeat(starts, lengths), norms)
    return np.select([is_spike, is_stuck & (kind != "counter")], [rules.SPIKE, rules.STUCK])
