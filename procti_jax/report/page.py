"""The report: one HTML file, with no script and nothing to fetch."""

import base64
import io
import warnings
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.figure import Figure

from procti_jax import __version__
from procti_jax.filling.job import Filling
from procti_jax.report.fills import FillPlots
from procti_jax.runtime import atomic


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still legible in the page's own text.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=100)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def write_report(filling: Filling, level: float, title: str, notices: Sequence[str], path: Path) -> None:
    plots, accuracy = FillPlots(filling, level), filling.fitted.accuracy.columns
    filled = dict(zip(filling.table.columns, (~np.isnan(filling.values)).sum(axis=0).tolist(), strict=True))
    gaps = dict(zip(filling.table.columns, filling.gaps.sum(axis=0).tolist(), strict=True))
    template = resources.files("procti_jax.report").joinpath("page.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["figure"] = lambda value, form: "–" if np.isnan(value) else format(value, form)
    page = environment.from_string(template).render(
        title=title,
        version=__version__,
        notices=notices,
        rows=len(filling.gaps),
        inserted=int(filling.rows.inserted.sum()),
        filled=filled,
        gaps=gaps,
        accuracy=accuracy.to_dict("index"),
        overall=filling.fitted.accuracy.pooled,
        gap_map=_embedded(plots.gap_map()),
        regimes=_embedded(plots.regimes()),
        columns={name: _embedded(plots.column(name)) for name in plots.names},
    )
    atomic.write_text(path, page)
