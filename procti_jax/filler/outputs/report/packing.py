"""Long arrays of numbers, made small enough for a page. `page.js` unpacks them."""

import base64
import zlib
from typing import Any

import numpy as np
from jaxtyping import Float, Int

# A column keeps its own decimals unless the range of its bulk then has more steps than this.
_MOST_STEPS, _BULK = 2**20, (0.1, 0.9)


def pack(numbers: Int[np.ndarray, " entry"]) -> str:
    """Differences with the sign in the lowest bit, laid out byte by byte so that the high bytes are long runs of 0."""
    changes = np.diff(numbers.astype(np.int64), prepend=0)
    unsigned = np.where(changes < 0, -2 * changes - 1, 2 * changes).astype("<u8")
    width = max(1, (int(unsigned.max(initial=0)).bit_length() + 7) // 8)
    planes = unsigned.view(np.uint8).reshape(-1, 8).T[:width]
    return base64.b64encode(zlib.compress(bytes([width]) + planes.tobytes(), 6)).decode()


def pack_column(values: Float[np.ndarray, "3 row"], known: np.ndarray, decimals: int) -> dict[str, Any]:
    """`values` are the filled column and its intervals' ends. A state is 0 if empty, 1 if read, 2 if filled."""
    present = ~np.isnan(values[0])
    filled, cells = present & ~known, values[0, present]
    span = max(np.ptp(np.quantile(cells, _BULK)), np.abs(cells).max() / 2**29) if len(cells) else 0
    decimals = min(decimals, int(np.log10(_MOST_STEPS / span) // 1)) if span else min(decimals, 6)
    centre, lower, upper = np.round(np.nan_to_num(values) * 10.0**decimals).clip(-(2**50), 2**50)
    parts = {"state": present.astype(int) + filled, "value": centre[present]}
    parts |= {"below": (centre - lower)[filled], "above": (upper - centre)[filled]}
    return {"decimals": decimals} | {name: pack(numbers) for name, numbers in parts.items()}
