"""Finding each detector's strain in files, and choosing among their channels and times."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from stream_rp.errors import InputError
from stream_rp.io import strain_gwf, strain_hdf, strain_text
from stream_rp.io.file_lists import ListedFile, list_files
from stream_rp.io.flags import FlagRule
from stream_rp.io.reading import Format, reading, sniff
from stream_rp.io.segments import SegmentList
from stream_rp.io.state import StateRule, gwosc_flags
from stream_rp.io.timeline import NoStrainError, StoredSeries, Timeline
from stream_rp.settings import DETECTORS

_log = logging.getLogger(__name__)

_READERS = {
    Format.HDF5: strain_hdf.list_series,
    Format.GWF: strain_gwf.list_series,
    Format.TEXT: strain_text.list_series,
}
_USUAL_FLAGS = ("DATA", "CBC_CAT1", "NO_CBC_HW_INJ")
"""What is asked of a GWOSC file that has these flags, unless the user names others."""
_STRAIN_NAME = re.compile("strain|hrec|hoft", re.IGNORECASE)
_STRAIN_UNITS = ("", "1", "strain", "dimensionless", "none", "h", "m/m")
_MADE_UP = re.compile(r"(?<![A-Z])(SIM|FAKE|MDC|INJ|MOCK)", re.IGNORECASE)
"""In the names of our simulated channels, and of the observatories' mock data."""
_MOST_NAMES = 24
"""In a message. A raw frame has thousands of channels."""


class _AmbiguousError(NoStrainError):
    """The file has several channels that may be strain, so the user must choose."""


@dataclass(frozen=True)
class Channels:
    """The user's word on which channels to read, and which of their times."""

    strain: Mapping[str, str] = field(default_factory=dict)
    """By detector, where the files leave a choice."""
    states: Sequence[StateRule] = ()
    quality: Sequence[str] | None = None
    """The flags of GWOSC's files that must be set."""
    lists: Sequence[SegmentList] = ()
    flags: Sequence[FlagRule] = ()

    @classmethod
    def parse(
        cls,
        strain: Sequence[str] | None,
        states: Sequence[str] | None,
        flags: Sequence[str] | None = None,
    ) -> "Channels":
        """Read the values of --channel, --state-channel and --dq-channel."""
        chosen: dict[str, str] = {}
        for option in strain or ():
            detector, name = _split_channel("--channel", option)
            if chosen.setdefault(detector, name) != name:
                raise InputError(f"--channel names two channels for {detector}")
        for option in states or ():
            _split_channel("--state-channel", option)
        for option in flags or ():
            _split_channel("--dq-channel", option)
        return cls(
            strain=chosen,
            states=[StateRule.parse(option) for option in states or ()],
            flags=[FlagRule.parse(option) for option in flags or ()],
        )

    def only(self, detector: str) -> "Channels":
        """Return what is said about one detector."""
        strain = {name: channel for name, channel in self.strain.items() if name == detector}
        states = [rule for rule in self.states if rule.detector == detector]
        flags = [rule for rule in self.flags if rule.detector == detector]
        return replace(self, strain=strain, states=states, flags=flags)

    def warn_of_unused(self, detectors: Collection[str]) -> None:
        """Warn of all that was given for other detectors than those that are searched."""
        unused = [
            *(f"--channel {d}:{name}" for d, name in self.strain.items() if d not in detectors),
            *(f"--state-channel {r.channel}" for r in self.states if r.detector not in detectors),
            *(f"--dq-channel {r.channel}" for r in self.flags if r.detector not in detectors),
            *(listed.option for listed in self.lists if not any(map(listed.serves, detectors))),
        ]
        for option in unused:
            _log.warning("%s has no effect: the strain is from %s", option, ", ".join(detectors))

    def mask(
        self, detector: str, strain: list[StoredSeries], stored: Sequence[StoredSeries]
    ) -> list[StoredSeries]:
        """Apply the segment lists, and the state and data-quality channels among `stored`."""
        for listed in self.lists:
            strain = [listed.apply(detector, series) for series in strain]
        for rule in (*self.only(detector).states, *self._flags(detector, stored)):
            states = [series for series in stored if series.channel == rule.channel]
            if not states:
                others = _names({series.channel for series in stored if not series.is_strain})
                raise NoStrainError(
                    f"there is no state channel {rule.channel}; there are: {others}"
                )
            strain = [rule.apply(series, states) for series in strain]
        for flag in self.only(detector).flags:
            strain = [flag.apply(series, stored) for series in strain]
        return strain

    def _flags(self, detector: str, stored: Sequence[StoredSeries]) -> list[StateRule]:
        flags = gwosc_flags(detector, stored)
        if self.quality is None:
            return [flags[name] for name in _USUAL_FLAGS if name in flags]
        for name in self.quality:
            if name not in flags:
                others = _names([f"{detector}:{other}" for other in flags])
                raise NoStrainError(f"it has no GWOSC flag {name} for --quality; it has: {others}")
        return [flags[name] for name in self.quality]


