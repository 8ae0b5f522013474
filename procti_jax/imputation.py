"""The result of `Imputer.impute`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from procti_jax.tables.formats.frames import FrameSource

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from procti_jax.filling.job import Cells, Filling

Data = Any  # A DataFrame, or an array of [step, feature] or [series, step, feature].


class Imputation:
    """Tables come back as they went in: a DataFrame with its index and names, or an array of the same shape."""

    def __init__(self, filling: "Filling", restore: Callable[[pd.DataFrame], Data]) -> None:
        assert isinstance(filling.table.source, FrameSource)
        self._filling, self._source, self._restore = filling, filling.table.source, restore

    def _with(self, values: "Cells") -> Data:
        return self._restore(self._source.edited(self._filling.edits(values)))

    @property
    def filled(self) -> Data:
        return self._with(self._filling.values)

    @property
    def mask(self) -> Data:
        """True where the input had a value, as everywhere in this package; false in its gaps."""
        visible = self._source.frame.notna()
        for column, gaps in zip(self._filling.table.columns.values(), self._filling.gaps.T, strict=True):
            visible.isetitem(column.position - self._source.levels, ~gaps)
        return self._restore(visible)

    def interval(self, level: float = 0.9) -> tuple[Data, Data]:
        """The table with lower bounds in its gaps, and with upper bounds."""
        lower, upper = self._filling.interval(level)
        return self._with(lower), self._with(upper)

    def draws(self, count: int = 20) -> list[Data]:
        """Plausible complete tables, for multiple imputation."""
        return [self._with(draw) for draw in self._filling.draws(count)]

    @property
    def prototype_weights(self) -> pd.DataFrame:
        """One row for each window, by its series and start, and one column for each prototype."""
        return self._filling.windows()

    def plot(self, columns: Sequence[Any] | None = None, level: float = 0.9) -> "Figure":
        """Each column over the stretch of rows with most to show, with its fills and bands."""
        from procti_jax.report.fills import FillPlots

        return FillPlots(self._filling, level).close_ups(None if columns is None else list(map(str, columns)))
