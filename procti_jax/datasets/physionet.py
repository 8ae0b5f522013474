"""PhysioNet/CinC Challenge 2019: hourly intensive-care records, split by patient."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from procti_jax.data.gaps import last_and_linear
from procti_jax.data.scaling import Scaler
from procti_jax.data.series import Records, Series, Splits
from procti_jax.data.windows import tiles
from procti_jax.datasets import files
from procti_jax.datasets.downloads import Download
from procti_jax.datasets.sources import Publication
from procti_jax.datasets.splitting import PUBLISHED_WINDOW, split_by_owner

_FOLDER, _SETS = "https://physionet.org/files/challenge-2019/1.0.0/training/", ("training_setA", "training_setB")
_OLD_FOLDER = "https://archive.physionet.org/users/shared/challenge-2019/"
_MIRROR = "https://physionet-open.s3.amazonaws.com/challenge-2019/1.0.0/training/"
_STAY = r"p\d+\.psv"
SOURCE = Publication(
    "physionet",
    ("*.psv", "*.zip"),
    f"{_FOLDER} (training_setA and training_setB)",
    # One request is far quicker than 40,336, so the zips go first.
    (
        (Download("https://physionet.org/content/challenge-2019/get-zip/1.0.0/", "challenge-2019.zip"),),
        tuple(Download(f"{_OLD_FOLDER}{name}.zip", f"{name}.zip") for name in _SETS),
        tuple(Download(f"{_MIRROR}{name}/", name, linked=_STAY, bucket=True) for name in _SETS),
        tuple(Download(f"{_FOLDER}{name}/", name, linked=_STAY) for name in _SETS),
    ),
    count=40_336,
)

_NOT_FEATURES = ["ICULOS", "HospAdmTime", "SepsisLabel"]
_DROPPABLE = ("HR", "O2Sat", "SBP", "MAP", "Resp")


def read(paths: Sequence[Path]) -> Records:
    """Parse the stays, one series for each."""
    header, stays = "", {}
    for name, text in files.contents(paths, "*.psv"):
        lines = [line for line in text.splitlines() if line.strip()]
        files.check_rectangular(name, lines, "|")
        header = header or lines[0]
        if lines[0] != header:
            raise files.damaged(name, "its columns differ from the other patients'")
        stays[Path(name).stem] = lines[1:]
    patients = sorted(stays)
    # One parse of all 40,336 files together takes seconds; one each takes a minute.
    text = "\n".join([header, *(line for patient in patients for line in stays[patient])])
    name = f"A .psv file under {paths[0].parent}"
    frame = files.read_csv(name, text, [*_NOT_FEATURES, *_DROPPABLE], "|").drop(columns=_NOT_FEATURES)
    series = Series(files.numbers(name, frame, np.float32), np.array([len(stays[patient]) for patient in patients]))
    return Records(series, tuple(frame.columns), tuple(patients))


def split(records: Records, protocol: str, seed: int) -> Splits:
    """Split by patient. `published` also fills the natural gaps, and `published_drops` keeps five vital signs."""
    if protocol == "published_drops":
        vitals = records.series.values[:, [records.features.index(name) for name in _DROPPABLE]]
        records = replace(records, series=replace(records.series, values=vitals), features=_DROPPABLE)
    splits = replace(split_by_owner(records, seed), droppable=_DROPPABLE)
    if protocol == "measured":
        return splits
    # The units are those of the measurements in the training windows, before any gap is filled.
    measured = splits.train.pieces(*tiles(splits.train.lengths, PUBLISHED_WINDOW).T)
    mean, deviation, *_ = Scaler.fit(measured)
    splits = replace(splits, scaled_by=measured, scoring_units=(mean, deviation))
    if protocol == "published_drops":
        return splits

    def filled(part: Series) -> Series:
        carried, _ = last_and_linear(part.values, part.lengths)
        return replace(part, values=np.where(np.isnan(carried), mean.astype(carried.dtype), carried))

    train, validation, test = map(filled, (splits.train, splits.validation, splits.test))
    return replace(splits, train=train, validation=validation, test=test, published_masks=_mask_numbers)


def _mask_numbers(seed: int, ratio: float, split: str) -> np.random.Generator:
    return np.random.default_rng(1000 * seed + round(100 * ratio) + {"validation": 11, "test": 29}[split])
