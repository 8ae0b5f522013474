"""Gathering a model's errors on held-out cells, and calibrating on them."""

import logging
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from procti_jax.data import masks
from procti_jax.data.gaps import gap_lengths
from procti_jax.data.scaling import Scaled
from procti_jax.data.windows import Cropper, cut, rows_of
from procti_jax.inference import simple_fills
from procti_jax.inference.calibration import GAP_CLASSES, Calibration, gap_classes
from procti_jax.inference.prediction import Predictor
from procti_jax.inference.trained import Model
from procti_jax.models.recipe import Prediction, Recipe, Variables
from procti_jax.runtime import sharding
from procti_jax.runtime.progress import Progress

_log = logging.getLogger(__name__)
_FEWEST_WINDOWS, _MOST_WINDOWS = 256, 2048
# Those windows have the recipe's own gaps. Half as many again lack a whole feature.
_TOTAL_WINDOWS_FACTOR = 1.5
# A recipe that estimates by sampling is slow, so it gets the fewest.
WINDOWS_IF_SAMPLED = int(_TOTAL_WINDOWS_FACTOR * _FEWEST_WINDOWS)
_MOST_CELLS = 2_500_000
_CALIBRATION_STREAM = 101
WindowMask = Bool[np.ndarray, "window step feature"]


class HeldOut(NamedTuple):
    """One entry for each cell that was hidden from the model, in z-units."""

    window: Int[np.ndarray, " cell"]
    feature: Int[np.ndarray, " cell"]
    gap: Int[np.ndarray, " cell"]
    truth: Float[np.ndarray, " cell"]
    linear: Float[np.ndarray, " cell"]
    centre: Float[np.ndarray, " cell"]
    below: Float[np.ndarray, " cell"]
    above: Float[np.ndarray, " cell"]

    @property
    def prediction(self) -> Prediction:
        """The model's centres and spreads, without draws."""
        return Prediction(self.centre, self.below, self.above, np.zeros(0), np.zeros(0))

    @property
    def beats_linear(self) -> bool:
        """Wholly hidden features do not count: their errors are so large that luck there would outweigh all else."""
        partly_visible = self.gap < GAP_CLASSES - 1
        ours, linear = (np.abs(fill - self.truth)[partly_visible].sum() for fill in (self.centre, self.linear))
        return bool(ours < linear)

    def calibration(self, features: int) -> Calibration:
        """The calibration that these cells teach."""
        return Calibration.fit(self.prediction, self.truth, self.feature, self.gap, self.window, features)


def _without_a_feature(generator: np.random.Generator, visible: WindowMask) -> WindowMask:
    """Hides one feature in twenty throughout each window, choosing by how many values they have there."""
    odds = visible.sum(axis=1, keepdims=True)
    order = generator.exponential(size=odds.shape) / (odds + 1e-9)
    return np.broadcast_to(order.argsort(axis=2).argsort(axis=2) > visible.shape[2] // 20, visible.shape)


def hide_and_predict(recipe: Recipe, variables: Variables, series: Scaled, seed: int) -> HeldOut:
    """On the recipe's own gaps, and more windows that lack a whole feature, which it seldom hides."""
    window, features = recipe.window, series.values.shape[1]
    affordable = 0 if recipe.estimates_by_sampling else min(_MOST_CELLS // (window * features), len(series.values))
    count = int(np.clip(affordable, _FEWEST_WINDOWS, _MOST_WINDOWS))
    generator = np.random.default_rng([seed, _CALIBRATION_STREAM])
    spans = Cropper(series.lengths, window)(generator, int(_TOTAL_WINDOWS_FACTOR * count))
    key = jax.random.fold_in(jax.random.key(seed), _CALIBRATION_STREAM)
    visible = np.asarray(cut(series, spans, window).visible)
    keep = np.asarray(jax.jit(masks.for_training, static_argnums=0)(recipe.mask_kind, key, visible[:count]))
    keep = np.concatenate([keep, _without_a_feature(generator, visible[count:])])
    predictor = Predictor(recipe, variables, draws=0, seed=seed, windows=len(spans))
    parts = []
    with Progress("Calibrating", len(spans), "window", shown=sharding.is_writer()) as progress:
        for chunk in predictor.chunks():
            windows = cut(series, spans[chunk], window)
            shown, targets = windows.hide(keep[chunk]), windows.targets(keep[chunk])
            prediction = predictor(shown, rows_of(spans[chunk], window)[0])
            gaps = gap_classes(gap_lengths(np.asarray(shown.visible)), window)
            columns = (gaps, windows.values, simple_fills.linear(shown), *prediction[:3])
            within, _, feature = np.nonzero(targets)
            parts.append([chunk.start + within, feature, *(column[targets] for column in columns)])
            progress.advance(chunk.stop - chunk.start)
    return HeldOut(*map(np.concatenate, zip(*parts, strict=True)))


def calibrated(model: Model, validation: Scaled, seed: int) -> Model:
    """The model with its calibration, and with the recipe's fallback weights if it loses to linear interpolation."""
    recipe, variables = model.sampler, model.variables
    held_out = hide_and_predict(recipe, variables, validation, seed)
    if not held_out.beats_linear and (plain := recipe.fallback(variables)) is not None:
        _log.warning("Seed %d does not beat linear interpolation on validation data, and falls back to it.", seed)
        variables, held_out = plain, hide_and_predict(recipe, plain, validation, seed)
    calibration = held_out.calibration(len(model.features))
    # Half-trained runs of the other networks must still end with the intervals that they would have had.
    if model.config.model.get("guide") == "cells":
        calibration = calibration.with_margin(len(validation.values) / recipe.window)
    return replace(model, variables=variables, calibration=calibration)
