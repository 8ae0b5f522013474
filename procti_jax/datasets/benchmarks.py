"""The benchmark sets by name."""

import logging
from functools import cached_property

from ml_collections import ConfigDict

from procti_jax.data.series import Records, Splits
from procti_jax.datasets import beijing, gait, physionet, physionet2012, regimes, stock, weather
from procti_jax.datasets.cache import cached
from procti_jax.datasets.sources import locate
from procti_jax.errors import ProctiError

_log = logging.getLogger(__name__)
# Each module offers SOURCE, read(paths) and split(records, protocol, seed).
_SETS = {module.SOURCE.name: module for module in (beijing, gait, physionet, physionet2012, stock, weather)}


class Benchmark:
    """A set, read once however many seeds split it. The latest seed's splits are kept."""

    def __init__(self, data: ConfigDict) -> None:
        if data.name not in {*_SETS, *regimes.NAMES}:
            names = ", ".join([*_SETS, *regimes.NAMES])
            raise ProctiError(f"There is no data set {data.name!r}. Choose one of: {names}.")
        self._data = data
        self._latest: dict[int, Splits] = {}

    @cached_property
    def _records(self) -> Records:
        module = _SETS[self._data.name]
        records = cached(self._data.name, locate(module.SOURCE, self._data.path), module.read)
        if len(records.owners) < module.SOURCE.count:
            _log.warning(
                "Only %s of the %s records of %s are there, so scores are not comparable. Get the rest from %s.",
                *(f"{count:,}" for count in (len(records.owners), module.SOURCE.count)),
                self._data.name,
                module.SOURCE.origin,
            )
        return records

    def splits(self, seed: int) -> Splits:
        """The training, validation and test data of one seed."""
        if seed not in self._latest:
            self._latest = {seed: self._split(seed)}
        return self._latest[seed]

    def _split(self, seed: int) -> Splits:
        data = self._data
        if data.name in regimes.NAMES:
            return regimes.generate(regimes.mixture(data.window, informative=regimes.NAMES[data.name]), seed)[0]
        splits = _SETS[data.name].split(self._records, data.protocol, seed)
        for name in ("train", "validation", "test"):
            longest = getattr(splits, name).lengths.max(initial=0)
            if longest < data.window:
                raise ProctiError(
                    f"The {name} split of {data.name} is too short for one window: its longest series has "
                    f"{longest} rows and a window needs {data.window}. Use the whole data set, or lower "
                    "--config.data.window."
                )
        return splits


def load_splits(data: ConfigDict, seed: int) -> Splits:
    """Read and split the set that `config.data` names."""
    return Benchmark(data).splits(seed)
