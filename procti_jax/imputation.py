"""The result of `Imputer.impute`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from procti_jax.filler.tables.formats.containers import Container, Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from procti_jax.filler.core.panel import Cells
    from procti_jax.filler.pipeline.result import Filling


class Imputation:
    """Tables come back as they went in: the same kind of frame or array, with its index and names."""

    def __init__(self, filling: "Filling", container: Container) -> None:
        self._filling, self._container = filling, container

    def _with(self, values: "Cells") -> Data:
        return self._container.edited(self._filling.table.source.unfolded(self._filling.edits(values))[1])

    @property
    def filled(self) -> Data:
        """The table with its gaps filled."""
        return self._with(self._filling.values)

    @property
    def mask(self) -> Data:
        """True where the input had a value, as everywhere in this package; false in its gaps."""
        filling = self._filling
        source, gaps = filling.table.source.unfolded(filling.edits(np.where(filling.gaps, 0.0, np.nan)))
        visible = np.array([column.notna().to_numpy(bool) for column in source.columns])
        for position, change in gaps.changes.items():
            visible[position, change.rows] = False
        return self._container.like(pd.DataFrame(visible[source.levels :].T, columns=self._container.names))

    def interval(self, level: float = 0.9) -> tuple[Data, Data]:
        """Two tables, with lower and with upper bounds in the gaps. A true value lies between with chance `level`."""
        lower, upper = self._filling.interval(level)
        return self._with(lower), self._with(upper)

    def draws(self, count: int = 20) -> list[Data]:
        """A list of `count` plausible complete tables, for multiple imputation."""
        return [self._with(draw) for draw in self._filling.draws(count)]

    def totals(self, per: str | int, level: float = 0.9) -> pd.DataFrame:
        """Each column's sum and mean for each period.

        Args:
            per: "day", "month", "year", a time such as "6h", or a number of rows.
            level: The chance that an interval holds the true figure.

        Returns:
            One line for each series, period and column, as `--totals` writes them.
        """
        from procti_jax.filler.outputs.totals import totals

        return totals(self._filling, per, level)

    @property
    def outliers(self) -> pd.DataFrame:
        """One line for each suspect reading: its row, ids, time and column, its value, the one expected, and why."""
        from procti_jax.filler.outputs import record

        return record.suspects(self._filling)

    @property
    def cells(self) -> pd.DataFrame:
        """One line for each cell that is not a plain reading, as `--cells` writes them, with 90% intervals."""
        from procti_jax.filler.outputs import record

        return record.cells(self._filling, 0.9)

    @property
    def relations(self) -> list[str]:
        """The sums and orders between columns that the fills and draws keep, as formulas."""
        return self._filling.formulas

    @property
    def prototype_weights(self) -> pd.DataFrame:
        """One row for each window, by its series and start, and one column for each prototype."""
        return self._filling.prototype_weights()

    def plot(self, columns: Sequence[Any] | None = None, level: float = 0.9) -> "Figure":
        """A Matplotlib figure of the `columns`, or of those with most fills, with intervals of this `level`."""
        from procti_jax.filler.outputs.report.fills import close_ups

        return close_ups(self._filling, level, None if columns is None else list(map(str, columns)))
