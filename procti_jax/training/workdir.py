"""A run's folder: one run at a time, and one config for good."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

import filelock
from ml_collections import ConfigDict

from procti_jax import config as configuration
from procti_jax.errors import ProctiError
from procti_jax.runtime import atomic, sharding
from procti_jax.training.member import different_config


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


def check_config(workdir: Path, config: ConfigDict, also_free: tuple[str, ...] = ()) -> None:
    """Refuse a config unlike the one whose checkpoints the workdir holds, even if theirs are other seeds."""
    path = workdir / "config.json"
    if not path.exists() or not any(workdir.glob("seed_*/checkpoints/[0-9]*")):
        return
    try:
        stored = configuration.unflatten(json.loads(path.read_text(encoding="utf-8")))
    except (ValueError, KeyError, TypeError) as error:
        raise ProctiError(f"{path} is damaged ({error}). Delete it: the checkpoints carry the config too.") from error
    if changed := configuration.differences(stored, config, also_free):
        raise different_config(workdir, changed)


def record_config(workdir: Path, config: ConfigDict) -> None:
    if sharding.is_writer():
        atomic.write_text(workdir / "config.json", json.dumps(configuration.flatten(config), indent=2) + "\n")
