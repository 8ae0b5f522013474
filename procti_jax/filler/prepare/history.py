"""Putting earlier rows in front of a panel, so that they inform its fill."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from procti_jax.errors import ProctiError
from procti_jax.filler.core.panel import Panel

# Of each series, rows that lie more steps than this before the table are not read: a week of minutes.
LONGEST_HISTORY = 10_080


def on_the_clock_of(panel: Panel, history: Panel, step_seconds: float) -> Panel:
    """A long history shows that its clock is on summer time, and is counted in standard time. One day is not."""
    if panel.seconds is None or panel.local_seconds is None or history.seconds is None or history.local_seconds is None:
        return history
    nearest = np.abs(history.ticks - panel.starts[0]).argmin()
    lead = (history.local_seconds - history.seconds)[nearest] - (panel.local_seconds - panel.seconds)[0]
    return replace(history, starts=history.starts + round(lead / step_seconds), seconds=history.seconds + lead)


def with_history(panel: Panel, history: Panel) -> tuple[Panel, Int[np.ndarray, " row"]]:
    """The longer panel, and the place there of each of `panel`'s rows. A series of the history alone comes last."""
    if len(panel.names) == len(history.names) == 1:
        history = replace(history, names=panel.names)
    if panel.timed != history.timed:
        raise ProctiError("Only one of the table and its history has times. Give both the same time column.")
    if not panel.timed:
        history = replace(history, starts=-history.lengths)
    begins = dict(zip(panel.names, panel.starts, strict=True))
    ends = np.array([begins.get(name, (panel.starts + panel.lengths).max()) for name in history.names])
    if not (history.starts < ends).any():
        raise ProctiError("The history has no row that is earlier than the table. Give the rows that come before it.")
    if not len((history := history.before(ends).since(panel.starts.min() - LONGEST_HISTORY)).names):
        return panel, np.arange(len(panel.values))

    names = tuple(dict.fromkeys(panel.names + history.names))
    numbers = {name: number for number, name in enumerate(names)}
    series = np.append(panel.series_of_row, np.array([numbers[name] for name in history.names])[history.series_of_row])
    ticks, starts, last = np.append(panel.ticks, history.ticks), *np.full((2, len(names)), [[2**62], [-(2**62)]])
    np.minimum.at(starts, series, ticks)
    np.maximum.at(last, series, ticks)
    lengths = last - starts + 1
    rows = (np.cumsum(lengths) - lengths - starts)[series] + ticks

    def joined(name: str) -> np.ndarray | None:
        parts = getattr(panel, name), getattr(history, name)
        if parts[0] is None or parts[1] is None:
            return None
        whole = np.full((lengths.sum(), *parts[0].shape[1:]), np.nan)
        whole[rows] = np.concatenate(parts)
        if name.endswith("seconds"):
            # The rows between the history and the table have times too.
            whole = np.interp(np.arange(len(whole)), np.sort(rows), whole[np.sort(rows)])
        return whole

    by_row = {name: joined(name) for name in ("values", "seconds", "local_seconds", "positions")}
    return replace(panel, lengths=lengths, starts=starts, names=names, **by_row), rows[: len(panel.values)]  # type: ignore[arg-type]