def _split_channel(flag: str, option: str) -> tuple[str, str]:
    detector, _, name = option.partition(":")
    if detector.upper() not in DETECTORS or not name:
        raise InputError(
            f"{flag} {option}: expected DETECTOR:NAME, with one of {', '.join(DETECTORS)}"
        )
    return detector.upper(), name


def open_strain(
    paths: Sequence[Path],
    channels: Channels | None = None,
    *,
    start_gps: float | None = None,
    end_gps: float | None = None,
) -> dict[str, Timeline]:
    """Return a timeline for each detector in the files.

    A file that lacks a channel is a gap, with a warning, as long as another file has it.

    Parameters
    ----------
    paths
        Files, folders, patterns and LAL caches.
    channels
        Which channels to read and which times to mask. By default the files decide.
    start_gps, end_gps
        A file is not opened if its name, or its entry in a cache, puts it outside these times.
    """
    channels = channels or Channels()
    listed = list_files(paths)
    start_gps = -math.inf if start_gps is None else start_gps
    end_gps = math.inf if end_gps is None else end_gps
    if start_gps >= end_gps:
        raise InputError(f"--end, GPS {end_gps:.3f}, is not after --start, GPS {start_gps:.3f}")
    needed = [file for file in listed if file.overlaps(start_gps, end_gps)]
    if listed and not needed:
        raise no_data_between(
            min(file.start_gps for file in listed), max(file.end_gps for file in listed)
        )
    inventory = _Inventory(channels)
    for file in needed:
        inventory.add(file)
    # Names hold whole seconds. If the files here reach past theirs, so may their neighbours.
    unopened = [file for file in listed if not file.overlaps(start_gps, end_gps)]
    slack_s = inventory.slack_s
    for file in unopened:
        if file.overlaps(start_gps - slack_s, end_gps + slack_s) and file.path.exists():
            inventory.add(file)
    strain = inventory.finish()

    for detector, name in channels.strain.items():
        if detector not in strain and not unopened:
            raise InputError(f"--channel {detector}:{name}: no file holds data from {detector}")
    found_sites = {detector[0] for detector in strain}
    for site in sorted({site for file in unopened for site in file.sites} - found_sites):
        _log.warning("no file of the observatory %s lies between --start and --end", site)
    channels.warn_of_unused(list(strain))
    for segment_list in channels.lists:
        for detector, series in strain.items():
            segment_list.warn_if_silent_about(detector, series, start_gps, end_gps)
    return {detector: Timeline(series) for detector, series in strain.items()}


def no_data_between(first_gps: float, last_gps: float) -> InputError:
    """Return the refusal of a --start and --end that miss all files, which span these times."""
    return InputError(
        "no data lie between --start and --end: the files cover GPS "
        f"{first_gps:.3f} to {last_gps:.3f}"
    )


