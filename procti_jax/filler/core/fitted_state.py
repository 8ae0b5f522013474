"""What has been learned from a table, kept by name so that one piece of code serves for fitting and for filling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# A tuple of arrays, some of which may have no axes.
Arrays = tuple[Any, ...]
# The names under which readings are kept: the last rows, a sample of the others, and each counter's last reading.
TAIL, BANK, LAST_READINGS = "tail", "bank", "ends"


class FittedState(NamedTuple):
    """Fitted arrays by name. The names are stored in saved models, so a name that is in use must never change."""

    arrays: dict[str, Arrays]
    # The prefix of every name that is read or written through this view.
    scope: str = ""

    @classmethod
    def empty(cls) -> "FittedState":
        return cls({})

    @classmethod
    def of_tree(cls, tree: dict[str, dict[str, Any]]) -> "FittedState":
        return cls({name: tuple(parts[str(n)] for n in range(len(parts))) for name, parts in tree.items()})

    def as_tree(self) -> dict[str, dict[str, Any]]:
        """As it is saved."""
        return {name: {str(place): part for place, part in enumerate(parts)} for name, parts in self.arrays.items()}

    def scoped(self, name: object) -> "FittedState":
        """A view of the same arrays, in which all names lie under `name`."""
        return FittedState(self.arrays, f"{self.scope}{name}/")

    def copy(self) -> "FittedState":
        """A state that can be added to without changing this one."""
        return FittedState(dict(self.arrays), self.scope)

    def without_rows(self) -> "FittedState":
        """A state with all that was learned, and no readings."""
        kept = (name for name in self.arrays if name.rpartition("/")[2] not in (TAIL, BANK, LAST_READINGS))
        return FittedState({name: self.arrays[name] for name in kept}, self.scope)

    def has(self, name: str) -> bool:
        return self.scope + name in self.arrays

    def get(self, name: str) -> Arrays:
        return self.arrays[self.scope + name]

    def get_or_fit(self, name: str, fit: Callable[[], Arrays]) -> Arrays:
        """The arrays under this name. If there are none yet, `fit` is called and its result is kept."""
        if not self.has(name):
            # Laid out as they will be once saved and loaded, so that the sums over them round alike.
            self.arrays[self.scope + name] = tuple(np.array(part, order="C") for part in fit())
        return self.get(name)
