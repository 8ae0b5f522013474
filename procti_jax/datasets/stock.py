"""Google's daily share prices, without dates, split in time."""

from collections.abc import Sequence
from pathlib import Path

from procti_jax.data.series import Records, Splits, join
from procti_jax.datasets import files
from procti_jax.datasets.sources import Publication
from procti_jax.datasets.splitting import split_in_time

# The file states no licence, so fetching it is left to the user.
SOURCE = Publication(
    "stock", ("stock_data.csv",), "https://raw.githubusercontent.com/jsyoon0823/TimeGAN/master/data/stock_data.csv"
)
FEATURES = ("Open", "High", "Low", "Close", "Adj_Close", "Volume")


def read(paths: Sequence[Path]) -> Records:
    """Parse the one series of prices."""
    name, text = next(files.contents(paths, "*.csv"))
    frame = files.read_csv(name, text, FEATURES)
    return Records(join([files.numbers(name, frame[list(FEATURES)])]), FEATURES, ("Google",))


def split(records: Records, protocol: str, seed: int) -> Splits:
    """Split in time."""
    return split_in_time(records)
