"""Finding a benchmark set's files, downloading them where their terms allow."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

from procti_jax.errors import ProctiError
from procti_jax.runtime.folders import data_folder


@dataclass(frozen=True)
class Download:
    url: str
    filename: str
    sha256: str | None = None


@dataclass(frozen=True)
class Source:
    name: str
    patterns: tuple[str, ...]
    # Completes the sentence "Get it from ...".
    origin: str
    downloads: tuple[Download, ...] = ()


def locate(source: Source, path: str = "") -> list[Path]:
    """The set's files: under `path` if one is given, else in the data folder, downloading if need be."""
    folder = Path(path).expanduser() if path else data_folder(source.name)
    if folder.is_file():
        return [folder]
    remedy = f"Get it from {source.origin}, and put it in {folder} (or set --config.data.path or PROCTI_DATA_DIR)."
    # Marks a download that stopped between two files, which would otherwise pass for the whole set.
    unfinished = folder / ".downloading"
    wanted = unfinished.exists() or not _matches(source, folder)
    if wanted and source.downloads and not path and not os.environ.get("PROCTI_OFFLINE"):
        import pooch

        try:
            folder.mkdir(parents=True, exist_ok=True)
            unfinished.touch()
            for download in source.downloads:
                known_hash = download.sha256 and f"sha256:{download.sha256}"
                downloader = pooch.HTTPDownloader(timeout=30)
                pooch.retrieve(download.url, known_hash, download.filename, folder, downloader=downloader)
            unfinished.unlink()
        except (OSError, ValueError) as error:
            if not any((folder / download.filename).exists() for download in source.downloads):
                with contextlib.suppress(OSError):
                    unfinished.unlink()
            raise ProctiError(f"Could not download the {source.name} data ({error}). {remedy}") from error
    if files := _matches(source, folder):
        return files
    raise ProctiError(f"No {source.name} data ({' or '.join(source.patterns)}) in {folder}. {remedy}")


def _matches(source: Source, folder: Path) -> list[Path]:
    """Files of the first pattern that has any, so that a zip and its unpacked copy are not both read."""
    found = (sorted(folder.rglob(pattern)) for pattern in source.patterns)
    return next((files for files in found if files), [])
