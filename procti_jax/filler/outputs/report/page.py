"""The report: one HTML file to inspect fills in, with nothing to fetch."""

import base64
import hashlib
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from procti_jax import __version__
from procti_jax.filler.core.outages import KIND_LABELS
from procti_jax.filler.core.predictions import Contribution
from procti_jax.filler.outputs.report.packing import pack, pack_column
from procti_jax.filler.outputs.verdict import (
    accuracy_sentences,
    checked_sentences,
    relation_sentences,
    unchecked_sentences,
)
from procti_jax.filler.pipeline.result import EMPTY, FILLED, REPLACED, Filling
from procti_jax.filler.prepare.screening.rules import MEANINGS, REASONS
from procti_jax.runtime import atomic

# Past this, only the columns with most fills are plotted.
_MOST_CELLS = 10_000_000


def _asset(name: str) -> str:
    return resources.files("procti_jax.filler.outputs.report").joinpath(name).read_text(encoding="utf-8")


def _drew_on(filling: Filling) -> list[dict[str, list[str]]]:
    """For each column, by the name of its station; by "" where all series share one account."""
    names = filling.fitted.features + filling.fitted.helpers
    is_linear = filling.fitted.model.calibration.wholly_linear

    def label(source: Contribution) -> str:
        what = "its own daily, weekly or yearly pattern" if source.variable is None else names[source.variable]
        where = f" at {source.station}" if source.station else ""
        return f"{what}{where}, {source.share:.0%}"

    found: list[dict[str, list[str]]] = [{} for _ in filling.fitted.features]
    for (feature, station), sources in filling.distribution.sources().items():
        if feature < len(found) and not is_linear[feature]:
            found[feature][station] = list(map(label, sources))
    return found


def _times(filling: Filling, shown: np.ndarray) -> dict[str, str] | None:
    """In milliseconds: a time that never runs back, and how far the table's own clock is ahead of it.

    Or, for a time with no dates, its name and its counts in millionths.
    """
    grid = filling.table.grid
    if grid.times is None or grid.wall is None:
        return None
    if not filling.table.has_calendar:
        name = filling.table.source.names[filling.table.timelines[0].positions[0]]
        return {"counts": pack(grid.wall[shown].astype(np.int64)), "name": name}
    steady, wall = (times[shown].astype("datetime64[ms]").astype(np.int64) for times in (grid.times, grid.wall))
    steady = steady + (wall - steady).min()
    offsets = filling.table.timelines[0].offsets.seconds
    zone = "UTC" if offsets is not None and not np.any(offsets) else "the file's own clock"
    return {"steady": pack(steady), "ahead": pack(wall - steady), "zone": zone}


def _plotted(filling: Filling, level: float, drew_on: list[dict[str, list[str]]]) -> dict[str, Any]:
    table, names, distribution = filling.table, filling.fitted.features, filling.distribution
    # Between rows at uneven times, the grid has slots that are nothing to the user.
    shown = ~table.grid.between_rows
    known = ~np.isnan(table.series(names).values[shown])
    centre, lower, upper = (cells[shown] for cells in (distribution.centre, *distribution.interval(level)))
    # Only what was written is drawn.
    known &= ~filling.written[shown] & ~np.isnan(table.readings[shown][:, filling.places])
    centre = np.where(known | filling.written[shown], centre, np.nan)
    fills = (~known & ~np.isnan(centre)).sum(axis=0)
    suspects = filling.suspects[shown]
    read = filling.as_read.series(names).values[shown]
    is_replaced, columns = (suspects > 0) & filling.written[shown] & ~np.isnan(read), []
    for place in np.sort(np.argsort(-fills, kind="stable")[: max(1, _MOST_CELLS // len(known))]):
        domain, values = filling.domains[names[place]], np.array([one[:, place] for one in (centre, lower, upper)])
        facts = {"name": names[place], "place": int(place), "fills": int(fills[place]), "turn": domain.turn}
        facts["start"] = min(domain.start, 0)
        facts["suspects"] = {int(row): REASONS[suspects[row, place]] for row in np.flatnonzero(suspects[:, place])}
        facts["replaced"] = {int(row): read[row, place] for row in np.flatnonzero(is_replaced[:, place])}
        facts["drewOn"] = list(drew_on[place].items())
        columns.append(facts | pack_column(values, known[:, place], domain.decimals))
    lengths = np.add.reduceat(shown.astype(int), table.grid.first_slots)
    series = {"names": table.series_names(), "lengths": lengths.tolist()}
    return {"level": level, "series": series, "times": _times(filling, shown), "columns": columns}


def _rows(filling: Filling, checked: pd.DataFrame, drew_on: list[dict[str, list[str]]]) -> list[dict[str, Any]]:
    """The table of columns."""
    filled = np.isin(filling.status, (FILLED, REPLACED)).sum(axis=0)
    gaps, rows = filled + (filling.status == EMPTY).sum(axis=0), []
    for (name, accuracy), own in zip(checked.to_dict("index").items(), drew_on, strict=True):
        place = filling.table.places[str(name)]
        leading = [f"{station}: " * bool(station) + labels[0] for station, labels in sorted(own.items()) if labels]
        facts = {"name": name, "kind": filling.domains[str(name)].kind, "filled": filled[place], "gaps": gaps[place]}
        rows.append({**accuracy, **facts, "drew_on": leading * bool(filled[place])})  # type: ignore[dict-item]
    return rows


def write_report(filling: Filling, level: float, title: str, notices: Sequence[str], path: Path) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["figure"] = lambda value, form: "–" if np.isnan(value) else format(value, form)
    script = f"/*\n{_asset('uplot/LICENSE')}*/\n{_asset('uplot/uPlot.iife.min.js')}\n{_asset('page.js')}"
    accuracy, drew_on, table = filling.fitted.accuracy, _drew_on(filling), filling.table
    unchecked = unchecked_sentences(filling)
    page = environment.from_string(_asset("page.html.jinja")).render(
        title=title,
        version=__version__,
        notices=notices,
        rows=len(filling.gaps),
        inserted=int(filling.rows.inserted.sum()),
        filled=filling.count(FILLED, REPLACED),
        left=filling.count(EMPTY),
        left_out=table.untouched | {name: "not learned" for name in table.columns if name not in filling.domains},
        is_checked=not unchecked,
        is_past_only=filling.hindsight.is_past_only.all(),
        verdict=filling.has_estimates * (unchecked or accuracy_sentences(accuracy.pooled) + checked_sentences(filling)),
        suspects=int((filling.suspects > 0).sum()),
        replaced=filling.count(REPLACED),
        meanings={REASONS[reason]: MEANINGS[reason] for reason in np.unique(filling.suspects) if reason},
        relations=relation_sentences(filling),
        kinds={KIND_LABELS[kind]: row for kind, row in accuracy.kinds.items() if row["gap_share"]},
        columns=_rows(filling, accuracy.columns, drew_on),
        plotted=_plotted(filling, level, drew_on),
        style=_asset("uplot/uPlot.min.css") + _asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    atomic.write_text(path, page)
