"""Close-ups of a filled table, for `Imputation.plot`."""

from collections.abc import Sequence

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from procti_jax.errors import ProctiError
from procti_jax.evaluation import style
from procti_jax.filler.pipeline.result import Filling

_WIDTH = 10
_CLOSE_UP_ROWS = 240
_MOST_PANELS = 12


class FillPlots:
    """Draws a filled table with Matplotlib."""

    def __init__(self, filling: Filling, level: float) -> None:
        self._filling, self._level, self._grid = filling, level, filling.table.grid
        self.names = filling.fitted.features
        self._known = filling.table.series(self.names).values
        self._centre = filling.distribution.centre
        self._lower, self._upper = filling.distribution.interval(level)
        self._filled = np.isnan(self._known) & ~np.isnan(self._centre)
        self._ends = np.cumsum(self._grid.lengths)
        self._labels = filling.table.series_names()

    def _place(self, rows: slice) -> np.ndarray:
        dated = self._filling.table.has_calendar and self._grid.wall is not None
        return self._grid.times[rows] if dated else np.arange(len(self._known))[rows]  # type: ignore[index]

    def _busiest(self, column: int) -> slice:
        """The stretch of one series that best mixes filled cells with known, varied ones."""
        best, best_worth = slice(0, min(_CLOSE_UP_ROWS, self._ends[0])), 0.0
        for end, length in zip(self._ends, self._grid.lengths, strict=True):
            for first in range(end - length, max(end - _CLOSE_UP_ROWS // 2, end - length + 1), _CLOSE_UP_ROWS // 4):
                rows = slice(first, min(first + _CLOSE_UP_ROWS, end))
                filled, known = self._filled[rows, column].sum(), (~np.isnan(self._known[rows, column])).sum()
                if (worth := float(filled * known**2)) > best_worth:
                    best, best_worth = rows, worth
        return best

    def _close_up(self, axes: Axes, column: int) -> None:
        rows = self._busiest(column)
        place, filled = self._place(rows), self._filled[rows, column]
        label = f"{self._level:.0%} interval"
        axes.fill_between(
            place,
            self._lower[rows, column],
            self._upper[rows, column],
            color=style.FILLED,
            alpha=0.2,
            lw=0,
            label=label,
        )
        axes.plot(
            place,
            self._centre[rows, column],
            ".-",
            markevery=filled.tolist(),
            color=style.FILLED,
            lw=1,
            ms=3,
            label="filled",
        )
        axes.plot(place, self._known[rows, column], ".-", color=style.OBSERVED, lw=1.3, ms=2, label="observed")
        series = self._labels[np.searchsorted(self._ends, rows.start, side="right")]
        axes.set_title(style.plain(self.names[column] + (f" ({series})" if series else "")), loc="left", fontsize=10)
        if place.dtype.kind == "M":
            axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
        style.tidy(axes)

    def close_ups(self, names: Sequence[str] | None = None) -> Figure:
        """One panel for each of the named columns, or for those with most fills."""
        if unknown := [name for name in names or () if name not in self.names]:
            raise ProctiError(f"Cannot plot {unknown[0]!r}. The filled columns are: {', '.join(self.names)}.")
        most_filled = np.sort(np.argsort(-self._filled.sum(axis=0), kind="stable")[:_MOST_PANELS])
        columns = [self.names.index(name) for name in names] if names else most_filled
        figure = Figure(figsize=(_WIDTH, 0.4 + 1.8 * len(columns)), layout="constrained")
        for axes, column in zip(figure.subplots(len(columns), squeeze=False)[:, 0], columns, strict=True):
            self._close_up(axes, int(column))
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
        return figure
