"""A run's folder: one run at a time, and one config for good."""

import contextlib
import json
import logging
from collections.abc import Iterator
from pathlib import Path

import filelock
from ml_collections import ConfigDict

from procti_jax import config as configuration
from procti_jax.errors import ProctiError
from procti_jax.runtime import atomic, sharding
from procti_jax.training.seed_run import different_config

_log = logging.getLogger(__name__)


@contextlib.contextmanager
def claim(workdir: Path) -> Iterator[None]:
    """The lock is the operating system's, so it ends with the process, however that ends."""
    with contextlib.ExitStack() as held:
        if sharding.is_writer():
            atomic.check_writable(workdir, folder=True)
            workdir.mkdir(parents=True, exist_ok=True)
            try:
                held.enter_context(filelock.FileLock(workdir / ".lock", timeout=0))
            except filelock.Timeout:
                raise ProctiError(f"Another run is using {workdir}. Wait for it, or choose a new --workdir.") from None
        yield


def _recorded(workdir: Path) -> tuple[ConfigDict | None, set[str]]:
    """The settings of the checkpoints that the workdir holds, even if theirs are other seeds, and their keys."""
    path = workdir / "config.json"
    if not path.exists() or not any(workdir.glob("seed_*/checkpoints/[0-9]*")):
        return None, set()
    return configuration.stored(path)


def agreed_config(workdir: Path, config: ConfigDict, also_free: tuple[str, ...] = ()) -> ConfigDict:
    """The config to go on with. One unlike the workdir's is refused.

    Settings that are newer than the workdir stay at their defaults, so that the command that began it still works
    after a config file has turned them on.
    """
    stored, recorded = _recorded(workdir)
    if stored is None:
        return config
    newer = [key for key in configuration.changed_keys(stored, config) if key not in recorded]
    agreed = configuration.unflatten(configuration.flatten(config) | {key: stored[key] for key in newer})
    if changed := configuration.differences(stored, agreed, also_free):
        raise different_config(workdir, changed)
    if newer:
        _log.warning(
            "%s is older than %s, and goes on without. To use that, choose a new --workdir.",
            workdir,
            " and ".join(newer),
        )
    return agreed


def record_config(workdir: Path, config: ConfigDict) -> None:
    """Write the workdir's config.json."""
    if sharding.is_writer():
        recorded, settings = _recorded(workdir)[1], configuration.flatten(config)
        # The keys that an older workdir lacks are how it is known to be older.
        kept = {
            key: value
            for key, value in settings.items()
            if not recorded or key in recorded or configuration.is_free(key)
        }
        atomic.write_text(workdir / "config.json", json.dumps(kept, indent=2) + "\n")
