"""Copies of strain files on the web. A copy that has its name is whole."""

import fcntl
import logging
import time
from pathlib import Path
from urllib.parse import urlsplit

import requests

from stream_rp.errors import InputError
from stream_rp.io.atomic import atomic_path, require_writable
from stream_rp.io.reading import reading
from stream_rp.io.strain import list_series

_log = logging.getLogger(__name__)
_TIMEOUT_S = 30
"""A choice: how long the server may stay silent during a download."""
_WAITS_S = (1, 4, 16, 64)
"""A choice: the pauses before each further try. They outlast a server's restart."""
_PASSING = (408, 429, 500, 502, 503, 504)
"""The statuses of HTTP that another try may mend."""
_BLOCK_BYTES = 2**20


def place_of(url: str, folder: Path) -> Path:
    """Return where the copy of a file goes."""
    address = urlsplit(url)
    if address.scheme not in ("http", "https"):
        raise InputError("the server names a file that is not on the web")
    return folder / Path(address.path).name


def download(url: str, path: Path) -> None:
    """Copy a strain file, unless that is done. Of processes that want it at once, one does it."""
    if path.is_file():
        return
    lock = _lock_of(path)
    require_writable(lock)
    with lock.open("a") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        if not path.is_file():
            _remove_partials(path)
            _log.info("downloading %s", url)
            with atomic_path(path) as hidden:
                _copy_patiently(url, hidden)
                with reading(f"what {url} gave"):
                    list_series(hidden)
        lock.unlink(missing_ok=True)


def discard(path: Path) -> None:
    """Delete a copy, or what an interrupted download has left of it."""
    _remove_partials(path)
    for own in (path, _lock_of(path)):
        own.unlink(missing_ok=True)


def begun(folder: Path) -> set[str]:
    """Return the names of the files that are in a folder, or were to be."""
    return {path.name.removeprefix(".").removesuffix(".lock") for path in folder.glob("*")}


def _lock_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.lock")


def _remove_partials(path: Path) -> None:
    for own in path.parent.glob(".????????.partial.*"):
        if own.name.endswith(f".partial.{path.name}"):
            own.unlink(missing_ok=True)


def _copy_patiently(url: str, path: Path) -> None:
    for wait_s in (*_WAITS_S, None):
        try:
            return _copy(url, path)
        except requests.RequestException as error:
            status = error.response.status_code if isinstance(error, requests.HTTPError) else None
            cause = f"HTTP status {status}" if status else type(error).__name__
            if wait_s is None or (status and status not in _PASSING):
                raise InputError(f"{url} cannot be downloaded ({cause})") from error
            _log.info("%s: %s; trying again in %g s", url, cause, wait_s)
            time.sleep(wait_s)
    return None


def _copy(url: str, path: Path) -> None:
    with requests.get(url, stream=True, timeout=_TIMEOUT_S) as answer, path.open("wb") as target:
        answer.raise_for_status()
        target.writelines(answer.iter_content(_BLOCK_BYTES))
