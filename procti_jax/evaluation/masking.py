"""The windows that a run is scored on, and the masks that hide their cells."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool
from ml_collections import ConfigDict

from procti_jax.config import data_seed
from procti_jax.data import masks, tsi_masks
from procti_jax.data.scaling import Scaled, Scaler
from procti_jax.data.series import SPLITS, Series, Splits
from procti_jax.data.windows import Spans, cut, each_row_once, rows_of, tiles
from procti_jax.errors import ProctiError

_SCORING_STREAM = 100
# Each kind's own stream of random numbers.
_STREAMS = {"markov": 0, "exact_count": 0, "drop": 1, "sensor": 2, "point": 3}


class Scenario(NamedTuple):
    """One way of hiding cells: the kind of mask, its level, and the cells that stay visible."""

    mask: str
    level: float
    keep: Bool[np.ndarray, "window step feature"]


class MaskedWindows(NamedTuple):
    """The windows that are scored, and every scenario for them."""

    series: Scaled
    spans: Spans
    scenarios: list[Scenario]
    # The same series in their own units.
    source: Series


def check_masks(config: ConfigDict, splits: Splits) -> None:
    """Refuse a config that would score nothing, or drop more features than can be dropped."""
    if not (kinds_and_levels(config, splits) or config.data.mask or _own_masks(config, splits)):
        raise ProctiError("config.eval.ratios is (); it must be non-empty if there is no other mask.")
    if taken := splits.test_masks.keys() & {*_STREAMS, *tsi_masks.BY_NAME}:
        raise ProctiError(f"{min(taken)!r} is the name of one of our masks. Give keep_{min(taken)} another name.")
    most = len(splits.droppable or splits.features)
    if max(config.eval.drops, default=0) > most:
        raise ProctiError(
            f"config.eval.drops is {config.eval.drops}, but only {most} features can be dropped. Lower it."
        )


def _own_masks(config: ConfigDict, splits: Splits) -> Mapping[str, np.ndarray]:
    return splits.test_masks if config.eval.split == "test" else {}


def scored_spans(config: ConfigDict, series: Series) -> Spans:
    """Every row of a user's data. The benchmarks' protocols drop what does not fill a window."""
    return (each_row_once if config.data.name == "table" else tiles)(series.lengths, config.data.window)


def _data_mask(config: ConfigDict, splits: Splits, split: str, seed: int, windows: int) -> tsi_masks.Keep:
    """What `data.mask` leaves visible in so many windows of one split."""
    generator = np.random.default_rng([data_seed(config.data, seed), _SCORING_STREAM, SPLITS.index(split)])
    shape = windows, config.data.window, len(splits.features)
    return tsi_masks.BY_NAME[config.data.mask](generator, shape, config.data.mask_level)


def for_training(config: ConfigDict, splits: Splits, seed: int) -> Splits:
    """The splits as a model may see them. `data.mask` hides cells of the training and the validation data too."""

    def masked(split: str) -> Series:
        series: Series = getattr(splits, split)
        rows, _ = rows_of(tiles(series.lengths, config.data.window), config.data.window)
        hidden = np.ones(series.values.shape, bool)
        hidden[rows] = ~_data_mask(config, splits, split, seed, len(rows))
        return series.without(hidden)

    return replace(splits, train=masked("train"), validation=masked("validation")) if config.data.mask else splits


def kinds_and_levels(config: ConfigDict, splits: Splits) -> list[tuple[str, float]]:
    """The masks that the `eval.*` keys ask for."""
    asked = config.eval
    levels = asked.ratios, asked.ratios * splits.exact_masks, asked.drops, asked.outages, asked.points
    return [(kind, level) for kind, of_kind in zip(_STREAMS, levels, strict=True) for level in of_kind]


def mask_windows(config: ConfigDict, splits: Splits, scaler: Scaler, seed: int) -> MaskedWindows:
    """Depends on the data and the seed, never on the model, so that all methods meet the same cells."""
    source, seed = getattr(splits, config.eval.split), data_seed(config.data, seed)
    series = scaler.scale(source)
    spans = scored_spans(config, source)
    shape = (len(spans), config.data.window, len(splits.features))
    count = min(config.eval.max_windows or len(spans), len(spans))
    chosen = np.linspace(0, len(spans) - 1, count).astype(int)
    droppable = np.isin(splits.features, splits.droppable or splits.features)

    def scenario(kind: str, level: float) -> Scenario:
        key = jax.random.key(seed)
        for label in (_SCORING_STREAM, _STREAMS[kind], round(1000 * level)):
            key = jax.random.fold_in(key, label)
        keep: masks.Mask | np.ndarray
        if kind == "markov" and splits.published_masks:
            keep = masks.published_markov(splits.published_masks(seed, level, config.eval.split), shape, level)
        elif kind == "markov":
            keep = masks.markov(key, shape, level)
        elif kind == "exact_count":
            keep = masks.exact_count(key, shape, level)
        elif kind == "drop":
            keep = masks.feature_drop(key, shape, level, droppable)
        elif kind == "point":
            keep = masks.point(key, jnp.asarray(cut(series, spans, config.data.window).visible), level)
        else:
            keep = masks.sensor(key, shape, int(level))
        return Scenario(kind, level, np.asarray(keep)[chosen])

    scenarios = [scenario(kind, level) for kind, level in kinds_and_levels(config, splits)]
    if config.data.mask:
        keep = _data_mask(config, splits, config.eval.split, seed, len(spans))[chosen]
        scenarios.append(Scenario(config.data.mask, config.data.mask_level, keep))
    for name, own in _own_masks(config, splits).items():
        hidden_share = round(float(1 - own[~np.isnan(source.values)].mean()), 3)
        scenarios.append(Scenario(name, hidden_share, own[rows_of(spans[chosen], config.data.window)[0]]))
    return MaskedWindows(series, spans[chosen], scenarios, source)
