"""The Jena weather station, every ten minutes: the 2020 file or the 2009-2016 one, split in time."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from procti_jax.data.series import Records, Splits, join
from procti_jax.datasets import files
from procti_jax.datasets.downloads import Download
from procti_jax.datasets.sources import Publication
from procti_jax.datasets.splitting import split_in_time, split_whole_windows

_URL = "https://storage.googleapis.com/tensorflow/tf-keras-datasets/jena_climate_2009_2016.csv.zip"
SOURCE = Publication(
    "weather",
    ("weather.csv", "jena_climate*.csv", "*.zip"),
    f"{_URL} (or use the 2020 weather.csv of the Autoformer benchmarks)",
    ((Download(_URL, "jena_climate_2009_2016.csv.zip"),),),
)
_SENTINEL = -9999


def read(paths: Sequence[Path]) -> Records:
    """Parse the station's file."""
    name, text = next(files.contents(paths, "*.csv"))
    frame = files.read_csv(name, text)
    stamps, measurements = frame.iloc[:, 0], frame.iloc[:, 1:]
    time_format = "%d.%m.%Y %H:%M:%S" if str(stamps.iloc[0])[2:3] == "." else "ISO8601"
    series = join([files.numbers(name, measurements)], [files.seconds(name, stamps, time_format)])
    return Records(series, tuple(measurements.columns), ("Jena",))


def split(records: Records, protocol: str, seed: int) -> Splits:
    """Split in time. The authors' scripts take -9999 for a value, and split between whole windows."""
    if protocol == "measured":
        return split_in_time(replace(records, series=records.series.without(records.series.values == _SENTINEL)))
    return split_whole_windows(records.series, records.features)
