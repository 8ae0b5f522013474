"""Fetching a set's files from one location."""

import re
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urljoin, urlsplit

from tqdm.auto import tqdm

_SECONDS, _CONNECTIONS = 30, 8


@dataclass(frozen=True)
class Download:
    """One file to fetch."""

    url: str
    filename: str
    sha256: str | None = None
    # If given, the address is a folder's index, and the files that it links whose names match go in `filename`.
    linked: str = ""
    # Whether that folder is in a public S3 bucket, which has a listing in place of an index page.
    bucket: bool = False

    def fetch(self, folder: Path) -> None:
        """Files that are there already stay, so a stopped download resumes."""
        import pooch

        if self.linked:
            return self._fetch_linked(folder / self.filename)
        known_hash, downloader = self.sha256 and f"sha256:{self.sha256}", pooch.HTTPDownloader(timeout=_SECONDS)
        path = Path(pooch.retrieve(self.url, known_hash, self.filename, folder, downloader=downloader))
        if path.suffix == ".zip" and not zipfile.is_zipfile(path):
            path.unlink()
            raise ValueError(f"{self.url} is not a zip file")

    def _listing(self, get: Callable[..., bytes]) -> Iterator[str]:
        """The names in the folder, from S3's ListObjectsV2, which gives up to a thousand at a time."""
        prefix = urlsplit(self.url).path.removeprefix("/")
        query = {"list-type": "2", "prefix": prefix}
        while keys := re.findall("<Key>(.*?)</Key>", get(urljoin(self.url, "/"), **query).decode(errors="replace")):
            # A server that ignores `start-after` would otherwise be asked for ever.
            if keys[-1] <= query.get("start-after", ""):
                return
            yield from (key.removeprefix(prefix) for key in keys)
            query["start-after"] = keys[-1]

    def _fetch_linked(self, folder: Path) -> None:
        import requests
        from requests.adapters import HTTPAdapter, Retry

        with requests.Session() as session, ThreadPoolExecutor(_CONNECTIONS) as pool:
            session.mount(self.url, HTTPAdapter(max_retries=Retry(3, status_forcelist=(429, 503), backoff_factor=1)))

            def get(address: str, **query: str) -> bytes:
                response = session.get(address, params=query, timeout=_SECONDS)
                response.raise_for_status()
                return response.content

            def save(name: str) -> None:
                (partial := folder / f".{name}.partial").write_bytes(get(self.url + name))
                partial.replace(folder / name)

            if self.bucket:
                names = {name for name in self._listing(get) if re.fullmatch(self.linked, name)}
            else:
                names = set(re.findall(rf'href="({self.linked})"', get(self.url).decode(errors="replace")))
            folder.mkdir(parents=True, exist_ok=True)
            wanted = sorted(name for name in names if not (folder / name).exists())
            list(tqdm(pool.map(save, wanted), desc=self.filename, total=len(wanted), unit="file", disable=None))
