"""One seed of a run: its data, how far it has come, and its checkpoints."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from procti_jax import config as configuration
from procti_jax.data.scaling import Scaler
from procti_jax.data.series import Splits
from procti_jax.errors import ProctiError
from procti_jax.inference import behaviour, checkpoints, trees
from procti_jax.inference.held_out import calibrated
from procti_jax.inference.trained import Model
from procti_jax.models.recipe import Recipe
from procti_jax.runtime import sharding
from procti_jax.training.step import State, initial_state, with_optimiser


@dataclass
class RunProgress:
    """How far a run has come. The field names are keys of the saved format."""

    step: int = 0
    best_score: float | None = None
    best_step: int = 0
    # Validations since the best one.
    stale: int = 0
    finished: bool = False


class SeedRun:
    """Starts from the newest checkpoint in `folder`, if there is one. Without a folder nothing is saved.

    With `watches_code`, its checkpoints record how the code behaves, and `changes` tells how that has changed.
    """

    def __init__(
        self,
        config: ConfigDict,
        recipe: Recipe,
        seed: int,
        splits: Splits,
        folder: Path | None = None,
        watches_code: bool = False,
    ):
        self._watches_code, self.changes = watches_code, behaviour.Changes()
        self.seed, self.folder, self._fingerprint = seed, folder, fingerprint(splits)
        # What the log calls it.
        self.name = f"Seed {seed}"
        if folder and (checkpoint := checkpoints.read_newest(folder)):
            check_resumable(checkpoint, config, splits, folder)
            saved_model = Model.from_checkpoint(checkpoint, config.model.get("network", ""))
            self.changes = behaviour.changes(saved_model, checkpoint.notes)
            self.model = replace(saved_model.with_config(config), recipe=recipe)
            self.progress = RunProgress(**checkpoint.notes["progress"])
            budget = {key: value for key, value in configuration.flatten(config).items() if key in configuration.BUDGET}
            if any(value != saved_model.config[key] for key, value in budget.items()):
                self._extend(splits, "state" in checkpoint.arrays)
            # A finished run may have been saved without the state that only further training needs.
            if not self.progress.finished:
                shapes = jax.eval_shape(partial(with_optimiser, recipe), self.model.variables)
                saved = trees.leaves(checkpoint.arrays["state"])
                self.state: State = jax.tree.map_with_path(lambda path, _: saved[_names(path)], shapes)
        else:
            scaler, self.progress = Scaler.for_splits(splits), RunProgress()
            self.state = initial_state(recipe, seed, scaler.scale(splits.train))
            if source := config.train.start_from:
                from procti_jax.training.warm_start import started_from

                self.state = jax.device_get(with_optimiser(recipe, started_from(source, seed, self.state.variables)))
            self.model = Model(config, recipe, splits.features, scaler, self.state.served())
        self.train, self.validation = map(self.model.scaler.scale, (splits.train, splits.validation))
        self.plan = recipe.plan(self.train, self.validation, seed, config.train.steps)

    def _extend(self, splits: Splits, has_state: bool) -> None:
        """Go on to a larger number of steps or epochs."""
        model, progress = self.model, self.progress
        train, validation = map(model.scaler.scale, (splits.train, splits.validation))
        plan = model.recipe.plan(train, validation, self.seed, model.config.train.steps)
        steps = plan.steps
        if steps < progress.step or (steps > progress.step and not has_state):
            cause = "has no optimiser's state" if steps > progress.step else f"is at step {progress.step} already"
            raise ProctiError(
                f"{self.folder} {cause}, so it cannot be trained to step {steps}. Choose a new --workdir."
            )
        if steps > progress.step:
            self.model, self.progress = replace(model, calibration=None), replace(progress, finished=False, stale=0)
            # Such a plan validates a longer run on more windows, whose scores cannot stand beside the earlier ones.
            self.progress.best_score = progress.best_score if plan.may_keep_initial else None

    def observe(self, score: float, state: State | None) -> None:
        """Take a validation score into account: keep the best weights if given them, and run out of patience."""
        progress = self.progress
        if math.isfinite(score) and (progress.best_score is None or score < progress.best_score):
            progress.best_score, progress.best_step, progress.stale = score, progress.step, 0
            if state is not None:
                self.model = replace(self.model, variables=state.served())
        else:
            progress.stale += 1
        # The first scores, at the highest learning rate, say little about where training will end.
        out_of_patience = 0 < self.plan.patience <= progress.stale and progress.step >= self.plan.steps / 3
        progress.finished = progress.step >= self.plan.steps or out_of_patience

    def adopt(self, state: State) -> Callable[[], None]:
        """Take on this state, and calibrate the model if it has finished. The result writes the checkpoint."""
        self.state = state
        if not self.plan.patience:
            self.model = replace(self.model, variables=state.served())
        if self.progress.finished and self.model.config.eval.calibrate:
            self.model = calibrated(self.model, self.validation, self.seed)
        if self.folder is None or not sharding.is_writer():
            return lambda: None
        arrays, notes = self.model.to_checkpoint()
        arrays["state"] = trees.of_leaves({_names(path): leaf for path, leaf in jax.tree.leaves_with_path(state)})
        notes |= {"seed": self.seed, "data": self._fingerprint, "progress": asdict(self.progress)}
        folder, step, model = self.folder, self.progress.step, self.model
        return lambda: checkpoints.write_step(
            folder, step, checkpoints.Checkpoint(arrays, notes | self.observed(model))
        )

    def observed(self, model: Model) -> dict[str, Any]:
        """The notes on how the code behaves with this model. The first call compiles."""
        is_wanted = self._watches_code and sharding.is_writer()
        return {"behaviour": behaviour.observe(model, self.train.clock.shape[1])} if is_wanted else {}


def check_resumable(checkpoint: checkpoints.Checkpoint, config: ConfigDict, splits: Splits, folder: Path) -> None:
    """Refuse other settings than a checkpoint's, and other data if it has their fingerprint."""
    if changed := configuration.differences(configuration.unflatten(checkpoint.notes["config"]), config):
        raise different_config(folder, changed)
    if checkpoint.notes["data"] not in (None, fingerprint(splits)):
        raise ProctiError(f"{folder} was trained on other data. Restore that data, or choose a new --workdir.")


def different_config(place: Path, changed: list[str]) -> ProctiError:
    """The error for a folder whose run had other settings."""
    lines = [f"{place} holds a run with a different config:", *changed]
    return ProctiError(
        "\n".join([*lines, "To go on with it, give only its --workdir. For a new run, choose a new --workdir."])
    )


def _names(path: Any) -> tuple[str, ...]:
    return tuple(jax.tree_util.keystr(path, simple=True, separator="/").split("/"))


def fingerprint(splits: Splits) -> str:
    """A digest of the data that a run is trained on."""
    digest = hashlib.sha256()
    for part in (splits.train, splits.validation):
        # Single precision, so that the last bits of another machine's parser or BLAS do not count.
        digest.update(np.nan_to_num(part.values.astype(np.float32), nan=-1.5).tobytes())
        digest.update(part.lengths.astype(np.int64).tobytes())
        if splits.covariate_units is not None:
            digest.update(np.asarray(part.covariates, np.float32).tobytes())
    return digest.hexdigest()
