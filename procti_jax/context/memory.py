"""What has been learned from a table, so that one piece of code serves for fitting and for filling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Of arrays, some of which may have no axes.
Arrays = tuple[Any, ...]


class Memory(NamedTuple):
    arrays: dict[str, Arrays]
    scope: str = ""

    def within(self, name: object) -> "Memory":
        return Memory(self.arrays, f"{self.scope}{name}/")

    def recall(self, name: str, learn: Callable[[], Arrays]) -> Arrays:
        """What `learn` gave when it was first asked."""
        key = self.scope + name
        if key not in self.arrays:
            # Laid out as they will be once saved and loaded, so that the sums over them round alike.
            self.arrays[key] = tuple(np.array(part, order="C") for part in learn())
        return self.arrays[key]
