"""Where caches and data sets live, and which paths can be used at all."""

import os
import re
from pathlib import Path

import platformdirs

from procti_jax.errors import ProctiError

# `Path` has made one slash of the two, or a backslash. A single letter is a Windows drive.
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:[/\\]")

# As a path, this stands for the standard input or output.
STANDARD_STREAM = Path("-")


def is_clutter(name: str) -> bool:
    """Whether a file is one that a file manager, a spreadsheet or a stopped write leaves in folders."""
    return name.startswith(("._", "~$", ".~lock", ".partial-")) or name.lower() in (
        ".ds_store",
        "thumbs.db",
        "desktop.ini",
    )


def local(path: str | os.PathLike[str]) -> Path:
    """A URL would pass for a folder named after its scheme, which is lost with the machine."""
    if _URL.match(f"{os.fspath(path)}/"):
        raise ProctiError(
            f"{os.fspath(path)} is a URL, and only local paths can be used. Mount the bucket as a folder, as with "
            "`gcsfuse --implicit-dirs --rename-dir-limit=1000 BUCKET /mnt/bucket`, and give a path under that."
        )
    return Path(path)


def cache_folder() -> Path:
    """The folder for all that can be computed again."""
    return local(os.environ.get("PROCTI_CACHE_DIR") or platformdirs.user_cache_dir("procti-jax"))


def data_folder(name: str) -> Path:
    """The folder of one benchmark set."""
    return local(os.environ.get("PROCTI_DATA_DIR") or cache_folder() / "data") / name


def config_file(path: str) -> str:
    """The path as it is, unless it names one of the project's `configs` and there is no such file here."""
    if Path(path).parent != Path("configs") or Path(path).exists():
        return path
    package = Path(__file__).parents[1]
    # A wheel has them inside the package, and a clone beside it.
    return next((str(folder / path) for folder in (package, package.parent) if (folder / path).is_file()), path)
