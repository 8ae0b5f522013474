"""A model fitted on one table, with what it knows of that table's columns, and its saved form."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from procti_jax.config import make_config
from procti_jax.data import masks
from procti_jax.data.series import Series
from procti_jax.errors import ProctiError
from procti_jax.filling.accuracy import by_column, overall
from procti_jax.filling.holdout import hold_out
from procti_jax.inference import checkpoints
from procti_jax.inference.calibration import GAP_CLASSES, Calibration
from procti_jax.inference.held_out import HeldOut, hide_and_predict
from procti_jax.inference.trained import Model
from procti_jax.recipes.registry import make_recipe
from procti_jax.runtime import atomic
from procti_jax.tables.columns.domains import Domain
from procti_jax.training import loop
from procti_jax.training.member import Member

_FEWEST_ROWS = 8
# Below this a second stage has nothing to add but compile time.
_TWO_STAGE_ROWS = 2000


@dataclass(frozen=True)
class TableModel:
    model: Model
    domains: tuple[Domain, ...]
    # Per column, on rows that neither training nor calibration saw. `method` says which fill it gets.
    accuracy: pd.DataFrame

    @property
    def linear_columns(self) -> np.ndarray:
        return (self.accuracy["method"] == "linear").to_numpy()

    def overall(self) -> dict[str, float]:
        return overall(self.accuracy, self.model.scaler.deviation)

    def save(self, folder: Path, settings: dict[str, Any]) -> None:
        check_model_folder(folder)
        arrays, notes = self.model.to_checkpoint()
        table = {"domains": self.domains, "accuracy": self.accuracy.to_dict("list"), "settings": settings}
        checkpoints.write(folder, checkpoints.Checkpoint(arrays, notes | {"table": json.loads(json.dumps(table))}))

    @classmethod
    def load(cls, folder: Path) -> tuple["TableModel", dict[str, Any]]:
        """The model, and the settings that were saved with it."""
        checkpoint = checkpoints.read(folder) if (folder / checkpoints.MANIFEST).exists() else None
        if checkpoint is None or "table" not in checkpoint.notes:
            raise ProctiError(f"{folder} holds no table model. Make one with `procti fit` or `Imputer.save`.")
        model, table = Model.from_checkpoint(checkpoint), checkpoint.notes["table"]
        accuracy = pd.DataFrame(table["accuracy"], index=pd.Index(model.features, name="column"))
        return cls(model, tuple(Domain(*domain) for domain in table["domains"]), accuracy), table["settings"]


def check_model_folder(folder: Path) -> None:
    """Saving replaces the whole folder, so it must hold nothing but an earlier model."""
    atomic.check_writable(folder, folder=True)
    names = {path.name for path in folder.glob("*")}
    if names and names != {checkpoints.MANIFEST, "arrays"}:
        raise ProctiError(f"{folder} holds other files, which saving a model there would remove. Choose a new folder.")


def fit(series: Series, names: tuple[str, ...], seed: int, steps: int) -> TableModel:
    """Every column of `series` must have some value."""
    if len(series.values) < _FEWEST_ROWS or series.lengths.max() < 2:
        raise ProctiError(
            f"There is too little to learn from: {len(series.values)} rows in {len(series.lengths)} series. "
            f"Give at least {_FEWEST_ROWS} rows, or fill with a model saved from a longer table."
        )
    config = make_config("fast")
    config.seeds, config.train.steps, config.data.name = (seed,), steps, "table"
    config.data.window = _window(series, config.data.window)
    config.model.stages = 1 if len(series.values) < _TWO_STAGE_ROWS else 2
    # Calibration comes below, once it is known which fill each column gets.
    config.eval.calibrate = False
    recipe, held = make_recipe(config, len(names)), hold_out(series, config.data.window, seed)
    member = Member(config, recipe, seed, held.train, held.validation, names)
    loop.train(recipe, [member], config.train.checkpoint_every)

    model = member.model
    validation = hide_and_predict(recipe, model.variables, member.validation, seed)
    check = hide_and_predict(recipe, model.variables, model.scaler.scale(held.check), seed, masks.sensor)
    accuracy = _accuracy(check, validation.calibration(len(names)), names, model.scaler.deviation)
    linear = ~(accuracy["procti"] < accuracy["linear"]).to_numpy()
    # Where a series has no value of the column at all, there is no linear fill to fall back on.
    served = np.where(
        linear[validation.feature] & (validation.gap < GAP_CLASSES - 1), validation.linear, validation.centre
    )
    calibration = validation._replace(centre=served).calibration(len(names))
    domains = tuple(Domain.of(column[~np.isnan(column)]) for column in series.values.T)
    accuracy["method"] = np.where(linear, "linear", "procti")
    return TableModel(replace(model, calibration=calibration), domains, accuracy)


def _window(series: Series, longest: int) -> int:
    """Halved for short series and small tables, where a long window would be padding or all the data."""
    typical = np.average(series.lengths, weights=series.lengths)
    return next(
        (size for size in (longest, longest // 2) if 0.7 * size <= typical and 8 * size <= len(series.values)),
        longest // 4,
    )


def _accuracy(check: HeldOut, calibration: Calibration, names: tuple[str, ...], deviation: np.ndarray) -> pd.DataFrame:
    lower, upper = calibration.interval(check.prediction, check.gap, 0.9, check.feature)
    fills = {"procti": check.centre, "linear": check.linear, "last": check.last, "mean": 0.0}
    errors = {method: (fill - check.truth) * deviation[check.feature] for method, fill in fills.items()}
    return by_column(names, check.feature, errors, (lower <= check.truth) & (check.truth <= upper))
