"""The suspect readings of a table."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.prepare import special_days
from procti_jax.filler.prepare.screening import rules
from procti_jax.filler.prepare.screening.panels import Reasons, Screen
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.table import Table

# A reading within the model's interval of this level is no fault, whatever the rules say.
_PLAUSIBLE = 0.99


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


def confirmed(reasons: Reasons, values: Cells, interval: Callable[[float], tuple[Cells, Cells]]) -> Reasons:
    """Without the leaps that the model, which has not seen them, finds plausible from the rest of the table."""
    if not reasons.any():
        return reasons
    lower, upper = interval(_PLAUSIBLE)
    return np.where((lower <= values) & (values <= upper) & (reasons != rules.STUCK), 0, reasons)


def as_gaps(table: Table, names: Sequence[str], reasons: Reasons) -> Table:
    """The table with its suspect readings as cells to fill."""
    columns = dict(table.columns)
    for name, suspect in zip(names, reasons[table.grid.slot].T > 0, strict=True):
        suspect = suspect & ~np.isnan((own := columns[name]).values)
        columns[name] = own._replace(values=np.where(suspect, np.nan, own.values), missing=own.missing | suspect)
    # They were readings, so they are on the schedule, and it must not be learned anew without them.
    return replace(table, columns=columns, given_schedule=table.schedule)
