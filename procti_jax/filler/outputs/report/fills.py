"""Close-ups of a filled table, for `Imputation.plot`."""

from collections.abc import Sequence

import matplotlib.dates
import numpy as np
from jaxtyping import Bool
from matplotlib.figure import Figure

from procti_jax.errors import ProctiError
from procti_jax.evaluation import style
from procti_jax.filler.pipeline.result import Filling

_WIDTH = 10
_CLOSE_UP_ROWS = 240
_MOST_PANELS = 12


def _busiest(filled: Bool[np.ndarray, " row"], known: Bool[np.ndarray, " row"], series: list[slice]) -> slice:
    """The stretch of one series that best mixes filled cells with known ones."""
    stretches = (
        slice(first, min(first + _CLOSE_UP_ROWS, own.stop))
        for own in series
        for first in range(own.start, max(own.stop - _CLOSE_UP_ROWS // 2, own.start + 1), _CLOSE_UP_ROWS // 4)
    )
    return max(stretches, key=lambda rows: filled[rows].sum() * known[rows].sum() ** 2)


def close_ups(filling: Filling, level: float, chosen: Sequence[str] | None = None) -> Figure:
    """One panel for each of the chosen columns, or for those with most fills."""
    table, names, centre = filling.table, filling.fitted.features, filling.distribution.centre
    if unknown := [name for name in chosen or () if name not in names]:
        raise ProctiError(f"Cannot plot {unknown[0]!r}. The filled columns are: {', '.join(names)}.")
    known, (lower, upper) = table.series(names).values, filling.distribution.interval(level)
    filled = np.isnan(known) & ~np.isnan(centre)
    most_filled = np.sort(np.argsort(-filled.sum(axis=0), kind="stable")[:_MOST_PANELS])
    columns = [names.index(name) for name in chosen] if chosen else most_filled
    times = np.asarray(table.grid.times) if table.has_calendar else np.arange(len(known))
    figure = Figure(figsize=(_WIDTH, 0.4 + 1.8 * len(columns)), layout="constrained")
    for axes, column in zip(figure.subplots(len(columns), squeeze=False)[:, 0], columns, strict=True):
        rows = _busiest(filled[:, column], ~np.isnan(known[:, column]), table.grid.series_slots)
        at, x, series = (rows, column), times[rows], table.series_names()[table.grid.series[rows.start]]
        axes.fill_between(x, lower[at], upper[at], color=style.FILLED, alpha=0.2, lw=0, label=f"{level:.0%} interval")
        axes.plot(x, centre[at], ".-", markevery=filled[at].tolist(), color=style.FILLED, lw=1, ms=3, label="filled")
        axes.plot(x, known[at], ".-", color=style.OBSERVED, lw=1.3, ms=2, label="observed")
        axes.set_title(style.plain(names[column] + (f" ({series})" if series else "")), loc="left", fontsize=10)
        if table.has_calendar:
            axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
        style.tidy(axes)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
