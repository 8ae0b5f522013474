"""Scoring a model and the simple baselines on the same hidden cells."""

import functools
import hashlib
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from procti_jax.data.gaps import gap_lengths
from procti_jax.data.scaling import Scaler
from procti_jax.data.series import Splits
from procti_jax.data.windows import Windows, cut, rows_of
from procti_jax.evaluation.masking import MaskedWindows, Scenario, for_training, mask_windows
from procti_jax.evaluation.metrics import ErrorSums, Scored, WindowValues
from procti_jax.inference import simple_fills
from procti_jax.inference.calibration import Calibration, gap_classes
from procti_jax.inference.prediction import Predictor
from procti_jax.inference.trained import Model
from procti_jax.models.recipe import Prediction
from procti_jax.runtime import atomic, sharding
from procti_jax.runtime.progress import Progress
from procti_jax.runtime.source import code_digest

_LEVEL = 0.9
Scores = dict[str, Any]


class Predicted(NamedTuple):
    """A chunk of windows, and what the model made of it."""

    truth: Windows
    shown: Windows
    targets: np.ndarray
    prediction: Prediction
    calibration: Calibration | None
    # The 90% interval, from a method that has its own.
    bounds: tuple[WindowValues, WindowValues] | None = None

    def _gaps(self) -> np.ndarray:
        return gap_classes(gap_lengths(np.asarray(self.shown.visible)), self.targets.shape[1])

    def interval(self, level: float = _LEVEL) -> tuple[WindowValues, WindowValues]:
        """Without a calibration these are the draws' sample quantiles, as in the paper."""
        if self.bounds is not None and level == _LEVEL:
            return self.bounds
        if self.calibration is not None:
            return self.calibration.interval(self.prediction, self._gaps(), level)
        lower, upper = np.quantile(self.prediction.draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return lower, upper

    def draws(self, offsets: np.ndarray) -> Float[np.ndarray, "draw window step feature"]:
        """The model's draws, moved onto the calibrated quantiles if there are any."""
        if self.calibration is None or not len(self.prediction.draws):
            return np.asarray(self.prediction.draws)
        return self.calibration.draws(self.prediction, self._gaps(), offsets)

    def scored(self, generator: np.random.Generator) -> Scored:
        """With the 90% interval and the draws that are scored. In all of them a visible cell has its reading."""
        draws = self.draws(generator.random((len(self.targets), 1, self.targets.shape[2])))
        grids = self.prediction.centre, *self.interval(), draws
        kept = (np.where(self.shown.visible, self.shown.values, cells) for cells in grids)
        return Scored(self.truth, self.shown, self.targets, *kept)


def predictions(
    model: Model, config: ConfigDict, masked: MaskedWindows, scenario: Scenario, seed: int
) -> Iterator[Predicted]:
    """Run the model over one scenario, a chunk of windows at a time."""
    window = config.data.window
    predictor = Predictor(model.sampler, model.variables, config.eval.draws, seed, len(masked.spans))
    for chunk in predictor.chunks():
        truth, keep = cut(masked.series, masked.spans[chunk], window), scenario.keep[chunk]
        shown = truth.hide(keep)
        prediction = predictor(shown, rows_of(masked.spans[chunk], window)[0])
        yield Predicted(
            truth, shown, truth.targets(keep), prediction, model.calibration if config.eval.calibrate else None
        )


class Scorable(Protocol):
    """A fitted method, as scoring sees it."""

    @property
    def features(self) -> tuple[str, ...]:
        """The names of the columns that it was fitted on."""

    @property
    def scaler(self) -> Scaler:
        """The z-units that its predictions are in."""

    def identity(self, config: ConfigDict) -> Any:
        """A tree of all the arrays that its scores depend on."""

    def predictions(
        self, config: ConfigDict, masked: MaskedWindows, scenario: Scenario, seed: int
    ) -> Iterator[Predicted]:
        """Its predictions for one scenario, in chunks of windows."""


class ScorableRecipe:
    """A trained recipe as a `Scorable`."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.features = model.features
        self.scaler = model.scaler

    def identity(self, config: ConfigDict) -> Any:
        """Its weights, its calibration if that is used, how it samples, and the source of a network of the user's."""
        calibration = self._model.calibration if config.eval.calibrate else None
        module = sys.modules.get(config.model.get("network", "").partition(":")[0])
        source = Path(file).read_bytes() if (file := getattr(module, "__file__", None)) else None
        sampling = config.eval.get("sampling_steps"), config.eval.get("mirrored")
        return self._model.variables, calibration, sampling, self._model.sampling_dtype, source

    def predictions(
        self, config: ConfigDict, masked: MaskedWindows, scenario: Scenario, seed: int
    ) -> Iterator[Predicted]:
        """See the function of this name."""
        return predictions(self._model, config, masked, scenario, seed)


def _in_scoring_units(scaler: Scaler, splits: Splits) -> Callable[[Any], np.ndarray]:
    if splits.scoring_units is None:
        return np.asarray
    mean, deviation = splits.scoring_units
    return lambda cells: (scaler.unscale(np.asarray(cells)) - mean) / deviation


def _score_scenario(
    chunks: Iterator[Scored],
    fills: dict[str, Callable[[Windows], WindowValues]],
    stated: Callable[[Any], np.ndarray],
    advance: Callable[[int], Any],
) -> dict[str, Scores]:
    sums = {method: ErrorSums() for method in ("procti", *fills)}
    for chunk in chunks:
        targets, grids = chunk.targets, (chunk.truth.values, chunk.estimate, chunk.lower, chunk.upper)
        truth, centre, lower, upper = (stated(cells)[targets] for cells in grids)
        sums["procti"].add(truth, centre, stated(chunk.draws)[:, targets] if len(chunk.draws) else None, (lower, upper))
        for method, fill in fills.items():
            sums[method].add(truth, stated(fill(chunk.shown))[targets])
        advance(len(targets))
    return {method: error_sums.result() for method, error_sums in sums.items()}


def _file_name(config: ConfigDict, splits: Splits, scenario: Scenario) -> str:
    name = scenario.mask + f"-{scenario.level:g}" * (scenario.mask not in splits.test_masks)
    return name if config.eval.split == "test" else f"{name}.{config.eval.split}"


def score(
    model: Scorable, config: ConfigDict, splits: Splits, seed: int, folder: Path | None = None, how: str = ""
) -> list[Scores]:
    """One row per mask and method, which says `how`. Each mask's rows are kept in `folder` until `finish` is called.

    So a scoring that was interrupted resumes, if the weights, the data and the code are still the same.
    """
    masked = mask_windows(config, splits, model.scaler, seed)
    fills = simple_fills.by_name(model.scaler.scale(for_training(config, splits, seed).train).values)
    common = (model.identity(config), masked.series.values, masked.spans)
    setting = _digest(common, f"{code_digest()} {config.eval.draws} {config.eval.save_draws}")
    rows, scaler = [], model.scaler
    units = Scaler(*splits.scoring_units, scaler.cycles) if splits.scoring_units else scaler
    stated = _in_scoring_units(scaler, splits)
    windows = len(masked.scenarios) * len(masked.spans)
    with Progress(f"Scoring seed {seed}", windows, "window", shown=sharding.is_writer()) as pace:
        for scenario in masked.scenarios:
            path = folder and folder / f"{scenario.mask}-{scenario.level}-{_digest(scenario.keep, setting)}.json"
            results = _recall(path)
            # Hosts must all compute a scenario, or none.
            if sharding.agree(results is None) or results is None:
                scored = functools.partial(Predicted.scored, generator=np.random.default_rng(seed))
                chunks: Iterator[Scored] = map(scored, model.predictions(config, masked, scenario, seed))
                if config.eval.save_draws and folder and sharding.is_writer():
                    from procti_jax.evaluation.saved_predictions import saving

                    name = _file_name(config, splits, scenario)
                    chunks = saving(chunks, folder.parent, name, scaler, units, len(masked.spans), how)
                results = _score_scenario(chunks, fills, stated, pace.advance)
                if path and sharding.is_writer():
                    path.parent.mkdir(parents=True, exist_ok=True)
                    atomic.write_text(path, json.dumps(results))
            else:
                pace.advance(len(masked.spans))
            labels = {"dataset": config.data.name, "protocol": config.data.protocol}
            place = {"seed": seed, "mask": scenario.mask, "level": scenario.level}
            rows += [{**labels, "method": method, **place, **result} for method, result in results.items()]
    return [row | {"split": config.eval.split, "scoring": how} for row in rows]


def finish(folder: Path) -> None:
    """Forget the masks that were kept in `folder`, so that the next scoring computes all of them afresh."""
    # No host may still be reading them.
    sharding.agree(0)
    if sharding.is_writer():
        for path in folder.glob("*.json"):
            path.unlink()


def _digest(tree: Any, salt: str) -> str:
    digest = hashlib.sha256(salt.encode())
    for leaf in jax.tree.leaves(tree):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()[:16]


def _recall(path: Path | None) -> dict[str, Scores] | None:
    try:
        return json.loads(path.read_text(encoding="utf-8")) if path else None
    except (OSError, ValueError):
        return None
