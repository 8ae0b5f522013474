"""Opening a launcher's run as a model for tables."""

import logging
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from procti_jax import config as configuration
from procti_jax.errors import ProctiError
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import LayoutChoice
from procti_jax.filler.pipeline.panel_model import PanelModel
from procti_jax.filler.pipeline.table_model import TableModel
from procti_jax.filler.prepare.panels import Clock
from procti_jax.filler.prepare.screening.panels import Screen
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.options import FittedSchema, ReadOptions
from procti_jax.filler.validate.accuracy import Accuracy
from procti_jax.filler.validate.calibration import TableCalibration
from procti_jax.filler.validate.means import MeanCalibration
from procti_jax.inference import checkpoints
from procti_jax.inference.checkpoints import Checkpoint
from procti_jax.methods import METHODS
from procti_jax.runtime import atomic
from procti_jax.runtime.folders import run_folder, seed_folders

_log = logging.getLogger(__name__)
# Where a table has too few values to show a column's precision, fills get this many digits below its deviation.
_DIGITS_BELOW_DEVIATION = 3


def open_model(folder: str | os.PathLike[str], network: str = "") -> tuple[TableModel, dict[str, Any]]:
    """A model and its settings, from `procti fit`, from `Imputer.save` or from the launcher.

    A run's own `network` is imported only if the caller names it too.
    """
    if not (folder := run_folder(folder)).exists():
        atomic.recover(folder)
    checkpoint = checkpoints.read(folder) if checkpoints.holds_one(folder) else _newest_of_run(folder)
    if checkpoint is None:
        raise ProctiError(
            f"{folder} holds no table model, and no run with a checkpoint. Make one with `procti fit`, "
            "`Imputer.save` or the launcher."
        )
    if network:
        from procti_jax.inference.trained import Trusted

        if (own := checkpoint.notes.get("config", {}).get("model.network")) != network:
            raise ProctiError(f"{folder} was not trained with {network}. Name {own or 'no network'}.")
        checkpoint.notes["config"]["model.network"] = Trusted(network)
    if "table" in checkpoint.notes:
        return TableModel.from_checkpoint(checkpoint)
    return _of_run(checkpoint)


def _newest_of_run(folder: Path) -> Checkpoint | None:
    """Of the workdir's lowest seed, or of the seed whose folder this is."""
    found = (checkpoints.read_newest(place / "checkpoints") for place in (folder, *seed_folders(folder)))
    return next((checkpoint for checkpoint in found if checkpoint is not None), None)


def _of_run(checkpoint: Checkpoint) -> tuple[TableModel, dict[str, Any]]:
    notes = checkpoint.notes
    config = configuration.unflatten(notes["config"])
    features = tuple(notes["features"])
    if "covariate_units" in checkpoint.arrays["scaler"] and configuration.reads_covariates(config):
        raise ProctiError(
            "The run was trained with covariates, which a table does not have. Open it with load_model and give them "
            "to nn.estimate, or train a run without them."
        )
    if not notes["progress"]["finished"]:
        _log.warning("The run has not finished training; it fills as it was at step %d.", notes["progress"]["step"])
    if not {"calibration", "corrections"} & checkpoint.arrays.keys():
        _log.warning("The run was not calibrated, so its intervals come from its own draws and may be too narrow.")

    magnitudes = np.floor(np.log10(checkpoint.arrays["scaler"]["deviation"])).astype(int).tolist()
    domains = tuple(Domain(-math.inf, math.inf, max(_DIGITS_BELOW_DEVIATION - power, 0)) for power in magnitudes)
    options = ReadOptions.of(config.data.read)
    schema = FittedSchema(measured=features, time=options.time, id=options.id, variable=options.variable, fine_step=0)
    # A run's scores are not kept by column.
    figures = pd.DataFrame(np.nan, pd.Index(features, name="column"), ["procti", "linear", "last", "mean", "coverage"])
    accuracy = Accuracy(figures.assign(cells=0, method="procti"), {}, {})
    (clock, filler), screen = _clock_and_model(checkpoint, config), Screen.empty(len(features))
    model = TableModel(features, domains, accuracy, clock, schema, filler, screen, knows_domains=False)
    named = features != tuple(map(str, range(len(features))))
    return model, {"arguments": _arguments(config, options), "names": [*features], "marked": features, "named": named}


def _clock_and_model(checkpoint: Checkpoint, config: ConfigDict) -> tuple[Clock, PanelModel]:
    """A network that the launcher trained counts no time, and has at most its own calibration."""
    if not METHODS[config.recipe].recipe:
        return Clock.from_notes(checkpoint.notes["clock"]), PanelModel.load(checkpoint)
    from procti_jax.filler.methods.recipes.method import WindowMethod, load_network

    method = WindowMethod(load_network(checkpoint), LayoutChoice((), wide=False), has_covariates=False)
    assumed = TableCalibration.assumed(len(method.model.features), normal=method.model.calibration is not None)
    means = MeanCalibration.assumed(len(assumed.widths))
    return Clock(None, 0, calendar=False), PanelModel(method, FittedState.empty(), assumed, means)


def _arguments(config: ConfigDict, options: ReadOptions) -> dict[str, Any]:
    """Those of an `Imputer` that reads data as the run did."""
    reading = {"time_format": options.time_format, "freq": options.freq, "tz": options.tz}
    reading["time_across"] = options.time_across
    return {"method": config.recipe, "na_values": list(options.na_values) or None, **reading}
