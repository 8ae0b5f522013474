"""Pictures of a filled table: its gaps, its fills and its regimes."""

from collections.abc import Sequence
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from procti_jax.errors import ProctiError
from procti_jax.filling.job import Filling
from procti_jax.report import style

_WIDTH = 10
_CLOSE_UP_ROWS = 240
_BINS = 800
_MOST_PANELS = 12
_MOST_SERIES_NAMED = 12


class FillPlots:
    def __init__(self, filling: Filling, level: float) -> None:
        self._filling, self._level, self._grid = filling, level, filling.table.grid
        self.names = filling.fitted.features
        self._known = filling.table.series(self.names).values
        self._centre = filling.posterior.centre
        self._lower, self._upper = filling.posterior.interval(level)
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
        if unknown := [name for name in names or () if name not in self.names]:
            raise ProctiError(f"Cannot plot {unknown[0]!r}. The filled columns are: {', '.join(self.names)}.")
        most_filled = np.sort(np.argsort(-self._filled.sum(axis=0), kind="stable")[:_MOST_PANELS])
        columns = [self.names.index(name) for name in names] if names else most_filled
        figure = Figure(figsize=(_WIDTH, 0.4 + 1.8 * len(columns)), layout="constrained")
        for axes, column in zip(figure.subplots(len(columns), squeeze=False)[:, 0], columns, strict=True):
            self._close_up(axes, int(column))
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
        return figure

    def column(self, name: str) -> Figure:
        """The whole column above a close-up of it."""
        column, figure = self.names.index(name), Figure(figsize=(_WIDTH, 3.4), layout="constrained")
        whole, close = figure.subplots(2, height_ratios=(1, 1.6))
        firsts = self._bin_starts()
        for values, colour, alpha in (
            (self._known, style.OBSERVED, 0.7),
            (np.where(self._filled, self._centre, np.nan), style.FILLED, 0.9),
        ):
            low, high = (extreme.reduceat(values[:, column], firsts) for extreme in (np.fmin, np.fmax))
            whole.vlines(firsts, low, high, color=colour, alpha=alpha, lw=0.9)
            whole.plot(firsts, high, ".", color=colour, alpha=alpha, ms=1.5)
        rows = self._busiest(column)
        whole.axvspan(rows.start, rows.stop, color=style.SIMPLE, alpha=0.3, lw=0)
        self._label_rows(whole)
        self._close_up(close, column)
        close.legend(ncols=3, frameon=False, fontsize=8, loc="lower right", bbox_to_anchor=(1, 0.97))
        return figure

    def _bin_starts(self) -> np.ndarray:
        return np.unique(np.linspace(0, len(self._known), _BINS, endpoint=False).astype(int))

    def _label_rows(self, axes: Axes) -> None:
        """An axis over all rows, series after series."""
        axes.set_xlim(0, len(self._known))
        if 1 < len(self._ends) <= _MOST_SERIES_NAMED:
            axes.set_xticks(self._ends - self._grid.lengths / 2, [style.plain(label[:12]) for label in self._labels])
            for end in self._ends[:-1]:
                axes.axvline(end, color="black", lw=0.6)
        elif len(self._ends) == 1 and (place := self._place(slice(None))).dtype.kind == "M":
            ticks = np.linspace(0, len(place) - 1, 8)[1:-1].astype(int)
            unit: Any = "D" if np.ptp(place) > np.timedelta64(14, "D") else "m"
            axes.set_xticks(ticks, [text.replace("T", " ") for text in np.datetime_as_string(place[ticks], unit)])
        style.tidy(axes)

    def gap_map(self) -> Figure:
        table, firsts = self._filling.table, self._bin_starts()
        share = np.add.reduceat(np.isnan(table.values), firsts) / np.diff(firsts, append=len(table.values))[:, None]
        figure = Figure(figsize=(_WIDTH, 0.8 + 0.2 * min(len(table.columns), 60)), layout="constrained")
        axes = figure.subplots()
        colours = LinearSegmentedColormap.from_list("gaps", ["#f1f4f6", style.FILLED], gamma=0.5)
        extent = (0, len(table.values), len(table.columns) - 0.5, -0.5)
        image = axes.imshow(
            share.T, aspect="auto", cmap=colours, vmin=0, vmax=1, extent=extent, interpolation="nearest"
        )
        named = range(0, len(table.columns), -(-len(table.columns) // 60))
        axes.set_yticks(named, [style.plain(list(table.columns)[index][:28]) for index in named])
        figure.colorbar(image, ax=axes, label="share missing", pad=0.01)
        self._label_rows(axes)
        return figure

    def regimes(self) -> Figure:
        starts, weights = self._filling.posterior.belief.windows()
        nearest = np.searchsorted(starts, self._bin_starts(), side="right") - 1
        # Prototypes that rise and fall together are drawn side by side.
        order = np.argsort(np.linalg.svd(weights - weights.mean(axis=0), full_matrices=False)[2][0])
        figure = Figure(figsize=(_WIDTH, 3.2), layout="constrained")
        axes = figure.subplots()
        extent = (0, len(self._known), len(order) - 0.5, -0.5)
        image = axes.imshow(
            weights[nearest][:, order].T, aspect="auto", cmap="Blues", vmin=0, extent=extent, interpolation="nearest"
        )
        axes.set_yticks(range(len(order)), map(str, order))
        axes.set_ylabel("prototype")
        figure.colorbar(image, ax=axes, label="attention", pad=0.01)
        self._label_rows(axes)
        axes.tick_params(axis="y", labelsize=6)
        return figure
