"""The strain around a published event, from the Gravitational Wave Open Science Center."""

import logging
import shutil
from pathlib import Path
from urllib.parse import urlsplit

from stream_rp.errors import InputError
from stream_rp.io.atomic import atomic_path

_log = logging.getLogger(__name__)
DEFAULT_HOST = "https://gwosc.org"
_TIMEOUT_S = 30


def fetch_event(event: str, host: str, folder: Path, *, short: bool) -> tuple[float, list[Path]]:
    """Return the event's time and its files, which are downloaded unless `folder` has them.

    They hold 32 s if `short` is asked for and the release has such files, and else 4096 s.
    """
    import requests
    from gwosc import datasets, locate
    from gwpy.io.remote import open_remote_file

    try:
        gps_time, paths = float(datasets.event_gps(event, host=host)), []
        for detector in sorted(datasets.event_detectors(event, host=host)):
            length = {"duration": 32 if short else 4096}
            for url in locate.get_event_urls(event, detector=detector, host=host, **length):
                if urlsplit(url).scheme not in ("http", "https"):
                    raise InputError(f"--event {event}: {host} names a file that is not on the web")
                paths.append(folder / Path(urlsplit(url).path).name)
                if not paths[-1].is_file():
                    _log.info("downloading %s", url)
                    remote = open_remote_file(
                        url, cache=False, remote_timeout=_TIMEOUT_S, show_progress=False
                    )
                    with (
                        remote as source,
                        atomic_path(paths[-1]) as path,
                        path.open("wb") as target,
                    ):
                        shutil.copyfileobj(source, target)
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
    return gps_time, paths
