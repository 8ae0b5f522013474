"""The config file that the launcher uses when it is given a workdir and no --config."""

from pathlib import Path

from ml_collections import ConfigDict

from procti_jax.config import stored
from procti_jax.errors import ProctiError
from procti_jax.runtime.folders import run_folder


def path_of(workdir: str) -> Path:
    """A workdir's config.json. `workdir` may also be that file."""
    path = run_folder(workdir)
    if not (path := path if path.is_file() else path / "config.json").is_file():
        raise ProctiError(f"{workdir} holds no run. Check the folder, or start one with --config=FILE.")
    return path


def get_config(workdir: str) -> ConfigDict:
    """The settings that the workdir's run was made with. A saved file never has a network imported."""
    config = stored(path_of(workdir))
    if config.get("model", {}).get("network"):
        config.model.network = ""
    return config
