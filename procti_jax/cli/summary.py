"""What the commands say about a fill: what was left alone, and how accurate the rest is."""

from typing import TYPE_CHECKING, Any

import numpy as np
import simplejson

from procti_jax.filler.core.outages import KIND_LABELS
from procti_jax.filler.outputs.verdict import (
    accuracy_sentences,
    checked_sentences,
    relation_sentences,
    unchecked_sentences,
)
from procti_jax.filler.pipeline import limits
from procti_jax.filler.tables import edits
from procti_jax.filler.tables.table import NO_EVENT, Table
from procti_jax.filler.validate.accuracy import is_too_small
from procti_jax.runtime.notices import counted, listed

if TYPE_CHECKING:
    from procti_jax.filler.pipeline.result import Filling
    from procti_jax.filler.pipeline.table_model import TableModel


_REMEDIES = {
    limits.TOO_LONG: "",
    limits.AT_AN_END: "",
    limits.NOT_IN_USE: " To fill them, add --extrapolate",
    limits.UNCHECKED: " To fill it with wide intervals, add --extrapolate",
    limits.NOTHING_EARLIER: "",
    limits.SILENT: " To fill them, add --extrapolate",
    NO_EVENT: " To write 0 there, add --kind COL=events",
}


def left_alone(table: Table, filling: "Filling | None" = None) -> list[str]:
    """A line for each reason why cells are left empty; none if there is no such cell."""
    reason_of_cell, reasons = table.schedule.reason_of_cell.copy(), table.schedule.reasons
    if filling:
        reason_of_cell[:, filling.places], reasons = filling.left.reason_of_cell, filling.left.reasons
    if not reason_of_cell.any():
        return []
    rows = filling.rows if filling else edits.output_rows(table, insert=False)
    of_cells = reason_of_cell[rows.slot] * edits.gaps(filling.as_read if filling else table, rows)
    absent, _ = edits.absent_rows(table, np.ones(reason_of_cell.shape, bool))
    unwanted = np.setdiff1d(absent, edits.absent_rows(table, table.schedule.expected)[0])
    of_rows, lines, is_off_schedule = table.schedule.reason_of_cell[unwanted].max(axis=1), [], False
    for number, reason in enumerate(reasons, start=1):
        columns = [name for name, found in zip(table.columns, (of_cells == number).any(axis=0), strict=True) if found]
        cells, times = int((of_cells == number).sum()), int((of_rows == number).sum())
        parts = [f"{counted(cells, 'empty cell')} of {listed(columns)}"] * bool(cells)
        if parts := parts + [f"{counted(times, 'time')} with no row"] * bool(times):
            lines.append(f"Left alone: {' and '.join(parts)}, because {reason}.{_REMEDIES.get(reason, '')}")
            is_off_schedule |= reason not in _REMEDIES
    return lines + ["To fill every empty cell, add --fill all"] * is_off_schedule


def accuracy_of_fills(filling: "Filling") -> list[str]:
    """The accuracy that was checked, unless the model has filled no cell."""
    if not filling.has_estimates:
        return []
    if unchecked := unchecked_sentences(filling):
        return unchecked
    return [held_out_accuracy(filling.fitted), *checked_sentences(filling)]


def headline(filling: "Filling", rows: int) -> str:
    """How many cells were filled and left, in an output of so many `rows`."""
    from procti_jax.filler.pipeline.result import EMPTY, FILLED, REPLACED

    filled, empty = filling.count(FILLED, REPLACED), filling.count(EMPTY)
    return f"Filled {counted(filled, 'cell')} and left {empty:,} empty, in {counted(rows, 'row')}."


def suspects_and_relations(filling: "Filling") -> list[str]:
    """A line on the suspect readings and one on the relations, where there are any."""
    from procti_jax.filler.outputs import record
    from procti_jax.filler.pipeline.result import REPLACED

    lines, replaced = [], filling.count(REPLACED)
    if filling.suspects.any():
        found = record.suspects(filling)
        by_reason = ", ".join(f"{reason}: {count:,}" for reason, count in found["reason"].value_counts().items())
        fate = f"{replaced:,} were replaced, and the rest stay" if replaced else "They stay"
        fate = "They were replaced" if replaced == len(found) else f"{fate} in the output, but no fill relies on them"
        lines.append(
            f"Suspect readings in {listed(found['column'].unique().tolist())} ({by_reason}). {fate}. To list them, add "
            "--outliers-file FILE. If they are real, add --outliers trust."
        )
    return lines + relation_sentences(filling)


def kinds_and_changes(filling: "Filling") -> list[str]:
    """A line on the columns that were found to be of a special kind, and one for each swap and each step."""
    from procti_jax.filler.outputs.assumptions import counter_breaks, level_steps

    def place(fact: dict[str, Any]) -> str:
        when = f"{'by' if fact.get('earlier') else 'at'} {fact['time'] or 'row ' + str(fact['row'])}"
        return f"{fact['column']!r}{' at ' * bool(fact['series'])}{fact['series']}, {when}"

    given, found = filling.table.kinds, filling.domains.items()
    kinds = [f"{name!r} ({one.kind})" for name, one in found if one.kind != "continuous" and name not in given]
    lines = [f"Columns of a special kind: {', '.join(kinds[:12])}. --kind COL=continuous overrules this."] * bool(kinds)
    lines += [f"A meter seems to have been swapped: {place(one)}." for one in counter_breaks(filling)["swaps"][:5]]
    return lines + [
        f"A step of {one['size']:+g} in the level is followed: {place(one)}." for one in level_steps(filling)
    ]


def as_json(facts: dict[str, Any]) -> str:
    """NaN is written as null."""
    return simplejson.dumps(facts, indent=2, ignore_nan=True, default=lambda number: number.item())


def by_kind(kinds: dict[str, dict[str, float]]) -> str:
    """A line for each kind of gap that the table has."""
    lines = [
        f"  {KIND_LABELS[kind]:<26}{row['gap_share']:>20.0%}{row['ratio']:>23.2f}{row['coverage']:>18.0%}"
        for kind, row in kinds.items()
        if row["gap_share"] and row["linear"]
    ]
    heading = f"  {'':<26}{'share of empty cells':>20}{'error / straight line':>23}{'within interval':>18}"
    return "\n".join(["", heading, *lines]) * bool(lines)


def held_out_accuracy(fitted: "TableModel") -> str:
    """What validation found when the model was fitted, overall and by kind of gap."""
    accuracy = fitted.accuracy
    sentences = accuracy_sentences(accuracy.pooled)
    return "\n".join(sentences) + by_kind(accuracy.kinds) * (not is_too_small(accuracy.pooled))
