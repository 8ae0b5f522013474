"""A run's folder: one run at a time, and one config for good."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

import filelock
from ml_collections import ConfigDict

from procti_jax import config as configuration
from procti_jax.errors import ProctiError
from procti_jax.runtime import atomic, sharding
from procti_jax.runtime.folders import cache_folder, is_bucket
from procti_jax.training.seed_run import different_config

# A workdir with this file keeps its scores and its weights as they are.
FROZEN = "FROZEN.txt"


def results_folder(workdir: Path) -> Path:
    """The workdir, unless it is frozen or read-only. Then its new scores go to the cache."""
    if is_bucket(workdir) or not workdir.is_dir() or (os.access(workdir, os.W_OK) and not (workdir / FROZEN).exists()):
        return workdir
    return cache_folder() / "scores" / f"{workdir.name}-{hashlib.sha256(bytes(workdir)).hexdigest()[:8]}"


@contextlib.contextmanager
def claim(workdir: Path) -> Iterator[None]:
    """The lock is the operating system's, so it ends with the process, however that ends. A bucket has none."""
    with contextlib.ExitStack() as held:
        if sharding.is_writer() and not is_bucket(workdir):
            atomic.check_writable(workdir, folder=True)
            workdir.mkdir(parents=True, exist_ok=True)
            try:
                held.enter_context(filelock.FileLock(workdir / ".lock", timeout=0))
            except filelock.Timeout:
                raise ProctiError(f"Another run is using {workdir}. Wait for it, or choose a new --workdir.") from None
        yield


def check_config(workdir: Path, config: ConfigDict, also_free: tuple[str, ...] = ()) -> None:
    """Refuse a config unlike that of the checkpoints which the workdir holds, even if theirs are other seeds."""
    path = workdir / "config.json"
    has_run = path.exists() and any(step.name.isdigit() for step in workdir.glob("seed_*/checkpoints/*"))
    if has_run and (changed := configuration.differences(configuration.stored(path), config, also_free)):
        raise different_config(workdir, changed)


def record_config(workdir: Path, config: ConfigDict) -> None:
    """Write the workdir's config.json."""
    if sharding.is_writer():
        atomic.write_text(workdir / "config.json", json.dumps(configuration.flatten(config), indent=2) + "\n")
