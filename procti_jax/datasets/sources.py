"""Finding a benchmark set's files, downloading them where their terms allow."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from procti_jax.datasets import files
from procti_jax.datasets.downloads import Download
from procti_jax.errors import ProctiError
from procti_jax.runtime.folders import cache_folder, local

# Files wait here until the set is whole, or a part would pass for all of it.
_STAGING = ".downloading"


@dataclass(frozen=True)
class Publication:
    """Where a set's files are found, or fetched from."""

    name: str
    patterns: tuple[str, ...]
    # Completes the sentence "Get it from ...".
    origin: str
    # Tried in turn. Each has the whole set.
    locations: tuple[tuple[Download, ...], ...] = ()
    # How many files of the first pattern the whole set has, in or out of archives; 0 if that may vary.
    count: int = 0


def locate(source: Publication, path: str = "") -> list[Path]:
    """The set's files: under `path` if one is given, else in the data folder, downloading if need be."""
    folder = local(path).expanduser() if path else data_folder(source.name)
    if folder.is_file():
        return [folder]
    remedy = f"Get it from {source.origin}, and put it in {folder} (or set --config.data.path or PROCTI_DATA_DIR)."
    wanted = not (path or os.environ.get("PROCTI_OFFLINE") or _matches(source, folder))
    if wanted and (failures := _download(source, folder)):
        raise ProctiError(f"Could not download the {source.name} data ({'; '.join(failures)}). {remedy}")
    if found := _matches(source, folder):
        return found
    raise ProctiError(f"No {source.name} data ({' or '.join(source.patterns)}) in {folder}. {remedy}")


def _download(source: Publication, folder: Path) -> list[str]:
    """Why each location failed; nothing, if one did not."""
    failures = []
    for number, downloads in enumerate(source.locations):
        staging = folder / f"{_STAGING}-{number}"
        try:
            for download in downloads:
                download.fetch(staging)
            _check_count(source, staging)
            staging.rename(folder / "downloaded")
        except (OSError, ValueError) as error:
            failures.append(str(error))
        else:
            for leftover in folder.glob(f"{_STAGING}-*"):
                shutil.rmtree(leftover, ignore_errors=True)
            return []
    return failures


def _check_count(source: Publication, staging: Path) -> None:
    found = _matches(source, staging)
    try:
        names = {name for name, _ in files.contents(found, source.patterns[0])} if found and source.count else found
        if not names or len(names) < source.count:
            raise ProctiError(f"only {len(names):,} of the {source.count or 1:,} files came")
    except ProctiError:
        # An archive that is short or damaged would otherwise be taken again next time.
        for archive in (file for file in found if not file.match(source.patterns[0])):
            archive.unlink()
        raise


def _matches(source: Publication, folder: Path) -> list[Path]:
    """Files of the first pattern that has any, so that a zip and its unpacked copy are not both read."""
    for pattern in source.patterns:
        found = (path for path in folder.rglob(pattern) if not path.relative_to(folder).parts[0].startswith(_STAGING))
        if kept := sorted(found):
            return kept
    return []


def data_folder(name: str) -> Path:
    """The folder of one benchmark set."""
    return local(os.environ.get("PROCTI_DATA_DIR") or cache_folder() / "data") / name
