"""Screening each reading as it arrives, by the readings before it alone."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from procti_jax.data.gaps import runs
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.prepare.screening import rules
from procti_jax.filler.prepare.screening.panels import FEWEST_READINGS, Reasons, Screen
from procti_jax.filler.prepare.screening.rules import Norms, Readings
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.columns.kinds import HELD_KINDS

# A reading is compared with the median of this many before it, so a new level is believed once it has the majority.
_RECENT = 5
# No later reading can show that a leap came back. So it must end this share of the usual range outside that range.
_FAR_OUTSIDE = 0.5


def screened(panel: Panel, domains: Sequence[Domain], screen: Screen) -> Reasons:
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
