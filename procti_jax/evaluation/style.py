"""What all pictures share. Figures are made without pyplot, so no window opens and no global state changes."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from procti_jax.runtime import atomic

OBSERVED, FILLED, SIMPLE, TRUTH = "#33475b", "#d9531e", "#8a9ba8", "#1b8a5a"


def plain(text: object) -> str:
    """Users' text as a label: a dollar sign would otherwise start mathematics."""
    return str(text).replace("$", r"\$")


def tidy(axes: Axes) -> None:
    """Give the axes the look that all the plots share."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)


def save(figure: Figure, path: Path, dpi: int = 100) -> None:
    """Write a figure atomically."""
    with atomic.replacing(path) as scratch:
        figure.savefig(scratch, dpi=dpi, format=path.suffix.lstrip("."))
