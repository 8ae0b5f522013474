"""The benchmark sets by name."""

import hashlib
import importlib
import logging
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from procti_jax.config import SHORTEST_WINDOW, data_seed
from procti_jax.data.clock import with_cycle
from procti_jax.data.series import SPLITS, Records, Splits
from procti_jax.datasets import own_table
from procti_jax.errors import ProctiError

_log = logging.getLogger(__name__)
# Each is a module that offers SOURCE, read(paths) and split(records, protocol, seed), and is imported when it is read.
_SETS = ("beijing", "gait", "physionet", "physionet2012", "stock", "weather")
_SETS_OF_TSI_BENCH = ("tsi_etth1", "tsi_beijing", "tsi_pedestrian")
# The generated sets, and whether their regimes differ.
REGIMES = {"regimes": True, "regimes-alike": False}
_NAMES = (*_SETS, *_SETS_OF_TSI_BENCH, *REGIMES, own_table.NAME)


def _module(name: str) -> Any:
    if name in _SETS_OF_TSI_BENCH:
        return importlib.import_module(f"{__package__}.tsi_bench").SETS[name]
    return importlib.import_module(f"{__package__}.{name}") if name in _SETS else own_table


class Benchmark:
    """A set, read once however many seeds split it. The latest seed's splits are kept."""

    def __init__(self, data: ConfigDict, read_table: own_table.TableReader | None = None) -> None:
        if data.name not in _NAMES:
            raise ProctiError(f"There is no data set {data.name!r}. Choose one of: {', '.join(_NAMES)}.")
        self._data, self._read_table = data, read_table
        self._latest: dict[int, Splits] = {}

    @cached_property
    def _records(self) -> Records:
        if self._data.name == own_table.NAME:
            return own_table.read(self._data, self._read_table)
        from procti_jax.datasets.cache import cached
        from procti_jax.datasets.sources import locate

        module = _module(self._data.name)
        records = cached(self._data.name, locate(module.SOURCE, self._data.path), module.read)
        if len(records.owners) < module.SOURCE.count:
            _log.warning(
                "Only %s of the %s records of %s are there, so scores are not comparable. Get the rest from %s.",
                *(f"{count:,}" for count in (len(records.owners), module.SOURCE.count)),
                self._data.name,
                module.SOURCE.origin,
            )
        return records

    @cached_property
    def digest(self) -> str:
        """Tells one file's values from another's, whatever the seed. Generated data has none."""
        if self._data.name in REGIMES:
            return ""
        own = self._records.splits
        parts = [own.test.values, own.validation.values, *own.test_masks.values()] if own else []
        digest = hashlib.sha256()
        for part in parts or [self._records.series.values]:
            digest.update(np.nan_to_num(part.astype(np.float32), nan=np.inf).tobytes())
        return digest.hexdigest()[:8]

    @cached_property
    def window(self) -> int:
        """The config's window, or for a user's table with a window of 0, one that suits it."""
        return self._data.window or own_table.automatic_window(self._records)

    def splits(self, seed: int) -> Splits:
        """The training, validation and test data of one seed."""
        if (seed := data_seed(self._data, seed)) not in self._latest:
            self._latest = {seed: self._with_covariates(self.split_by(seed))}
        return self._latest[seed]

    def _with_covariates(self, splits: Splits) -> Splits:
        if self._data.cycle:
            cyclic: dict[str, Any] = {name: with_cycle(getattr(splits, name), self._data.cycle) for name in SPLITS}
            splits = replace(splits, **cyclic)
        if (known := splits.train.covariates) is None:
            return splits
        deviation = np.where(known.std(axis=0) > 1e-6 * np.abs(known).max(axis=0), known.std(axis=0), 1)
        return replace(splits, covariate_units=np.stack([known.mean(axis=0), deviation]))

    def split_by(self, seed: int) -> Splits:
        """As `splits`, but by this very seed whatever `data.seed` is, and with no covariates added."""
        data = self._data
        if data.name in REGIMES:
            from procti_jax.datasets import regimes

            return regimes.generate(regimes.mixture(data.window, informative=REGIMES[data.name]), seed)[0]
        splits = _module(data.name).split(self._records, data.protocol, seed)
        longest = {name: getattr(splits, name).lengths.max(initial=0) for name in SPLITS}
        name = min(longest, key=longest.__getitem__)
        if longest[name] < self.window:
            remedy = f"or lower --config.data.window to {longest[name]} or less"
            if longest[name] < SHORTEST_WINDOW:
                remedy = "or fill it with `procti impute`, which takes short series"
            raise ProctiError(
                f"The {name} split of {data.name} is too short for one window: its longest series has "
                f"{longest[name]} rows and a window needs {self.window}. Use more data, {remedy}."
            )
        return splits
