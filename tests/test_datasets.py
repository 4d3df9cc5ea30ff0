"""Fetching the experiments' matrices, from a server on loopback."""

import functools
import http.server
import tarfile
import threading

import pooch
import pytest

from experiments import datasets

MARKET = "%%MatrixMarket matrix coordinate real general\n34 34 1\n1 2 5\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    (root := tmp_path / "served" / "Newman").mkdir(parents=True)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=root.parent)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for collection in "SUITESPARSE", "LIBSVM":
            monkeypatch.setattr(datasets, collection, f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "*")
        yield root.parent
        server.shutdown()


def test_an_archive_is_fetched_on_request_and_only_once(served):
    (served / "m").write_text(MARKET)
    with tarfile.open(served / "Newman" / "karate.tar.gz", "w:gz") as archive:
        archive.add(served / "m", "karate/karate.mtx")
    with pytest.raises(datasets.Unavailable, match="--download"):
        datasets.matrix("karate", None, download=False)
    assert datasets.matrix("karate", None, download=True)[0, 1] == 5
    (served / "Newman" / "karate.tar.gz").unlink()
    assert datasets.matrix("karate", None, download=True)[0, 1] == 5


def test_a_missing_or_wrong_file_is_reported(served):
    with pytest.raises(datasets.Unavailable, match="404"):
        datasets.matrix("a9a", None, download=True)
    (served / "a9a").write_text("1 1:1\n")
    with pytest.raises(datasets.Unavailable, match="shape"):
        datasets.matrix("a9a", None, download=True)


@pytest.mark.parametrize(("name", "remote"), [("a9a", "a9a"), ("karate", "Newman/karate.tar.gz")])
@pytest.mark.parametrize("content", ["<html>Try again later</html>", "1 1:1\n"])
def test_a_failed_download_does_not_stay_in_the_cache(served, tmp_path, name, remote, content):
    (served / remote).write_text(content)
    with pytest.raises(datasets.Unavailable, match="failed"):
        datasets.matrix(name, None, download=True)
    assert not list((tmp_path / "cache").iterdir())
