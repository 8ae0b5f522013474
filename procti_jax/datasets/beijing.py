"""Beijing Multi-Site Air Quality: twelve stations, hourly, split by station."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from procti_jax.data.gaps import last_and_linear
from procti_jax.data.series import Records, Series, Splits, join
from procti_jax.datasets import files
from procti_jax.datasets.downloads import Download
from procti_jax.datasets.sources import Publication
from procti_jax.datasets.splitting import split_whole_windows
from procti_jax.errors import ProctiError

_URL = "https://archive.ics.uci.edu/static/public/501/beijing+multi+site+air+quality+data.zip"
_SHA256 = "b04da438b2f331ac0ffd45aebdfec0d20d2367feb5f6948c4b1f7ce1191e33c4"
SOURCE = Publication("beijing", ("PRSA_Data_*.csv", "*.zip"), _URL, ((Download(_URL, "beijing.zip", _SHA256),),))

FEATURES = ("PM2.5", "PM10", "SO2", "NO2", "CO", "O3", "TEMP", "PRES", "DEWP", "RAIN", "WSPM")
_TIME = ["year", "month", "day", "hour"]
_TEST, _VALIDATION = ("Shunyi", "Gucheng"), ("Wanshouxigong", "Tiantan")


def read(paths: Sequence[Path]) -> Records:
    """Parse the twelve stations' files."""
    values, seconds, stations = [], [], []
    for name, text in files.contents(paths, "PRSA_Data_*.csv"):
        frame = files.read_csv(name, text, [*FEATURES, *_TIME, "station"])
        values.append(files.numbers(name, frame[list(FEATURES)]))
        seconds.append(files.seconds(name, frame[_TIME]))
        stations.append((str(frame["station"].iloc[0]), name))
    hours = max(map(len, values))
    for (_, name), station in zip(stations, values, strict=True):
        if len(station) < hours:
            raise files.damaged(name, f"it has {len(station)} rows where other stations have {hours}")
    return Records(join(values, seconds), FEATURES, tuple(station for station, _ in stations))


def split(records: Records, protocol: str, seed: int) -> Splits:
    """Split by station. For its feature drops, the paper fills the gaps and joins the stations end to end instead."""
    if protocol == "published_drops":
        carried, _ = last_and_linear(records.series.values, records.series.lengths)
        return split_whole_windows(replace(records.series, values=carried), FEATURES)
    if absent := sorted({*_TEST, *_VALIDATION} - set(records.owners)):
        raise ProctiError(f"The Beijing data lacks the stations {', '.join(absent)}. Get all twelve from {_URL}.")
    series = _complete_rows(records.series) if protocol == "published" else records.series
    test, validation = np.isin(records.owners, _TEST), np.isin(records.owners, _VALIDATION)
    parts = series.select(~test & ~validation), series.select(validation), series.select(test)
    return Splits(*parts, FEATURES, exact_masks=protocol == "published")


def _complete_rows(series: Series) -> Series:
    assert series.seconds is not None
    complete = ~np.isnan(series.values).any(axis=1)
    return Series(series.values[complete], np.add.reduceat(complete, series.starts), series.seconds[complete])
