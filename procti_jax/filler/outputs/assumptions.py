"""All that a fill has assumed of a table, with the evidence for it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from procti_jax import __version__
from procti_jax.filler.core.point_masses import floor_and_ceiling
from procti_jax.filler.pipeline.result import EMPTY, FILLED, REPLACED, Filling
from procti_jax.filler.tables.reading import reading_facts

Fact = dict[str, Any]


def _at(filling: Filling, name: str, slot: int) -> Fact:
    table, grid = filling.table, filling.table.grid
    time = None if table.dates is None else str(table.dates[slot].astype("datetime64[s]"))
    row = int(np.argmax(np.where(filling.rows.slot <= slot, filling.rows.slot, -1)))
    return {"series": table.series_names()[grid.series[slot]], "column": name, "row": row, "time": time}


def level_steps(filling: Filling) -> Iterator[Fact]:
    """The steps in a column's level that a saved model has followed. One in the history is placed at the first row."""
    if not filling.steps:
        return
    panel, names = filling.fitted.panel(filling.table), filling.fitted.features + filling.fitted.helpers
    for step in (step for step in filling.steps if step.series in panel.names):
        series = panel.names.index(step.series)
        since = step.start - panel.starts[series]
        slot = panel.first_rows[series] + np.clip(since, 0, panel.lengths[series] - 1)
        yield _at(filling, names[step.feature], slot) | {"size": float(f"{step.size:.3g}"), "earlier": bool(since <= 0)}


def counter_breaks(filling: Filling) -> dict[str, list[Fact]]:
    """The first reading after each swap of a meter, and after each reset or roll-over."""
    found: dict[str, list[Fact]] = {"swaps": [], "resets": []}
    for (name, domain), values in zip(filling.domains.items(), filling.trusted.values.T, strict=True):
        if domain.kind == "counter":
            swaps, rows = filling.counter(values).swaps, np.flatnonzero(~np.isnan(values))
            falls = (values[rows[1:]] < values[rows[:-1]] / 2) & (np.diff(filling.table.grid.series[rows]) == 0)
            found["swaps"] += [_at(filling, name, slot) for slot in np.flatnonzero(swaps).tolist()]
            found["resets"] += [_at(filling, name, slot) for slot in rows[1:][falls] if not swaps[slot]]
    return found


def _bounds(filling: Filling, name: str, values: np.ndarray) -> Iterator[tuple[str, Fact]]:
    domain, given = filling.domains[name], filling.limits.bounds.get(name, (None, None))
    rests = floor_and_ceiling(values) if domain.kind == "continuous" else (np.inf, np.inf)
    for side, end, own, rest in zip(("low", "high"), (domain.low, domain.high), given, rests, strict=True):
        if own is not None:
            yield side, {"value": own, "evidence": "it was given"}
        elif np.isfinite(rest):
            yield side, {"value": rest, "evidence": f"{(values == rest).sum():,} readings rest there"}
        elif np.isfinite(end):
            yield side, {"value": end, "evidence": "no reading of it, or of a column that reads alike, lies beyond"}


def assumptions(filling: Filling, seed: int) -> Fact:
    """What `impute --json` prints."""
    fitted, columns = filling.fitted, {}
    for (name, domain), values in zip(filling.domains.items(), filling.trusted.values.T, strict=True):
        is_guessed_state = domain.kind == "state" and name in filling.table.guessed_states
        evidence = "it is written only when it changes" if is_guessed_state else domain.evidence
        columns[name] = {"kind": domain.kind, "evidence": evidence, "bounds": dict(_bounds(filling, name, values))}
    silent = np.argwhere(fitted.panel(filling.table).never_measured()[:, : len(columns)])
    names, stations = filling.table.series_names(), fitted.model.method.layout
    absent = [name for name in stations.stations if name not in names and stations.wide and len(stations.stations) > 1]
    is_checked = filling.has_estimates and not filling.hindsight.is_later and not filling.hindsight.is_past_only.any()
    return {
        "version": __version__,
        "seed": seed,
        "read": reading_facts(filling.table),
        "filled": filling.count(FILLED, REPLACED),
        "empty": filling.count(EMPTY),
        "suspects": int((filling.suspects > 0).sum()),
        "columns": columns,
        "relations": filling.formulas,
        **counter_breaks(filling),
        "steps": list(level_steps(filling)),
        "silent": [{"series": names[series], "column": fitted.features[feature]} for series, feature in silent]
        + [{"series": name, "column": None} for name in absent],
        "accuracy": fitted.accuracy.pooled | {"kinds": fitted.accuracy.kinds} if is_checked else None,
        "notices": filling.table.notices,
    }
