"""A trained model with all that it needs to be used, and its saved form."""

import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from flax import traverse_util
from jaxtyping import Float, Shaped
from ml_collections import ConfigDict

from procti_jax import config as configuration
from procti_jax.data.scaling import Scaler
from procti_jax.data.series import Series
from procti_jax.data.windows import Windows, cut, tiles
from procti_jax.errors import ProctiError
from procti_jax.inference import checkpoints
from procti_jax.inference.calibration import Calibration
from procti_jax.models.recipe import Recipe, Variables
from procti_jax.models.registry import make_recipe
from procti_jax.runtime import sharding
from procti_jax.runtime.folders import run_folder
from procti_jax.runtime.notices import listed

if TYPE_CHECKING:
    from procti_jax.models.paper.network import ProCTI

_log = logging.getLogger(__name__)


class Trusted(str):
    """The name of a network that the caller has named too. No saved file can hold one of these."""


@dataclass(frozen=True)
class Model:
    """A trained model of any recipe. `variables` are Flax's collections."""

    config: ConfigDict
    recipe: Recipe
    features: tuple[str, ...]
    scaler: Scaler
    variables: Variables
    calibration: Calibration | None = None

    @property
    def network(self) -> "ProCTI":
        """The `nn.ProCTI` that the variables belong to, with its schedule."""
        if not hasattr(self.recipe, "network"):
            raise ProctiError(f"A run of {self.config.recipe} has no nn.ProCTI. Fill with it by Imputer.load.")
        return self.recipe.network

    @property
    def sampling_dtype(self) -> str:
        """What `eval.dtype` means on this device."""
        automatic = "bfloat16" if sharding.has_bfloat16() else self.config.model.dtype
        return automatic if self.config.eval.dtype == "auto" else self.config.eval.dtype

    @property
    def sampler(self) -> Recipe:
        """The recipe, in the type that it samples in."""
        return self.recipe.in_dtype(self.sampling_dtype)

    def windows(
        self,
        values: Float[np.ndarray, "window step feature"],
        times: Shaped[np.ndarray, "window step"] | None = None,
        covariates: Float[np.ndarray, "window step covariate"] | None = None,
    ) -> Windows:
        """A batch for the network, from the data's own units with NaN in the gaps. `times` are NumPy's datetimes."""
        if Windows.of(values, covariates).values.shape[2] != len(self.features):
            raise ProctiError(f"The values have shape {values.shape}. Give them the features {listed(self.features)}.")
        if times is None and self.scaler.cycles.any() and configuration.reads_covariates(self.config):
            _log.warning("The model was trained with dates, and these windows have none, so its fills may be poorer.")
        count, steps, _ = values.shape
        seconds = None if times is None else np.asarray(times, "datetime64[s]").astype(float).reshape(count * steps)
        known = None if covariates is None else covariates.reshape(count * steps, -1)
        series = Series(values.reshape(count * steps, -1), np.full(count, steps), seconds, None, known)
        return cut(self.scaler.scale(series), tiles(series.lengths, steps), steps)

    def with_config(self, config: ConfigDict) -> "Model":
        """The same weights, sampled as `config.eval` says. A calibration of draws holds only for their steps."""
        keys = ("sampling_steps", "mirrored") * self.recipe.estimates_by_sampling
        same_steps = all(config.eval[key] == self.config.eval[key] for key in keys)
        recipe = make_recipe(config, len(self.features))
        return replace(self, config=config, recipe=recipe, calibration=self.calibration if same_steps else None)

    def to_checkpoint(self) -> checkpoints.Checkpoint:
        """Its arrays and notes."""
        arrays = {"variables": self.variables, "scaler": self.scaler.arrays()}
        if self.calibration is not None:
            arrays["calibration"] = self.calibration._asdict()
        notes = {"config": configuration.flatten(self.config), "features": list(self.features)}
        return checkpoints.Checkpoint(arrays, notes)

    @classmethod
    def from_checkpoint(cls, checkpoint: checkpoints.Checkpoint, network: str = "") -> "Model":
        """The inverse of `to_checkpoint`. A run's own `network` is imported only if the caller names it too."""
        arrays, notes = checkpoint
        config, features = configuration.unflatten(notes["config"]), tuple(notes["features"])
        if "variables" not in arrays:
            raise ProctiError("This is a run of the mixer, which has no Flax variables. Open it with Imputer.load.")
        if (own := notes["config"].get("model.network", "")) != network and not isinstance(own, Trusted):
            raise ProctiError(
                f"The run was trained with the network {own or 'procti_jax.nn:ProCTI'}. If you trust that code, "
                f"set model.network to it on the command line, or give network={own!r} in Python."
            )
        calibration = Calibration(**arrays["calibration"]) if "calibration" in arrays else None
        recipe = make_recipe(config, len(features))
        _check_fit(arrays["variables"]["params"], recipe.weight_shapes(arrays["variables"]))
        return cls(config, recipe, features, Scaler(**arrays["scaler"]), arrays["variables"], calibration)


def _check_fit(weights: Variables, expected: Variables) -> None:
    """Flax ignores weights that a network does not use, and so would score another model than was trained."""
    saved, wanted = (
        {name: leaf.shape for name, leaf in traverse_util.flatten_dict(tree, sep="/").items()}
        for tree in (weights, expected)
    )
    faults = {
        "it does not use": saved.keys() - wanted.keys(),
        "the checkpoint lacks": wanted.keys() - saved.keys(),
        "it has other shapes for": {name for name in saved.keys() & wanted.keys() if saved[name] != wanted[name]},
    }
    if found := [f"{fault} {listed(sorted(names), 3)}" for fault, names in faults.items() if names]:
        raise ProctiError(
            f"The checkpoint does not fit the network: {'; '.join(found)}. The network's code has changed since it "
            "was trained. Restore that code, or train again in a new folder."
        )


def checkpoint_folder(workdir: Path, seed: int) -> Path:
    """Where a workdir keeps one seed's checkpoints."""
    return workdir / f"seed_{seed}" / "checkpoints"


def newest_checkpoint(workdir: Path, seed: int) -> checkpoints.Checkpoint:
    """One seed's newest whole checkpoint."""
    checkpoint = checkpoints.read_newest(checkpoint_folder(workdir, seed))
    if checkpoint is None:
        raise ProctiError(f"{workdir} has no checkpoint for seed {seed}. Train it first, or check the workdir.")
    return checkpoint


def load_model(workdir: str | os.PathLike[str], seed: int = 1, network: str = "") -> Model:
    """Open one seed of a launcher's run, from its newest whole checkpoint.

    Args:
        workdir: The run's folder or `gs://` path.
        seed: One of the seeds that it trained.
        network: The run's `model.network`, if it has one. No code is imported because a saved file names it.

    Returns:
        The model, with its `config`, `features`, `scaler`, `network` and Flax `variables`.
    """
    return Model.from_checkpoint(newest_checkpoint(run_folder(workdir), seed), network)
