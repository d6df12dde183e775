"""A checked, atomic download into a cache folder."""

import os
from dataclasses import dataclass
from hashlib import sha256
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.error import HTTPError
from urllib.request import urlopen

from sklearn.datasets import get_data_home

# A longer wait suits a slow server, and is slower to report a dead one.
_TIMEOUT_SECONDS = 60
# A cap on what a wrong response can put in memory. It must exceed each data set's size.
_MOST_BYTES = 16 * 2**20


@dataclass(frozen=True)
class RemoteFile:
    name: str
    url: str
    sha256: str


def cached_file(remote: RemoteFile, data_home: Any, download_if_missing: bool) -> Path:
    """Return the file's path in ``data_home``, once its checksum is right."""
    folder = Path(get_data_home() if data_home is None else data_home).expanduser()
    path = folder / remote.name
    if path.exists():
        _verify(
            remote, path.read_bytes(), str(path), "Delete it to download it afresh."
        )
        return path
    by_hand = f"Save {remote.url} as {path}"
    if not download_if_missing:
        raise OSError(f"{path} is missing. {by_hand}, or set download_if_missing=True.")
    try:
        with urlopen(remote.url, timeout=_TIMEOUT_SECONDS) as response:
            content = response.read(_MOST_BYTES)
    except (OSError, HTTPException) as error:
        if isinstance(error, HTTPError):
            error.close()
        raise OSError(
            f"The download failed ({error}). {by_hand}, or try again."
        ) from error
    _verify(remote, content, f"The download from {remote.url}", "Try again.")
    folder.mkdir(parents=True, exist_ok=True)
    # A rename within one folder is atomic, so no reader sees half a file.
    with TemporaryDirectory(dir=folder) as scratch:
        draft = Path(scratch, remote.name)
        draft.write_bytes(content)
        os.replace(draft, path)
    return path


def _verify(remote: RemoteFile, content: bytes, source: str, remedy: str) -> None:
    digest = sha256(content).hexdigest()
    if digest != remote.sha256:
        raise OSError(
            f"{source} has the SHA-256 checksum {digest}, not {remote.sha256}. {remedy}"
        )