def find_strain(path: Path, channels: Channels, detector: str) -> list[StoredSeries]:
    """Return one detector's strain in a file. A channel that names no detector is taken for its."""
    with reading(path):
        stored = _list_series(path)
        options = [s for s in stored if _detector(s, channels.strain) in ("", detector)]
        if not options and any(series.is_strain for series in stored):
            raise NoStrainError(f"it holds strain, but none from {detector}")
        return _usable(detector, options or stored, stored, channels)


def is_made_up(channel: str) -> bool:
    """Tell whether a channel's name says that it is simulated, or has injections."""
    return bool(_MADE_UP.search(channel))


def require_same_kind(series: StoredSeries, usual_channel: str) -> None:
    """Refuse a frame's only fast channel as a stand-in for the strain that other frames have."""
    is_frame = series.path.suffix.lower() == ".gwf"
    if is_frame and _STRAIN_NAME.search(usual_channel) and not _STRAIN_NAME.search(series.channel):
        raise NoStrainError(f"{series.path}: it has {series.channel}, but not {usual_channel}")


class _Inventory:
    """What the opened files hold, and what they lack."""

    def __init__(self, channels: Channels) -> None:
        self._channels = channels
        self._strain: dict[str, list[StoredSeries]] = defaultdict(list)
        self._lacking: dict[str, list[str]] = defaultdict(list)
        """For each detector, or for "" if none is known: why each of some files is of no use."""
        self._empty_sites: list[tuple[str, Path]] = []
        """Observatories of which a file should hold strain, but holds only that of others."""
        self.slack_s = 0.0
        """How far the strain in a file has been seen to reach beyond its listed times."""

    def add(self, file: ListedFile) -> None:
        with reading(file.path):
            stored = _list_series(file.path)
            by_detector = self._by_detector(stored)
            expected = {*file.sites, *(_detector(series, {})[:1] for series in stored)}
            if "" not in by_detector:
                empty = expected - {detector[0] for detector in by_detector}
                self._empty_sites += [(site, file.path) for site in empty]
            for detector, options in by_detector.items():
                try:
                    strain = _usable(detector, options, stored, self._channels)
                except _AmbiguousError:
                    raise
                except NoStrainError as error:
                    self._lacking[detector].append(f"{file.path}: {error}")
                else:
                    self._strain[detector] += strain
                    early_s = file.start_gps - min(series.start_gps for series in strain)
                    late_s = max(series.end_gps for series in strain) - file.end_gps
                    self.slack_s = max(self.slack_s, early_s, late_s)

    def _by_detector(self, stored: list[StoredSeries]) -> dict[str, list[StoredSeries]]:
        """Sort a file's series by the detectors whose strain it should hold."""
        by_detector = defaultdict(list)
        for series in stored:
            by_detector[_detector(series, self._channels.strain)].append(series)
        nameless = [series for series in by_detector.pop("", ()) if series.is_strain]
        with_strain = {
            detector: options
            for detector, options in by_detector.items()
            if detector in self._channels.strain or any(series.is_strain for series in options)
        }
        if nameless and not with_strain:
            raise InputError(
                "neither its content nor its name tells the detector: put one of "
                f"{', '.join(DETECTORS)} in the file's name, or give "
                f"--channel H1:{nameless[0].channel}"
            )
        for channel in {s.channel for s in nameless if _STRAIN_NAME.search(s.channel)}:
            _log.warning("%s: %s is left out: it names no known detector", stored[0].path, channel)
        return with_strain or by_detector or {"": stored}

    def finish(self) -> dict[str, list[StoredSeries]]:
        """Return each detector's strain. Refuse if all files of a detector lack something."""
        strain = {name: self._of_one_kind(name) for name in sorted(self._strain)}
        for site, path in self._empty_sites:
            for detector in (name for name in strain if name[0] == site):
                self._lacking[detector].append(f"{path}: it holds no strain from {detector}")
        for detector, causes in self._lacking.items():
            if not strain or (detector and detector not in strain):
                raise NoStrainError(causes[0])
        for causes in self._lacking.values():
            more = f", as is that of {len(causes) - 1} more such files" if causes[1:] else ""
            _log.warning("%s; its time is a gap%s", causes[0], more)
        return strain

    def _of_one_kind(self, detector: str) -> list[StoredSeries]:
        """Leave out the channels that only stand in for strain, and warn of other changes."""
        found = self._strain[detector]
        usual = next((s for s in found if _STRAIN_NAME.search(s.channel)), found[0]).channel
        kept = []
        for series in found:
            try:
                require_same_kind(series, usual)
            except NoStrainError as error:
                if str(error) not in self._lacking[detector][-1:]:
                    self._lacking[detector].append(str(error))
            else:
                kept.append(series)
        if len(names := {series.channel for series in kept}) > 1:
            _log.warning("%s's strain is joined from several channels: %s", detector, _names(names))
        if units := {s.unit for s in kept if s.unit.strip().lower() not in _STRAIN_UNITS}:
            _log.warning("%s is in %s, but is searched as strain", usual, _names(units))
        return kept


