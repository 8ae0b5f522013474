"""Google's daily share prices, without dates, split in time."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from procti_jax.data.scaling import Scaler
from procti_jax.data.series import Records, Splits, join
from procti_jax.data.windows import tiles
from procti_jax.datasets import files
from procti_jax.datasets.sources import Publication
from procti_jax.datasets.splitting import split_in_time

# The file states no licence, so fetching it is left to the user.
SOURCE = Publication(
    "stock", ("stock_data.csv",), "https://raw.githubusercontent.com/jsyoon0823/TimeGAN/master/data/stock_data.csv"
)
FEATURES = ("Open", "High", "Low", "Close", "Adj_Close", "Volume")
_PUBLISHED_WINDOW = 48


def read(paths: Sequence[Path]) -> Records:
    """Parse the one series of prices."""
    name, text = next(files.contents(paths, "*.csv"))
    frame = files.read_csv(name, text, FEATURES)
    return Records(join([files.numbers(name, frame[list(FEATURES)])]), FEATURES, ("Google",))


def split(records: Records, protocol: str, seed: int) -> Splits:
    """Split in time. The authors' scripts start the test a row later, and scale by the whole training windows."""
    splits = split_in_time(records)
    if protocol == "measured":
        return splits
    rows, windows = len(records.series.values), splits.train.pieces(*tiles(splits.train.lengths, _PUBLISHED_WINDOW).T)
    test = records.series.pieces(np.array([int(0.85 * rows)]), np.array([rows - int(0.85 * rows)]))
    mean, deviation, *_ = Scaler.fit(windows)
    return replace(splits, test=test, scaled_by=windows, scoring_units=(mean, deviation), published_masks=_mask_numbers)


def _mask_numbers(seed: int, ratio: float, split: str) -> np.random.RandomState:
    """Only those of the test split are known to be the authors'."""
    return np.random.RandomState(seed + 999 + round(1000 * ratio) + 200_000 * (split == "test"))
