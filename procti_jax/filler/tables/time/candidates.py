"""What a table's columns offer to the search for its time."""

import numpy as np

from procti_jax.filler.tables.columns.numbers import Numbers
from procti_jax.filler.tables.names import PART_NAMES, TIME_NAME, label_of
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.source import Source, as_text, is_text
from procti_jax.filler.tables.time.numeric import NumericTimes


class TimeCandidates(NumericTimes):
    """A table's columns, with the tests that say whether each could hold a time."""

    def __init__(self, source: Source, numbers: dict[int, Numbers], options: ReadOptions) -> None:
        super().__init__(source, numbers)
        self.format = options.time_format
        self.values = {p: n.values for p, n in numbers.items() if not np.isnan(n.values).all()}
        self.empty = numbers.keys() - self.values.keys()
        self.chosen = [source.position(name, "--time") for name in options.time]
        self.labels = list(map(label_of, source.names))

    def is_named(self, position: int) -> bool:
        """Whether the user, or the column's own name, says that it is a time."""
        return position in self.chosen or bool(TIME_NAME.search(self.labels[position]))

    def is_complete(self, position: int) -> bool:
        """Whether the column has a number in at least nine of ten rows."""
        return position in self.values and np.isnan(self.values[position]).mean() <= 0.1

    def looks_like(self, position: int, pattern: str) -> bool:
        """Whether the column is text whose cells tend to match the pattern."""
        column = self.source.columns[position]
        if not is_text(column):
            return False
        sample = as_text(column.iloc[:: 1 + len(column) // 100])
        return sample.ne("").mean() > 0.3 and sample[sample.ne("")].str.contains(pattern).mean() > 0.5

    def named_part(self, part: str, among: list[int]) -> int | None:
        """The numeric column that is named as this part of a date, such as "month"."""
        return next((p for p in among if p in self.values and self.labels[p] in PART_NAMES[part]), None)
