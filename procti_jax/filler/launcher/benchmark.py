"""The mixer in the launcher: fitted on a data set's training windows, and scored on the same cells as the recipes."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from procti_jax import config as configuration
from procti_jax.data.scaling import Scaler
from procti_jax.data.series import Series, Splits
from procti_jax.data.windows import Spans, cut, rows_of, tiles
from procti_jax.evaluation.masking import MaskedWindows, Scenario
from procti_jax.evaluation.scoring import Predicted
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.methods.interface import MODEL_ONLY
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.pipeline.panel_model import PanelModel
from procti_jax.filler.prepare.panels import Clock
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.time.steps import Step
from procti_jax.inference import checkpoints
from procti_jax.inference.checkpoints import Checkpoint
from procti_jax.models.recipe import Prediction
from procti_jax.runtime import sharding
from procti_jax.training.seed_run import check_resumable, fingerprint

# Scores are of the fills as they are, with no rounding.
_UNROUNDED = Domain(-np.inf, np.inf, decimals=12)
# Dates are used if at least this share of the steps are equal.
_REGULAR_SHARE = 0.9
_MICROSECONDS = 10**6
_LEVEL = 0.9
_SHUFFLING_STREAM = 105


@dataclass(frozen=True)
class MixerRun:
    """One seed of a run of the mixer. It is a `scoring.Scorable`."""

    config: ConfigDict
    features: tuple[str, ...]
    # Only for stating errors, and for the baselines.
    scaler: Scaler
    clock: Clock
    model: PanelModel

    @classmethod
    def fit_or_load(cls, config: ConfigDict, splits: Splits, seed: int, folder: Path) -> "MixerRun":
        """Fit on the training split and save the result in `folder`, unless that holds one already."""
        if (checkpoint := checkpoints.read_newest(folder)) is not None:
            check_resumable(checkpoint, config, splits, folder)
            return cls.from_checkpoint(checkpoint)
        sharding.agree(0)
        clock = _clock_of(splits.train)
        scaler = Scaler.for_splits(splits)
        panel, _ = _shuffled_windows(splits.train, tiles(splits.train.lengths, config.data.window), clock, seed)
        # The mixer needs a value of every feature. One that has none is given the scaler's mean, once.
        unmeasured = np.isnan(panel.values).all(axis=0)
        panel.values[0, unmeasured] = scaler.mean[unmeasured]
        domains = [_UNROUNDED] * len(splits.features)
        # Without training rows to look up, it would look among the test windows.
        options = FitOptions(seed=seed, keep_rows=True)
        model, _, _ = PanelModel.fit(panel, splits.features, domains, options, MODEL_ONLY)
        if sharding.is_writer():
            arrays, notes = model.save()
            notes |= {"config": configuration.flatten(config), "features": list(splits.features), "clock": clock}
            notes |= {"seed": seed, "data": fingerprint(splits), "progress": {"step": 0, "finished": True}}
            checkpoints.write(folder / "0", Checkpoint(arrays | {"scaler": scaler.arrays()}, notes))
        return cls(config, splits.features, scaler, clock, model)

    @classmethod
    def from_checkpoint(cls, checkpoint: Checkpoint) -> "MixerRun":
        arrays, notes = checkpoint
        config = configuration.unflatten(notes["config"])
        clock = Clock.from_notes(notes["clock"])
        return cls(config, tuple(notes["features"]), Scaler(**arrays["scaler"]), clock, PanelModel.load(checkpoint))

    def identity(self, config: ConfigDict) -> Any:
        """Its weights, its fitted state and its calibration."""
        return self.model.save().arrays

    def predictions(
        self, config: ConfigDict, masked: MaskedWindows, scenario: Scenario, seed: int
    ) -> Iterator[Predicted]:
        """All the windows of a scenario at once, each as a series of its own."""
        truth = cut(masked.series, masked.spans, config.data.window)
        shown = truth.hide(scenario.keep)
        panel, order = _shuffled_windows(masked.source, masked.spans, self.clock, seed)
        real = rows_of(masked.spans[order], config.data.window)[1]
        panel = panel.without(~np.asarray(shown.visible)[order][real])
        distribution = self.model.predict(panel, [_UNROUNDED] * len(self.features), FitOptions(seed=seed))

        def as_windows(cells: Cells) -> Float[np.ndarray, "window step feature"]:
            scaled = np.zeros(shown.values.shape, np.float32)
            scaled[real] = (cells - self.scaler.mean) / self.scaler.deviation
            return np.where(shown.visible, shown.values, scaled[np.argsort(order)])

        centre = as_windows(distribution.centre)
        lower, upper = map(as_windows, distribution.interval(_LEVEL))
        draws = np.array([as_windows(draw) for draw in distribution.draws(config.eval.draws)])
        prediction = Prediction(centre, centre - lower, upper - centre, draws, np.zeros((len(centre), 0)))
        yield Predicted(truth, shown, truth.targets(scenario.keep), prediction, None, (lower, upper))


def _clock_of(series: Series) -> Clock:
    steps = np.zeros(0) if series.seconds is None else np.delete(np.diff(series.seconds), series.starts[1:] - 1)
    if not len(steps) or np.median(steps) <= 0 or (steps == np.median(steps)).mean() < _REGULAR_SHARE:
        return Clock(None, 0, calendar=False)
    return Clock(Step(round(np.median(steps) * _MICROSECONDS)), 0, calendar=True)


def _shuffled_windows(series: Series, spans: Spans, clock: Clock, seed: int) -> tuple[Panel, np.ndarray]:
    """The windows as a panel, and their order. It is random, so that none is helped by its neighbours in time."""
    order = np.random.default_rng([seed, _SHUFFLING_STREAM]).permutation(len(spans))
    first_rows, lengths = spans[order, :2].T
    rows, real = rows_of(spans[order], lengths.max())
    starts = np.zeros(len(spans), int)
    if clock.step is not None and series.seconds is not None:
        starts = np.round(series.seconds[first_rows] / clock.step.seconds).astype(int)
    values = series.values[rows[real]].astype(float)
    return Panel(values, lengths, starts, tuple(f"window {number}" for number in order), False, clock.cycles), order
