"""Times given as ranges, which are read by their start."""

import numpy as np
import pandas as pd

from procti_jax.filler.tables.source import as_text
from procti_jax.filler.tables.time.stamps import Reading, Stamps, Times

_NOTE = r"\s*(?:\([^)]*\)|\[[^\]]*\])"
_JOINT = r"\s+(?:[-–—~/]|to|bis|à|a|tot)\s+|[–—~]|/(?=\d{4}-)|(?<=:\d\d)-(?=\d\d?:\d\d)"
_END = rf"(?P<end>[^(\[]*\d[^(\[]*?)(?P<note>{_NOTE})?$"
_RANGE = rf"^(?P<start>.*?\d[A-Za-z ]{{0,6}}?)(?P<joint>(?:{_NOTE})?(?:{_JOINT})){_END}"
# More distinct endings than this are no offsets from UTC.
_MOST_OFFSETS = 3


class Ranges:
    """A column of ranges of time, such as 10:00-10:15, which are read by their starts."""

    def __init__(self, parts: pd.DataFrame) -> None:
        self._parts, self.starts = parts, parts["start"]

    @classmethod
    def of(cls, column: pd.Series) -> "Ranges | None":
        """None unless most of the column's cells are ranges."""
        texts = as_text(column)
        sample = texts[texts.ne("") & (texts.str.len() < 100)].iloc[:60].str.extract(_RANGE)
        if not len(sample) or sample["start"].notna().mean() < 0.8:
            return None
        # A date, a dash and a time of day are one moment.
        timed = [sample[side].dropna().str.contains(":").mean() > 0.5 for side in ("start", "end")]
        if timed[0] != timed[1] or (sample["joint"].eq("-").any() and sample["end"].nunique() <= _MOST_OFFSETS):
            return None
        parts = texts.str[:100].str.extract(_RANGE).fillna("")
        return cls(parts.assign(start=parts["start"].where(parts["start"].ne(""), texts)))

    def whole(self, start: Reading) -> Reading:
        """The same times, written as ranges of the usual length."""
        ends = Stamps(self._parts["end"])
        dated = ends.readings([start.format]) if start.format else []
        length = (dated[0].wall if dated else start.wall.astype("datetime64[D]") + ends.time_of_day) - start.wall
        lengths = np.sort(length[~np.isnat(length) & (length >= np.timedelta64(0))])
        usual = lengths[len(lengths) // 2] if len(lengths) else np.timedelta64(0)

        def write(times: Times, like: np.ndarray) -> list[str]:
            last = (dated[0].write if dated else ends.write_clock)(times + usual, like)
            joints, notes = (self._parts[part].iloc[like] for part in ("joint", "note"))
            return list(map("".join, zip(start.write(times, like), joints, last, notes, strict=True)))

        return start._replace(write=write)
