"""Where caches and data sets live, and which paths can be used at all."""

import contextlib
import importlib.util
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import platformdirs

from procti_jax.errors import ProctiError

# `Path` has made one slash of the two, or a backslash. A single letter is a Windows drive.
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:[/\\]")
_CLUTTER = (".ds_store", "thumbs.db", "desktop.ini")

# As a path, this stands for the standard input or output.
STANDARD_STREAM = Path("-")


def is_clutter(name: str) -> bool:
    """Whether a file is one that a file manager, a spreadsheet or a stopped write leaves in folders."""
    return name.startswith(("._", "~$", ".~lock", ".partial-")) or name.lower() in _CLUTTER


def local(path: str | os.PathLike[str]) -> Path:
    """A URL would pass for a folder named after its scheme, which is lost with the machine."""
    if _URL.match(f"{os.fspath(path)}/"):
        raise ProctiError(
            f"{os.fspath(path)} is a URL, and only a local path can be used here. Copy the files, or mount the bucket "
            "as a folder with gcsfuse."
        )
    return Path(path)


def is_bucket(path: str | os.PathLike[str]) -> bool:
    """Whether a path lies in Google Cloud Storage."""
    return os.fspath(path).startswith("gs://")


def run_folder(path: str | os.PathLike[str]) -> Path:
    """A launcher's workdir, which may be in a bucket."""
    if not is_bucket(path):
        return local(path).expanduser().absolute()
    if os.environ.get("PROCTI_OFFLINE"):
        raise ProctiError(f"{os.fspath(path)} is a URL, and PROCTI_OFFLINE is set. Unset it, or give a local path.")
    if not importlib.util.find_spec("gcsfs"):
        raise ProctiError(f'{os.fspath(path)} is in a bucket, which needs a cloud client. Run `pip install ".[gcs]"`.')
    from etils import epath

    return cast(Path, epath.Path(path))


def seed_folders(workdir: Path) -> list[Path]:
    """Those of a run, from its lowest seed."""
    return sorted(workdir.glob("seed_*"), key=lambda path: (len(path.name), path.name))


@contextlib.contextmanager
def plainly_named(folder: Path) -> Iterator[Path]:
    """The folder, by a link if need be. Orbax takes a path for a pattern, and TensorStore takes it for a URL."""
    if is_bucket(folder) or set("[]*?#%|").isdisjoint(str(folder.absolute())):
        yield folder if is_bucket(folder) else folder.absolute()
        return
    with tempfile.TemporaryDirectory() as scratch:
        (link := Path(scratch, "link")).symlink_to(folder.absolute(), target_is_directory=True)
        yield link


def cache_folder() -> Path:
    """The folder for all that can be computed again."""
    return local(os.environ.get("PROCTI_CACHE_DIR") or platformdirs.user_cache_dir("procti-jax"))


def config_file(path: str) -> str:
    """The path as it is, unless it names one of the project's `configs` and there is no such file here."""
    if Path(path).parent != Path("configs") or Path(path).exists():
        return path
    package = Path(__file__).parents[1]
    # A wheel has them inside the package, and a clone beside it.
    return next((str(folder / path) for folder in (package, package.parent) if (folder / path).is_file()), path)
