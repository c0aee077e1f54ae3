"""Asking the Gravitational Wave Open Science Center for an event's strain, or for a run's."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from stream_rp.core.gps import utc_text
from stream_rp.errors import InputError

_log = logging.getLogger(__name__)
DEFAULT_HOST = "https://gwosc.org"
SHORT_S = 32
_LONG_S = 4096
"""The two lengths of the files that GWOSC publishes. A run's begin at multiples of the longer."""
_RATE_HZ = 4096
_PAGE_SIZE = 500
"""A choice: the files in one answer. The server's own 20 would take a run hundreds of requests."""


class Event(NamedTuple):
    """What a server says of an event."""

    name: str
    host: str
    gps_time: float
    detectors: list[str]
    run: str | None
    """The observing run, whose bulk files serve an event that has none of its own."""


def find_event(name: str, host: str) -> Event:
    """Ask a server for an event, such as GW150914."""
    from gwosc.api import v2

    with _asking(f"--event {name}", host):
        told = v2.fetch_event_version(name, host=host)
        return Event(name, host, float(told["gps"]), sorted(told["detectors"]), told.get("run"))


def fetch_strain(
    event: Event, folder: Path, start_gps: float, end_gps: float, *, short: bool
) -> list[Path]:
    """Return an event's own strain files, or else all its run's files between two times.

    Parameters
    ----------
    event
        What `find_event` has given.
    folder
        Where the files go. Those that are there already are not downloaded again.
    start_gps, end_gps
        The times that are to be searched.
    short
        Whether the event's files of 32 s will do. Else they are the last resort.
    """
    from stream_rp.io.downloads import download, place_of

    with _asking(f"--event {event.name}", event.host):
        urls = {
            detector: _locate(event, detector, start_gps, end_gps, short=short)
            for detector in event.detectors
        }
        paths = {url: place_of(url, folder) for own in urls.values() for url in own}
    for url, path in paths.items():
        download(url, path)
    if not paths:
        raise InputError(f"--event {event.name}: {event.host} has no strain for it")
    if lacking := ", ".join(detector for detector, own in urls.items() if not own):
        _log.warning("--event %s: %s has no strain from %s", event.name, event.host, lacking)
    return list(paths.values())


def _locate(
    event: Event, detector: str, start_gps: float, end_gps: float, *, short: bool
) -> list[str]:
    """Return the URLs of one detector's files. From GWTC-4.0 on, events have none of their own."""
    from gwosc.api import v2

    def own_files(duration_s: int) -> list[str]:
        files = v2.fetch_event_strain_data(
            event.name, detector, sample_rate=_RATE_HZ, duration=duration_s, host=event.host
        )
        return [file["download_url"] for file in files]

    if urls := (short and own_files(SHORT_S)) or own_files(_LONG_S):
        return urls
    if event.run and (urls := _bulk_urls(event.host, event.run, detector, start_gps, end_gps)):
        return urls
    if urls := [] if short else own_files(SHORT_S):
        _log.warning(
            "--event %s: %s has only %d s of %s", event.name, event.host, SHORT_S, detector
        )
    return urls


class Run(NamedTuple):
    """The part of an observing run that is asked for."""

    name: str
    host: str
    parts: list[tuple[str, str]]
    """The server's name of a run, such as O3a, with one of its detectors."""
    start_gps: float
    end_gps: float


def find_run(
    name: str,
    host: str,
    detectors: Sequence[str] | None,
    start_gps: float | None,
    end_gps: float | None,
) -> Run:
    """Ask a server for a run. O3 stands for O3a and O3b. By default, all of it is taken."""
    from gwosc.api import v2

    option = f"--run {name}"
    plain = name.strip().upper().removesuffix("_4KHZ_R1")
    with _asking(option, host, "list of runs"):
        runs = sorted(v2.fetch_runs(host=host), key=lambda run: run["gps_start"])
        named = [run for run in runs if run["name"].upper() == plain]
        named = named or [r for r in runs if re.sub("[a-z]$", "", r["name"]).upper() == plain]
        if not named:
            known = ", ".join(run["name"] for run in runs)
            raise InputError(f"{option}: {host} knows no such run, but {known}")
        first, last = float(named[0]["gps_start"]), float(named[-1]["gps_end"])
        parts = [(run["name"], detector) for run in named for detector in run["detectors"]]
    start_gps = first if start_gps is None else max(first, start_gps)
    end_gps = last if end_gps is None else min(last, end_gps)
    if start_gps >= end_gps:
        raise InputError(
            f"{option}: none of it lies between --start and --end. It lasts from "
            f"{utc_text(first)[:19]} to {utc_text(last)[:19]} UTC, or GPS {first:.0f} to {last:.0f}"
        )
    if detectors:
        wanted = {own for word in detectors for own in word.upper().replace(",", " ").split()}
        if lacking := wanted - (held := {detector for _, detector in parts}):
            raise InputError(f"{option} has no {min(lacking)}, but {', '.join(sorted(held))}")
        parts = [(run, detector) for run, detector in parts if detector in wanted]
    return Run(name, host, parts, start_gps, end_gps)


def run_urls(run: Run, margins_s: tuple[float, float]) -> dict[str, list[str]]:
    """Return each detector's files in a run, and so far before and after the times asked for."""
    times = run.start_gps - margins_s[0], run.end_gps + margins_s[1]
    listed: dict[str, list[str]] = {}
    option = f"--run {run.name}"
    with _asking(option, run.host, "list of its files"):
        for part, detector in run.parts:
            listed.setdefault(detector, []).extend(_bulk_urls(run.host, part, detector, *times))
    urls = {name: own for name, own in listed.items() if _between(own, run.start_gps, run.end_gps)}
    if not urls:
        raise InputError(f"{option}: {run.host} has no strain between --start and --end")
    if lacking := ", ".join(sorted(listed.keys() - urls.keys())):
        _log.warning("%s: %s has no strain from %s in that time", option, run.host, lacking)
    return urls


def _bulk_urls(host: str, run: str, detector: str, start_gps: float, end_gps: float) -> list[str]:
    """Return a run's files between two times. The question takes in the first file's own start."""
    from gwosc import locate

    times = int(start_gps // _LONG_S * _LONG_S), math.ceil(end_gps)
    urls = locate.get_run_urls(
        run, detector, *times, sample_rate=_RATE_HZ, host=host, pagesize=_PAGE_SIZE
    )
    return _between(sorted(urls), start_gps, end_gps)


def _between(urls: Sequence[str], start_gps: float, end_gps: float) -> list[str]:
    from stream_rp.io.downloads import place_of
    from stream_rp.io.file_lists import ListedFile

    files = {url: ListedFile.from_name(place_of(url, Path())) for url in urls}
    return [url for url, file in files.items() if file.overlaps(start_gps, end_gps)]


@contextmanager
def _asking(option: str, host: str, subject: str = "such event") -> Iterator[None]:
    import requests

    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The libraries' errors share no narrower base class.
        if isinstance(error, requests.HTTPError) and error.response.status_code == 404:
            raise InputError(f"{option}: {host} knows no {subject}") from error
        raise InputError(
            f"{option}: {host} cannot be reached, or gave no usable answer "
            f"({type(error).__name__}). If you are offline, give the strain files instead"
        ) from error
