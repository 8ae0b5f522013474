"""The benchmark sets by name."""

from ml_collections import ConfigDict

from procti_jax.data import beijing, gait, physionet, regimes, stock, weather
from procti_jax.data.cache import cached
from procti_jax.data.series import Splits
from procti_jax.data.sources import locate
from procti_jax.errors import ProctiError

# Each module offers SOURCE, read(paths) and split(records, protocol, seed).
_SETS = {module.SOURCE.name: module for module in (beijing, gait, physionet, stock, weather)}


def load_splits(data: ConfigDict, seed: int) -> Splits:
    if data.name in regimes.NAMES:
        return regimes.generate(regimes.mixture(data.window, informative=regimes.NAMES[data.name]), seed)[0]
    if data.name not in _SETS:
        raise ProctiError(f"There is no data set {data.name!r}. Choose one of: {', '.join([*_SETS, *regimes.NAMES])}.")
    module = _SETS[data.name]
    records = cached(data.name, locate(module.SOURCE, data.path), module.read)
    splits = module.split(records, data.protocol, seed)
    for name in ("train", "validation", "test"):
        longest = getattr(splits, name).lengths.max(initial=0)
        if longest < data.window:
            raise ProctiError(
                f"The {name} split of {data.name} is too short for one window: its longest series has "
                f"{longest} rows and a window needs {data.window}. Use the whole data set, or lower "
                "--config.data.window."
            )
    return splits
