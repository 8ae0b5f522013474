"""The config file that the launcher uses when it is given a workdir and no --config."""

from ml_collections import ConfigDict

from procti_jax.config import stored
from procti_jax.errors import ProctiError
from procti_jax.runtime.folders import run_folder


def get_config(workdir: str) -> ConfigDict:
    """The settings that the workdir's run was made with."""
    path = run_folder(workdir) / "config.json"
    if not path.is_file():
        raise ProctiError(f"{workdir} holds no run. Check the folder, or start one with --config=FILE.")
    return stored(path)
