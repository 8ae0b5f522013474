"""The suspect readings of a table: finding them, and listing them for the user."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from procti_jax.filler.data.fitted_state import FittedState
from procti_jax.filler.data.panel import Cells, Panel
from procti_jax.filler.filling import special_days
from procti_jax.filler.filling.distribution import PredictiveDistribution
from procti_jax.filler.filling.screening import rules
from procti_jax.filler.filling.screening.panels import Reasons, Screen
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.edits import OutputRows
from procti_jax.filler.tables.intervals import row_labels
from procti_jax.filler.tables.source import Edits
from procti_jax.filler.tables.table import Table

# A reading within the model's interval of this level is no fault, whatever the rules say.
_PLAUSIBLE = 0.99
_OWN_NAMES = ("row", "column", "value", "expected", "reason")


def screened(
    panel: Panel, domains: Sequence[Domain], screen: Screen, stations: tuple[str, ...], state: FittedState | None
) -> tuple[Reasons, Screen]:
    """The suspect cells, and the panel's norms. `state` is the fitted model's, if there is one already."""
    reasons, own = screen.apply(panel, domains)
    if reasons.any():
        effects = special_days.effects_of(panel, stations, state or FittedState.empty(), fitting=state is None)
        # A shop that is shut at Christmas has no fault.
        if effects is not None:
            reasons[(effects.shift != 0) & (reasons != rules.STUCK)] = 0
    return reasons, own


def confirmed(reasons: Reasons, values: Cells, distribution: PredictiveDistribution) -> Reasons:
    """Without the leaps that the model, which has not seen them, finds plausible from the rest of the table."""
    if not reasons.any():
        return reasons
    lower, upper = distribution.interval(_PLAUSIBLE)
    return np.where((lower <= values) & (values <= upper) & (reasons != rules.STUCK), 0, reasons)


def as_gaps(table: Table, names: Sequence[str], reasons: Reasons) -> Table:
    """The table with its suspect readings as cells to fill."""
    columns = dict(table.columns)
    for name, suspect in zip(names, reasons[table.grid.slot].T > 0, strict=True):
        column = columns[name]
        suspect = suspect & ~np.isnan(column.values)
        columns[name] = column._replace(
            values=np.where(suspect, np.nan, column.values), missing=column.missing | suspect
        )
    emptied = replace(table, columns=columns)
    # They were readings, so they are on the schedule, and it must not be learned anew without them.
    emptied.__dict__["schedule"] = table.schedule
    return emptied


def outlier_lines(
    table: Table, names: Sequence[str], rows: OutputRows, edits: Edits, reasons: Reasons, expected: Cells
) -> pd.DataFrame:
    """One line for each suspect reading. `table` still has them, and `expected` is on its grid."""
    values = np.stack([table.columns[name].values[rows.origin] for name in names], axis=1)
    at, feature = np.nonzero((reasons[rows.slot] > 0) & ~np.isnan(values) & ~rows.inserted[:, None])
    lines = row_labels(table, edits, at, np.array(names, object)[feature], _OWN_NAMES)
    cells = rows.slot[at], feature
    found = {
        "value": values[at, feature],
        "expected": expected[cells],
        "reason": np.take(rules.REASONS, reasons[cells]),
    }
    return pd.DataFrame(lines | found)
