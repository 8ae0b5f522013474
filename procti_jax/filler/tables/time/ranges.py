"""Times given as ranges, which are read by their start."""

from collections.abc import Callable
from functools import partial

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


def split(column: pd.Series) -> tuple[pd.Series, Callable[[Reading], Reading]]:
    """The times to read, which of ranges such as 10:00-10:15 are the starts; and what makes a reading write ranges."""
    texts = as_text(column)
    sample = texts[texts.ne("") & (texts.str.len() < 100)].iloc[:60].str.extract(_RANGE)
    # A date, a dash and a time of day are one moment.
    timed = [2 * sample[side].dropna().str.contains(":").sum() > sample[side].count() for side in ("start", "end")]
    are_offsets = sample["joint"].eq("-").any() and sample["end"].nunique() <= _MOST_OFFSETS
    if not len(sample) or sample["start"].notna().mean() < 0.8 or timed[0] != timed[1] or are_offsets:
        return column, lambda reading: reading
    parts = texts.str[:100].str.extract(_RANGE).fillna("")
    return parts["start"].where(parts["start"].ne(""), texts), partial(_as_ranges, parts)


def _as_ranges(parts: pd.DataFrame, start: Reading) -> Reading:
    """The same times, written as ranges of the usual length."""
    ends = Stamps(parts["end"])
    dated = ends.readings([start.format]) if start.format else []
    length = (dated[0].wall if dated else start.wall.astype("datetime64[D]") + ends.time_of_day) - start.wall
    lengths = np.sort(length[~np.isnat(length) & (length >= np.timedelta64(0))])
    usual = lengths[len(lengths) // 2] if len(lengths) else np.timedelta64(0)

    def write(times: Times, like: np.ndarray) -> list[str]:
        last = (dated[0].write if dated else ends.write_clock)(times + usual, like)
        joints, notes = (parts[part].iloc[like] for part in ("joint", "note"))
        return list(map("".join, zip(start.write(times, like), joints, last, notes, strict=True)))

    return start._replace(write=write)
