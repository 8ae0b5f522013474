"""Downloading, from a server on loopback."""

import functools
import hashlib
import http.server
import io
import threading
import zipfile
from dataclasses import replace
from urllib.parse import parse_qsl, urlsplit

import pytest

from procti_jax import ProctiError
from procti_jax.datasets import files
from procti_jax.datasets.downloads import Download
from procti_jax.datasets.sources import Publication, locate

STAYS = {f"p{number}.psv": f"HR|MAP\n{number}|80\n" for number in range(4)}
SOURCE = Publication("stays", ("*.psv", "*.zip"), "the publisher", count=4)


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)
    return buffer.getvalue()


class Handler(http.server.SimpleHTTPRequestHandler):
    """Serves files, and lists them as S3 does, three keys at a time."""

    def do_GET(self):
        query = dict(parse_qsl(urlsplit(self.path).query))
        if query.get("list-type") != "2":
            return super().do_GET()
        keys = sorted(["set/index.html", "set2/p9.psv", *(f"set/{name}" for name in STAYS)])
        keys = [key for key in keys if key.startswith(query["prefix"]) and key > query.get("start-after", "")]
        contents = "".join(f"<Contents><Key>{key}</Key><Size>9</Size></Contents>" for key in keys[:3])
        self.send_response(200)
        self.end_headers()
        self.wfile.write(f"<ListBucketResult><KeyCount>3</KeyCount>{contents}</ListBucketResult>".encode())


@pytest.fixture
def address(tmp_path, monkeypatch):
    (served := tmp_path / "served" / "set").mkdir(parents=True)
    for name, text in STAYS.items():
        (served / name).write_text(text)
    (served.parent / "short.zip").write_bytes(zipped(dict(list(STAYS.items())[:3])))
    (served.parent / "whole.zip").write_bytes(zipped({"inner.zip": zipped(STAYS)}))
    (served.parent / "page.zip").write_text("<html>Moved</html>")
    monkeypatch.delenv("PROCTI_OFFLINE")
    monkeypatch.setenv("PROCTI_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    handler = functools.partial(Handler, directory=served.parent)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def fetched(*downloads):
    return dict(files.contents(locate(replace(SOURCE, locations=tuple((one,) for one in downloads))), "*.psv"))


def test_a_download_is_checked_against_its_hash(address, tmp_path):
    with pytest.raises(ProctiError, match="(?s)Could not download.*SHA256.*Get it from the publisher"):
        fetched(Download(address + "whole.zip", "set.zip", "0" * 64))
    digest = hashlib.sha256((tmp_path / "served" / "whole.zip").read_bytes()).hexdigest()
    assert fetched(Download(address + "whole.zip", "set.zip", digest)) == STAYS


def test_locations_are_tried_in_turn_until_one_has_every_file(address):
    failing = [Download(address + name, "set.zip") for name in ("gone.zip", "page.zip", "short.zip")]
    with pytest.raises(ProctiError, match="404.*not a zip file; only 3 of the 4 files came"):
        fetched(*failing)
    assert fetched(*failing, Download(address + "set/", "set", linked=r"p\d\.psv")) == STAYS


def test_a_bucket_is_listed_page_by_page(address):
    assert fetched(Download(address + "set/", "set", linked=r"p\d\.psv", bucket=True)) == STAYS


def test_a_part_never_passes_for_the_whole_and_is_not_fetched_twice(address, tmp_path):
    listing, served = Download(address + "set/", "set", linked=r"p\d\.psv"), tmp_path / "served" / "set"
    (served / "p3.psv").unlink()
    with pytest.raises(ProctiError, match="only 3 of the 4"):
        fetched(listing)
    with pytest.raises(ProctiError, match="No stays data"):
        fetched()
    (served / "p0.psv").write_text("fetched twice")
    (served / "p3.psv").write_text(STAYS["p3.psv"])
    assert fetched(listing) == STAYS
