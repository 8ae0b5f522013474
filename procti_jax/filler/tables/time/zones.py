"""Offsets from UTC: as numbers, as letters, or by a zone's name."""

import re
import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from procti_jax.errors import ProctiError

_HOURS = dict.fromkeys(("", "Z", "UTC", "GMT", "WET"), 0.0)
_HOURS |= {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "BST": 1, "WEST": 1, "EET": 2, "EEST": 3, "MSK": 3, "SAST": 2}
_HOURS |= {"AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_HOURS |= {
    f"{zone}{kind}T": -hours + (kind == "D")
    for zone, hours in (("E", 5), ("C", 6), ("M", 7), ("P", 8), ("AK", 9), ("H", 10))
    for kind in "SD"
}
LETTERS = frozenset(_HOURS) - {""}
_CLOCK_CHANGES = (0, 1800, 3600)


class Offsets(NamedTuple):
    """How far each row's clock is ahead."""

    # Ahead of UTC; or, if not `absolute`, of the file's first zone.
    seconds: Int[np.ndarray, " row"] | None = None
    absolute: bool = True
    # Letters whose offsets could not be worked out.
    unknown: tuple[str, ...] = ()


def _stated(zone: str) -> int | None:
    if numeric := re.search(r"([-+])(\d\d):?(\d\d)?", zone):
        return int(f"{numeric[1]}1") * (3600 * int(numeric[2]) + 60 * int(numeric[3] or 0))
    hours = _HOURS.get(zone.strip().upper())
    return None if hours is None else round(3600 * hours)


def of_letters(zones: pd.Series, wall: np.ndarray) -> Offsets:
    """Unknown letters are never taken for UTC. How they differ shows in the step across each change of letters."""
    known = ~np.isnat(wall)
    codes, distinct = pd.factorize(zones.where(known).ffill().bfill().fillna(""))
    stated = [_stated(zone) for zone in distinct]
    if None not in stated:
        return Offsets(np.array(stated)[codes] if any(distinct) else None)
    if len(distinct) == 1:
        return Offsets()

    steps, before, after = np.diff(wall[known]) / np.timedelta64(1, "s"), codes[known][:-1], codes[known][1:]
    plain = steps[(before == after) & (steps != 0)]
    jumps, found = steps - (np.median(plain) if len(plain) else np.nan), {int(codes[0]): 0.0}
    for row in np.flatnonzero((before != after) & np.isin(np.abs(jumps), _CLOCK_CHANGES)):
        for one, other, sign in ((before[row], after[row], 1), (after[row], before[row], -1)):
            if one in found:
                found.setdefault(other, found[one] + sign * jumps[row])
    if len(found) < len(distinct):
        return Offsets(unknown=tuple(zone.strip() for zone in distinct if _stated(zone) is None))
    return Offsets(np.array([found[code] for code in range(len(distinct))], int)[codes], absolute=False)


def check_name(zone: str) -> None:
    try:
        zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise ProctiError(f"--tz {zone!r} is not a time zone. Give one such as Europe/Paris or UTC.") from error
