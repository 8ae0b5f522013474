"""Where caches and data sets live."""

import os
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    return Path(os.environ.get("PROCTI_CACHE_DIR") or platformdirs.user_cache_dir("procti-jax"))


def data_folder(name: str) -> Path:
    return Path(os.environ.get("PROCTI_DATA_DIR") or cache_folder() / "data") / name
