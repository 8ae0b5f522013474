"""A model fitted on one table, with what it knows of that table's columns and time, and its saved form."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from procti_jax.errors import ProctiError
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.distribution.relations import Relations
from procti_jax.filler.pipeline.panel_model import PanelModel
from procti_jax.filler.prepare.panels import Clock, panel_of
from procti_jax.filler.prepare.screening.panels import Screen
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.fitted_schedule import FittedSchedule
from procti_jax.filler.tables.options import FittedSchema
from procti_jax.filler.tables.table import Table
from procti_jax.filler.validate.accuracy import Accuracy
from procti_jax.inference import checkpoints, migration
from procti_jax.inference.checkpoints import Checkpoint
from procti_jax.runtime import atomic
from procti_jax.runtime.folders import is_clutter

# The fields that JSON gives back as it got them.
_AS_THEY_ARE = ("knows_domains", "holidays", "ends", "digest", "rows")


@dataclass(frozen=True)
class TableModel:
    """What `procti fit` and `Imputer.fit` make."""

    features: tuple[str, ...]
    domains: tuple[Domain, ...]
    accuracy: Accuracy
    clock: Clock
    schema: FittedSchema
    model: PanelModel
    screen: Screen
    # False for a launcher's run, which does not record its columns' signs and precision.
    knows_domains: bool = True
    # The helpers' names and domains. The model reads them after the features.
    helpers: tuple[str, ...] = ()
    helper_domains: tuple[Domain, ...] = ()
    holidays: str = ""
    # None if the model has not looked for any.
    relations: Relations | None = None
    schedule: FittedSchedule = FittedSchedule()
    # The step just after each fitted series' last row, the digest of the fitted values, and the table's length.
    ends: dict[str, int] = field(default_factory=dict)
    digest: str = ""
    rows: int = 0

    @property
    def needs_dates(self) -> bool:
        """Whether a cycle of the calendar was learned. A table of a few rows, or of years, teaches none."""
        return self.model.method.needs_dates(self.model.state, self.clock.cycles)

    def panel(self, table: Table, *, past_only: bool = False) -> Panel:
        """The table as the model reads it."""
        return panel_of(table, self.features, self.clock, self.helpers, self.holidays, past_only)

    def named_after(self, table: Table) -> "TableModel":
        """A model of an array has no names, so it takes those of a table that has as many columns to fill."""
        numbered = tuple(map(str, range(len(self.features))))
        if self.features != numbered or set(numbered) <= set(table.columns):
            return self
        if len(table.columns) != len(numbered):
            raise ProctiError(
                f"The model was fitted on an array of {len(numbered)} features, and this table has "
                f"{len(table.columns)} columns to fill. Choose {len(numbered)} with --columns."
            )
        columns = self.accuracy.columns.set_axis(pd.Index(table.columns, name="column"))
        return replace(self, features=tuple(table.columns), accuracy=self.accuracy._replace(columns=columns))

    def save(self, folder: Path, settings: dict[str, Any]) -> None:
        """Write the model, with `settings` for whoever loads it. An earlier model in the folder is replaced."""
        check_model_folder(folder)
        arrays, notes = self.model.save()
        table = {name: getattr(self, name) for name in (*_AS_THEY_ARE, "domains", "clock", "relations", "schedule")}
        table |= self.accuracy._asdict() | {"schema": self.schema._asdict(), "settings": settings}
        table["accuracy"], table["screened"] = table.pop("columns").to_dict("list"), self.screen.stations
        table["helpers"] = list(zip(self.helpers, self.helper_domains, strict=True))
        if self.screen.stations:
            arrays["screen"] = {"norms": self.screen.norms}
        notes |= {"features": self.features, "table": table}
        checkpoints.write(folder, Checkpoint(arrays, json.loads(json.dumps(notes))))

    @classmethod
    def from_checkpoint(cls, checkpoint: Checkpoint) -> tuple["TableModel", dict[str, Any]]:
        """The model, and the settings that were saved with it."""
        features = tuple(checkpoint.notes["features"])
        table = checkpoint.notes["table"]
        domains = tuple(Domain(*domain) for domain in table["domains"])
        columns = pd.DataFrame(table["accuracy"], index=pd.Index(features, name="column"))
        schema = {key: tuple(part) if isinstance(part, list) else part for key, part in table["schema"].items()}
        helpers = {name: Domain(*domain) for name, domain in table["helpers"]}
        screen = Screen.empty(len(features) + len(helpers))
        if table["screened"]:
            screen = Screen(tuple(table["screened"]), checkpoint.arrays["screen"]["norms"])
        fitted = cls(
            *(features, domains, Accuracy(columns, table["pooled"], table["kinds"]), Clock.from_notes(table["clock"])),
            schema=FittedSchema(**schema),  # type: ignore[arg-type]
            model=PanelModel.load(checkpoint),
            helpers=tuple(helpers),
            helper_domains=tuple(helpers.values()),
            relations=table["relations"] and Relations.from_notes(table["relations"]),
            screen=screen,
            schedule=FittedSchedule(*table["schedule"]),
            **{name: table[name] for name in _AS_THEY_ARE if name in table},
        )
        return fitted, table["settings"]


def check_model_folder(folder: Path) -> None:
    """Saving replaces the whole folder, so it must hold nothing but an earlier model."""
    atomic.check_writable(folder, folder=True)
    names = {path.name for path in folder.glob("*") if not is_clutter(path.name)}
    if names and names ^ {checkpoints.MANIFEST} not in ({checkpoints.ARRAYS}, {migration.ARRAYS}):
        raise ProctiError(f"{folder} holds other files, which saving a model there would remove. Choose a new folder.")
