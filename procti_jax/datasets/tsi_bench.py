"""Three sets of TSI-Bench (Du et al., 2024): ETTh1, Beijing with its stations side by side, and Pedestrian."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from procti_jax.data.scaling import Scaler
from procti_jax.data.series import Records, Series, Splits, join
from procti_jax.datasets import beijing, files
from procti_jax.datasets.downloads import Download
from procti_jax.datasets.sources import Publication
from procti_jax.errors import ProctiError

_ETT_URL = "https://raw.githubusercontent.com/zhouhaoyi/ETDataset/main/ETT-small/ETTh1.csv"
_ETT_FEATURES = ["HUFL", "HULL", "MUFL", "MULL", "LUFL", "LULL", "OT"]
# Calendar months for training and for validation. The rest are for testing.
_ETT_MONTHS = (14, 5)
_BEIJING_MONTHS = (28, 10)
_HOURS = 24
_PEDESTRIAN_TRAINING_SHARE = 0.8


class DataSet(NamedTuple):
    """The three names that a module of `datasets/` offers."""

    SOURCE: Publication
    read: Callable[[Sequence[Path]], Records]
    split: Callable[[Records, str, int], Splits]


def _read_ett(paths: Sequence[Path]) -> Records:
    name, text = next(files.contents(paths, "*.csv"))
    frame = files.read_csv(name, text, ["date", *_ETT_FEATURES])
    series = join([files.numbers(name, frame[_ETT_FEATURES])], [files.seconds(name, frame["date"], "ISO8601")])
    return Records(series, tuple(_ETT_FEATURES), ("ETTh1",))


def _read_beijing(paths: Sequence[Path]) -> Records:
    stations = beijing.read(paths)
    assert stations.series.seconds is not None
    values = np.concatenate(np.split(stations.series.values, len(stations.owners)), axis=1)
    names = tuple(f"{station} {feature}" for station in stations.owners for feature in stations.features)
    return Records(join([values], [stations.series.seconds[: len(values)]]), names, ("Beijing",))


def _split_by_month(months: tuple[int, int]) -> Callable[[Records, str, int], Splits]:
    def split(records: Records, protocol: str, seed: int) -> Splits:
        series = records.series
        assert series.seconds is not None
        month = series.seconds.astype("datetime64[s]").astype("datetime64[M]").astype(int)
        edges = np.array([0, *np.searchsorted(month - month[0], np.cumsum(months)), len(month)])
        # The benchmark gives its methods no dates.
        undated = replace(series, seconds=None)
        train, validation, test = (undated.pieces(edges[[i]], np.diff(edges)[[i]]) for i in range(3))
        scaler = Scaler.fit(train)
        return Splits(train, validation, test, records.features, scoring_units=(scaler.mean, scaler.deviation))

    return split


def _read_pedestrian(paths: Sequence[Path]) -> Records:
    days, owners = [], []
    for name, text in files.contents(paths, "MelbournePedestrian_T*"):
        try:
            # The first field is the sensor's label.
            counts = np.loadtxt(text.splitlines(), ndmin=2)[:, 1:]
        except ValueError as error:
            raise files.damaged(name, error) from error
        if counts.shape[1] != _HOURS:
            raise files.damaged(name, f"its days have {counts.shape[1]} counts, and not {_HOURS}")
        days += list(counts[..., None])
        owners += ["train" if "_TRAIN" in Path(name).name else "test"] * len(counts)
    if set(owners) != {"train", "test"}:
        raise ProctiError(f"Pedestrian needs both MelbournePedestrian_TRAIN.tsv and _TEST.tsv in {paths[0].parent}.")
    return Records(join(days), ("count",), tuple(owners))


def _split_pedestrian(records: Records, protocol: str, seed: int) -> Splits:
    """Each hour of the day is standardised by the training days."""
    days = records.series.values.reshape(-1, _HOURS)
    is_test = np.array(records.owners) == "test"
    shuffled = np.random.default_rng(seed).permutation(np.flatnonzero(~is_test))
    train, validation = np.split(shuffled, [round(_PEDESTRIAN_TRAINING_SHARE * len(shuffled))])
    standard = (days - np.nanmean(days[train], axis=0)) / np.nanstd(days[train], axis=0)
    series = Series(standard.reshape(-1, 1), records.series.lengths)
    parts = series.select(train), series.select(validation), series.select(is_test)
    return Splits(*parts, records.features, scoring_units=(np.zeros(1), np.ones(1)))


SETS = {
    "tsi_etth1": DataSet(
        Publication("tsi_bench", ("ETTh1.csv",), _ETT_URL, ((Download(_ETT_URL, "ETTh1.csv"),),)),
        _read_ett,
        _split_by_month(_ETT_MONTHS),
    ),
    "tsi_beijing": DataSet(beijing.SOURCE, _read_beijing, _split_by_month(_BEIJING_MONTHS)),
    "tsi_pedestrian": DataSet(
        Publication(
            "tsi_bench", ("MelbournePedestrian_T*.tsv",), "the UCR archive (MelbournePedestrian, TRAIN and TEST)"
        ),
        _read_pedestrian,
        _split_pedestrian,
    ),
}
