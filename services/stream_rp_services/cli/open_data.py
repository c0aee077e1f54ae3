"""The strain around a published event, from the Gravitational Wave Open Science Center."""

import logging
import shutil
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from stream_rp.errors import InputError
from stream_rp.io.atomic import atomic_path

_log = logging.getLogger(__name__)
DEFAULT_HOST = "https://gwosc.org"
_TIMEOUT_S = 30
"""A choice: how long the server may stay silent during a download."""
SHORT_S = 32
_LONG_S = 4096
"""The two lengths of the files that GWOSC publishes for an event."""


def fetch_event(event: str, host: str, folder: Path, *, short: bool) -> tuple[float, list[Path]]:
    """Return an event's GPS time and its strain files.

    Parameters
    ----------
    event
        Its name, such as GW150914.
    host
        The server's URL.
    folder
        Where the files go. Those that are there already are not downloaded again.
    short
        Whether to ask for the files of 32 s rather than those of 4096 s.
    """
    import requests
    from gwosc import datasets, locate

    def locate_files(detector: str) -> list[str]:
        find = partial(locate.get_event_urls, event, detector=detector, host=host)
        if not short and (urls := find(duration=_LONG_S)):
            return list(urls)
        urls = find(duration=SHORT_S)
        if urls and not short:
            _log.warning("--event %s: %s has only %d s of %s", event, host, SHORT_S, detector)
        return list(urls)

    try:
        gps_time = float(datasets.event_gps(event, host=host))
        detectors = sorted(datasets.event_detectors(event, host=host))
        urls = {detector: locate_files(detector) for detector in detectors}
        paths = [_download(event, url, folder) for own in urls.values() for url in own]
    except InputError:
        raise
    except Exception as error:  # The two libraries' errors share no narrower base class.
        if isinstance(error, requests.HTTPError) and error.response.status_code == 404:
            raise InputError(f"--event {event}: {host} knows no such event") from error
        raise InputError(
            f"--event {event}: {host} cannot be reached, or gave no usable answer "
            f"({type(error).__name__}). If you are offline, give the strain files instead"
        ) from error
    if not paths:
        raise InputError(f"--event {event}: {host} has no strain for it")
    if lacking := [detector for detector, own in urls.items() if not own]:
        _log.warning("--event %s: %s has no strain from %s", event, host, ", ".join(lacking))
    return gps_time, paths


def _download(event: str, url: str, folder: Path) -> Path:
    from gwpy.io.remote import open_remote_file

    address = urlsplit(url)
    if address.scheme not in ("http", "https"):
        raise InputError(f"--event {event}: the server names a file that is not on the web")
    path = folder / Path(address.path).name
    if path.is_file():
        return path
    _log.info("downloading %s", url)
    remote = open_remote_file(url, cache=False, remote_timeout=_TIMEOUT_S, show_progress=False)
    with remote as source, atomic_path(path) as hidden, hidden.open("wb") as target:
        shutil.copyfileobj(source, target)
    return path