def _list_series(path: Path) -> list[StoredSeries]:
    kind = sniff(path)
    if kind not in _READERS:
        raise InputError(f"it is not strain, but {kind.value}")
    return _READERS[kind](path)


def _detector(series: StoredSeries, channels: Mapping[str, str]) -> str:
    """Tell the detector from the channel's name, the file's name or the user's word, or give ''."""
    prefix = series.channel.partition(":")[0]
    if prefix in DETECTORS:
        return prefix
    in_name = set(re.split(r"[^A-Z0-9]+", series.path.name.upper())) & set(DETECTORS)
    chosen = {detector for detector, name in channels.items() if name == series.channel}
    for detectors in (in_name, chosen):
        if len(detectors) == 1:
            return detectors.pop()
    return ""


def _usable(
    detector: str, options: list[StoredSeries], stored: list[StoredSeries], channels: Channels
) -> list[StoredSeries]:
    """Choose a detector's strain among `options`, and mask it by the rest of the file."""
    if name := channels.strain.get(detector):
        strain = _named_channel(detector, name, options)
    else:
        strain = _evident_channel(detector, options)
    return channels.mask(detector, strain, stored)


def _named_channel(detector: str, name: str, options: list[StoredSeries]) -> list[StoredSeries]:
    wanted = [series for series in options if series.channel in (name, f"{detector}:{name}")]
    if wanted and all(series.is_strain for series in wanted):
        return wanted
    cause = _not_strain(wanted) if wanted else f"there is no channel {detector}:{name}"
    strain = {series.channel for series in options if series.is_strain}
    raise NoStrainError(f"{cause}. Its strain channels are: {_names(strain)}")


def _evident_channel(detector: str, options: list[StoredSeries]) -> list[StoredSeries]:
    """Return the only channel that can be strain, or else the only one that is named like it."""
    possible = {series.channel for series in options if series.is_strain}
    if not possible:
        raise NoStrainError(f"it holds no strain: {_not_strain(options)}")
    likely = set(filter(_STRAIN_NAME.search, possible)) or possible
    if len(likely) > 1:
        raise _AmbiguousError(f"choose {detector}'s strain with --channel, from: {_names(likely)}")
    return [series for series in options if series.channel in likely and series.is_strain]


def _not_strain(stored: list[StoredSeries]) -> str:
    if not stored:
        return "it has no time series"
    described = set()
    for series in stored:
        fault = "" if series.is_float else " (not floating-point)"
        fault = fault if series.length else " (empty)"
        described.add(f"{series.channel} at {series.rate_hz:g} Hz{fault}")
    return (
        "strain is floating-point data at a power of two from 1024 to 16384 Hz, unlike "
        + _names(described)
    )


def _names(names: Collection[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return (", ".join(sorted(names)[:_MOST_NAMES]) or "none") + more
