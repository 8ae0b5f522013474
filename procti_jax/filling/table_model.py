"""A model fitted on one table, with what it knows of that table's columns and time, and its saved form."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from procti_jax.context.memory import Memory
from procti_jax.errors import ProctiError
from procti_jax.filling.accuracy import Accuracy, overall
from procti_jax.filling.corrections import Corrections
from procti_jax.filling.panels import Clock
from procti_jax.filling.sheet_model import SheetModel
from procti_jax.filling.sheets import Arrangement
from procti_jax.inference import checkpoints
from procti_jax.inference.checkpoints import Checkpoint
from procti_jax.runtime import atomic
from procti_jax.runtime.folders import local
from procti_jax.tables.columns.domains import Domain
from procti_jax.tables.options import Precedent
from procti_jax.tables.time.steps import Step

if TYPE_CHECKING:
    from procti_jax.filling.window_belief import WindowModel
    from procti_jax.inference.trained import Model


@dataclass(frozen=True)
class TableModel:
    features: tuple[str, ...]
    domains: tuple[Domain, ...]
    accuracy: Accuracy
    clock: Clock
    precedent: Precedent
    # Format version 1 holds a WindowModel.
    model: "SheetModel | WindowModel"

    @property
    def needs_dates(self) -> bool:
        """Whether a cycle of the calendar was learned. A table of a few rows, or of years, teaches none."""
        if not isinstance(self.model, SheetModel):
            return self.clock.calendar
        calendar = set(self.clock.cycles) - {0}
        learned = (parts[0] for key, parts in self.model.memory.arrays.items() if key.endswith("/cycles"))
        return any(calendar.intersection(cycles.tolist()) for cycles in learned)

    def save(self, folder: Path, settings: dict[str, Any]) -> None:
        check_model_folder(folder)
        arrays, notes = _pack(self.model) if isinstance(self.model, SheetModel) else self.model.model.to_checkpoint()
        table = {
            "domains": self.domains,
            "accuracy": self.accuracy.columns.to_dict("list"),
            "pooled": self.accuracy.pooled,
            "kinds": self.accuracy.kinds,
            "clock": self.clock,
            "precedent": self.precedent._asdict(),
            "settings": settings,
        }
        notes |= {"features": self.features, "table": table}
        checkpoints.write(folder, Checkpoint(arrays, json.loads(json.dumps(notes))))

    @classmethod
    def load(cls, folder: Path) -> tuple["TableModel", dict[str, Any]]:
        """The model, and the settings that were saved with it."""
        checkpoint = checkpoints.read(folder) if (local(folder) / checkpoints.MANIFEST).exists() else None
        if checkpoint is None or "table" not in checkpoint.notes:
            raise ProctiError(f"{folder} holds no table model. Make one with `procti fit` or `Imputer.save`.")
        features, table = tuple(checkpoint.notes["features"]), checkpoint.notes["table"]
        domains = tuple(Domain(*domain) for domain in table["domains"])
        columns = pd.DataFrame(table["accuracy"], index=pd.Index(features, name="column"))
        stored = table.get("precedent", {"measured": features})
        precedent = Precedent(**{key: tuple(part) if isinstance(part, list) else part for key, part in stored.items()})  # type: ignore[arg-type]
        if "mixer" in checkpoint.arrays:
            step, origin, calendar = table["clock"]
            accuracy, clock = (
                Accuracy(columns, table["pooled"], table["kinds"]),
                Clock(step and Step(*step), origin, calendar),
            )
            return cls(features, domains, accuracy, clock, precedent, _unpack(checkpoint)), table["settings"]

        from procti_jax.filling.window_belief import WindowModel

        model = WindowModel(_windowed(checkpoint), (columns["method"] == "linear").to_numpy())
        accuracy = Accuracy(columns, overall(columns, model.model.scaler.deviation), {})
        clock = Clock(None, 0, bool(model.model.scaler.cycles.any()))
        return cls(features, domains, accuracy, clock, precedent, model), table["settings"]


def _windowed(checkpoint: Checkpoint) -> "Model":
    # Imported here, since it brings the training libraries with it.
    from procti_jax.inference.trained import Model

    # The saved names are the table's, and an angle is two of the model's features.
    features = [str(place) for place in range(len(checkpoint.arrays["scaler"]["mean"]))]
    return Model.from_checkpoint(checkpoint._replace(notes=checkpoint.notes | {"features": features}))


def _pack(model: SheetModel) -> Checkpoint:
    arrays, notes = model.windows.to_checkpoint() if model.windows else ({}, {})
    memory = {key: {str(place): part for place, part in enumerate(parts)} for key, parts in model.memory.arrays.items()}
    arrays |= {"mixer": model.weights, "memory": memory, "corrections": model.corrections._asdict()}
    return Checkpoint(arrays, notes | {"arrangement": model.arrangement})


def _unpack(checkpoint: Checkpoint) -> SheetModel:
    arrays, (stations, side_by_side) = checkpoint.arrays, checkpoint.notes["arrangement"]
    memory = {key: tuple(parts[str(place)] for place in range(len(parts))) for key, parts in arrays["memory"].items()}
    arrangement, corrections = Arrangement(tuple(stations), side_by_side), Corrections(**arrays["corrections"])
    windows = _windowed(checkpoint) if "variables" in arrays else None
    return SheetModel(arrays["mixer"], arrangement, Memory(memory), corrections, windows)


def check_model_folder(folder: Path) -> None:
    """Saving replaces the whole folder, so it must hold nothing but an earlier model."""
    atomic.check_writable(folder, folder=True)
    names = {path.name for path in folder.glob("*")}
    if names and names != {checkpoints.MANIFEST, "arrays"}:
        raise ProctiError(f"{folder} holds other files, which saving a model there would remove. Choose a new folder.")
