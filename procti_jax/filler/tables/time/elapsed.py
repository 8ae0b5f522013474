"""Time with no date: since an admission or the start of a run, or by a clock that wraps at midnight."""

import numpy as np
import pandas as pd

from procti_jax.filler.tables.source import as_text, is_text
from procti_jax.filler.tables.time.stamps import EPOCH, Times
from procti_jax.filler.tables.time.timelines import Timeline, WrittenTimes

_ELAPSED = r"^(?:(\d{1,5})( days?,? |d ?|\.))?(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d{1,9})?$"
_DAY = 86_400


def read(position: int, column: pd.Series) -> Timeline | None:
    """The column as elapsed time, or None if it is not that."""
    if column.dtype.kind == "m":
        wall = EPOCH + column.to_numpy("timedelta64[us]")
        return Timeline(
            (position,), wall, lambda new, _: {position: (new - EPOCH, list(map(str, new - EPOCH)))}, calendar=False
        )
    if not is_text(column) or as_text(column.iloc[:: 1 + len(column) // 50]).str.match(_ELAPSED).mean() < 0.8:
        return None
    parts = as_text(column).str.extract(_ELAPSED).fillna("")
    days, hours, minutes, seconds, fraction = (
        parts[index].str.replace(",", ".").replace("", "0").astype(float).to_numpy() for index in (0, 2, 3, 4, 5)
    )
    known = parts[2].ne("").to_numpy(bool)
    total = np.where(known, _DAY * days + 3600 * hours + 60 * minutes + seconds + fraction, np.nan)
    steps = np.diff(total[known])
    back, usual = steps < -_DAY / 2, np.median(steps[steps > 0]) if (steps > 0).any() else 0
    # A new patient starts again from zero too, but not one step after the last reading.
    wraps = bool(total[known].max() < _DAY and back.any() and (steps[back] + _DAY <= 6 * usual).all())
    total[known] += _DAY * np.append(0, np.cumsum(back)) * wraps
    day_mark, width, digits = max(parts[1], key=len), int(parts[2][known].str.len().min()), parts[5].str.len().max()

    def write(times: Times, like: np.ndarray) -> WrittenTimes:
        texts = []
        for micros in (times - EPOCH).astype(np.int64).tolist():
            minutes, second = divmod(micros // 10**6, 60)
            day, hour = divmod(minutes // 60, 24) if day_mark or wraps else (0, minutes // 60)
            text = f"{day}{day_mark}" * bool(day_mark) + f"{hour:0{width}}:{minutes % 60:02}"
            texts.append(text + f":{second:02}" * bool(parts[4].iloc[like[0]]) + f".{micros % 10**6:06}"[:digits])
        return {position: (np.array(texts), texts)}

    return Timeline((position,), EPOCH + np.round(total * 1e6).astype("timedelta64[us]"), write, calendar=False)
