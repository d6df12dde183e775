from dataclasses import replace
from functools import partial
from hashlib import sha256
from http.server import HTTPServer, SimpleHTTPRequestHandler
from shutil import copy
from threading import Thread

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ctexpectile.datasets import (
    _download,
    _fetch,
    fetch_dutch_boys,
    fetch_pitcher_salaries,
    make_bent_line,
)
from ctexpectile.datasets._download import RemoteFile, cached_file

CONTENT = b"some bytes"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Serve a folder on loopback. Yields it, and the description of a file in it."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    folder = tmp_path / "served"
    folder.mkdir()
    (folder / "file.bin").write_bytes(CONTENT)
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        thread = Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        url = f"http://127.0.0.1:{server.server_port}/file.bin"
        yield folder, RemoteFile("file.bin", url, sha256(CONTENT).hexdigest())
        server.shutdown()
        thread.join()


def test_a_download_is_cached(served, tmp_path):
    (folder, remote), home = served, tmp_path / "new" / "home"
    assert cached_file(remote, home, True).read_bytes() == CONTENT
    assert list(home.iterdir()) == [home / "file.bin"]
    (folder / "file.bin").unlink()
    assert cached_file(remote, home, False).read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("changed", "checksum"),
        ("gone", "download failed.*404"),
        ("rename", "disk full"),
    ],
)
def test_a_failed_download_leaves_nothing_behind(
    served, tmp_path, monkeypatch, fault, message
):
    (folder, remote), home = served, tmp_path / "home"
    home.mkdir()

    def refuse(*paths):
        raise OSError("disk full")

    if fault == "changed":
        (folder / "file.bin").write_bytes(CONTENT[:-1])
    elif fault == "gone":
        (folder / "file.bin").unlink()
    else:
        monkeypatch.setattr(_download.os, "replace", refuse)
    with pytest.raises(OSError, match=message):
        cached_file(remote, home, True)
    assert list(home.iterdir()) == []


@pytest.mark.parametrize(
    ("fetch", "name"),
    [(fetch_dutch_boys, "dutchboys.rda"), (fetch_pitcher_salaries, "bbsalaries.rda")],
)
def test_a_missing_or_damaged_file_is_refused(fetch, name, tmp_path):
    with pytest.raises(OSError, match=f"{name} is missing.*download_if_missing=True"):
        fetch(data_home=tmp_path, download_if_missing=False)
    (tmp_path / name).write_bytes(CONTENT)
    with pytest.raises(OSError, match=r"checksum.*Delete it"):
        fetch(data_home=tmp_path, download_if_missing=False)


@pytest.mark.parametrize(
    ("fetch", "constant", "n_rows"),
    [(fetch_dutch_boys, "DUTCH_BOYS", 6848), (fetch_pitcher_salaries, "PITCHERS", 176)],
)
def test_the_fetchers_download_and_read(
    fetch, constant, n_rows, served, data_home, tmp_path, monkeypatch
):
    (folder, local), remote = served, getattr(_fetch, constant)
    copy(data_home / remote.name, folder / "served.rda")
    url = local.url.replace("file.bin", "served.rda")
    monkeypatch.setattr(_fetch, constant, replace(remote, url=url))
    bunch = fetch(data_home=tmp_path, as_frame=True)
    X, y = fetch(data_home=tmp_path, download_if_missing=False, return_X_y=True)
    assert X.shape == (n_rows, 1)
    assert_array_equal(bunch.frame[bunch.feature_names], X)
    assert_array_equal(bunch.target, y)


@pytest.mark.parametrize("error", ["normal", "t4", "mixture"])
@pytest.mark.parametrize("tau", [0.3, 0.9])
def test_the_simulated_error_has_its_expectile_at_zero(error, tau):
    options = {"tau": tau, "error": error, "random_state": 0}
    X, y = make_bent_line(400_000, **options)
    x, z = X.T
    curve = 1 + 3 * x - 2 * np.maximum(x - 1.5, 0) + z
    assert abs(stats.expectile(y - curve, tau)) < 0.012
    spread = make_bent_line(400_000, heteroscedastic=True, **options)[1]
    assert_allclose(spread - curve, (y - curve) * (1 + 0.2 * z), atol=1e-12)
    assert_allclose([x.min(), x.max(), z.mean(), z.std()], [-2, 4, 1, 0.5], atol=0.005)
