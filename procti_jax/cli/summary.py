"""What the commands say about a fill: what was left alone, and how accurate the rest is."""

from typing import TYPE_CHECKING

import numpy as np

from procti_jax.filler.data.outages import KIND_LABELS
from procti_jax.filler.filling.accuracy import is_too_small
from procti_jax.filler.filling.screening.rules import REASONS
from procti_jax.filler.filling.verdict import accuracy_sentences
from procti_jax.filler.tables import edits
from procti_jax.filler.tables.schedule import is_occasional
from procti_jax.filler.tables.table import Table
from procti_jax.runtime.notices import counted, listed

if TYPE_CHECKING:
    from procti_jax.filler.filling.result import Filling
    from procti_jax.filler.filling.table_model import TableModel


def left_alone(table: Table) -> list[str]:
    """A line for each reason why cells are off their column's schedule; none if all are on it."""
    schedule = table.schedule
    if schedule.expected.all():
        return []
    empty = edits.gaps(table, edits.output_rows(table, insert=False))
    of_cells = schedule.reason_of_cell[table.grid.slot] * empty
    absent, _ = edits.absent_rows(table, np.ones_like(schedule.expected))
    unwanted = np.setdiff1d(absent, edits.absent_rows(table, schedule.expected)[0])
    of_rows = schedule.reason_of_cell[unwanted].max(axis=1)
    lines = []
    for number, reason in enumerate(schedule.reasons, start=1):
        columns = [name for name, found in zip(table.columns, (of_cells == number).any(axis=0), strict=True) if found]
        cells, rows = int((of_cells == number).sum()), int((of_rows == number).sum())
        parts = [f"{counted(cells, 'empty cell')} of {listed(columns)}"] * bool(cells)
        parts += [f"{counted(rows, 'time')} with no row"] * bool(rows)
        lines += [f"Left alone: {' and '.join(parts)}, because {reason}."] * bool(parts)
    return lines + ["To fill those too, add --fill all"] * bool(lines)


def occasional_columns(table: Table) -> list[str]:
    """A line on the columns whose empty cells may be no gaps. The data cannot tell a blood test from a dose."""
    readings, expected = ~np.isnan(table.values), table.schedule.expected
    names = [name for name, at in table.places.items() if is_occasional(readings[expected[:, at], at])]
    if not names:
        return []
    return [
        f"Readings are few and scattered in {listed(names)}, and the cells between count as gaps. If an empty cell "
        "means that nothing happened, as with a dose or a gust, name that column with --exclude."
    ]


def suspects_and_relations(filling: "Filling", outliers: str) -> list[str]:
    """A line on the suspect readings and one on the relations, where there are any."""
    lines = []
    if filling.suspects.any():
        counts = np.bincount(filling.suspects.ravel(), minlength=len(REASONS))
        by_reason = ", ".join(
            f"{reason}: {count:,}" for reason, count in zip(REASONS[1:], counts[1:], strict=True) if count
        )
        columns = listed(np.array(filling.fitted.features)[filling.suspects.any(axis=0)].tolist())
        fate = "They were replaced" if outliers == "replace" else "They stay in the output, but no fill relies on them"
        lines.append(
            f"Suspect readings in {columns} ({by_reason}). {fate}. To list them, add --outliers-file FILE. If they "
            "are real, add --outliers trust."
        )
    if formulas := filling.fitted.relations.described(filling.fitted.features):
        lines.append(f"These rules hold in every known row, so the fills obey them too: {listed(formulas)}.")
    return lines


def by_kind(kinds: dict[str, dict[str, float]]) -> str:
    """A line for each kind of gap that the table has."""
    lines = [
        f"  {KIND_LABELS[kind]:<26}{row['gap_share']:>20.0%}{row['ratio']:>23.2f}{row['coverage']:>18.0%}"
        for kind, row in kinds.items()
        if row["gap_share"] and row["linear"]
    ]
    heading = f"  {'':<26}{'share of empty cells':>20}{'error / straight line':>23}{'within interval':>18}"
    return "\n".join(["", heading, *lines]) * bool(lines)


def held_out_accuracy(fitted: "TableModel", *, is_saved: bool = False) -> str:
    """What validation found when the model was fitted, overall and by kind of gap."""
    accuracy = fitted.accuracy
    if not accuracy.pooled:
        return "The run has not been scored, so its accuracy is not known. The launcher scores it with --mode=eval."
    sentences = accuracy_sentences(accuracy.pooled, of_another_table=is_saved)
    return "\n".join(sentences) + by_kind(accuracy.kinds) * (not is_too_small(accuracy.pooled))
