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
from stream_rp.io.hardware_injections import with_hardware_injections
from stream_rp.io.reading import Format, reading, sniff
from stream_rp.io.segments import SegmentList
from stream_rp.io.side_channels import SideChannels
from stream_rp.io.state import StateRule, gwosc_flags
from stream_rp.io.strain_choice import (
    STRAIN_NAME,
    AmbiguousError,
    choose_strain,
    detector_of,
    in_words,
)
from stream_rp.io.strain_lacks import Lack, times_of, warn_of_lacks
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
_STRAIN_UNITS = ("", "1", "strain", "dimensionless", "none", "h", "m/m")
_MADE_UP = re.compile(r"(?<![A-Z])(SIM|FAKE|MDC|INJ|MOCK)", re.IGNORECASE)
"""In the names of our simulated channels, and of the observatories' mock data."""
_FASTEST_SIDE_HZ = 2**16
"""Of a state or data-quality channel, which is read by the second. LIGO's ADCs run at this rate."""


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

    @property
    def side(self) -> set[str]:
        """The state and data-quality channels that are read, wherever they lie."""
        ok = (rule.ok_channel for rule in self.flags if rule.ok_channel)
        return {*(rule.channel for rule in self.states), *(r.channel for r in self.flags), *ok}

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

    def choose(self, detector: str, options: list[StoredSeries]) -> list[StoredSeries]:
        """Return a detector's strain among `options`."""
        return choose_strain(detector, options, self.strain.get(detector), self.side)

    def mask(
        self, detector: str, strain: list[StoredSeries], stored: Sequence[StoredSeries]
    ) -> list[StoredSeries]:
        """Apply the segment lists, and the state and data-quality channels among `stored`."""
        side = self.only(detector).side
        for series in stored:
            if series.channel in side and series.rate_hz > _FASTEST_SIDE_HZ:
                raise InputError(
                    f"{series.channel} is at {series.rate_hz:g} Hz, and the limit is "
                    f"{_FASTEST_SIDE_HZ} Hz"
                )
        for listed in self.lists:
            strain = [listed.apply(detector, series) for series in strain]
        for rule in (*self.only(detector).states, *self._flags(detector, stored)):
            states = [series for series in stored if series.channel == rule.channel]
            if not states:
                others = in_words({series.channel for series in stored if not series.is_strain})
                raise NoStrainError(
                    f"there is no state channel {rule.channel}; there are: {others}"
                )
            strain = [rule.apply(series, states) for series in strain]
        for flag in self.only(detector).flags:
            strain = [flag.apply(series, stored) for series in strain]
        return with_hardware_injections(detector, strain, stored)

    def _flags(self, detector: str, stored: Sequence[StoredSeries]) -> list[StateRule]:
        flags = gwosc_flags(detector, stored)
        if self.quality is None:
            return [flags[name] for name in _USUAL_FLAGS if name in flags]
        for name in self.quality:
            if name not in flags:
                others = in_words([f"{detector}:{other}" for other in flags])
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
    margins_s: tuple[float, float] = (0, 0),
    held: Sequence[StoredSeries] = (),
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
    margins_s
        Files are opened so far before and after those times too, but none of them is refused.
    held
        Series that are in no file. Their channels name their detectors.
    """
    channels = channels or Channels()
    listed = list_files(paths)
    start_gps = -math.inf if start_gps is None else start_gps
    end_gps = math.inf if end_gps is None else end_gps
    if start_gps >= end_gps:
        raise InputError(f"--end, GPS {end_gps:.3f}, is not after --start, GPS {start_gps:.3f}")
    needed = [file for file in listed if file.overlaps(start_gps, end_gps)]
    if listed and not needed and not held:
        raise no_data_between(
            min(file.start_gps for file in listed), max(file.end_gps for file in listed)
        )
    inventory = _Inventory(channels)
    inventory.add_held(held)
    for file in needed:
        inventory.add(file)
    # Names hold whole seconds. If the files here reach past theirs, so may their neighbours.
    unopened = [file for file in listed if not file.overlaps(start_gps, end_gps)]
    slack_s = inventory.slack_s
    around = []
    for file in unopened:
        if file.overlaps(start_gps - slack_s, end_gps + slack_s) and file.path.exists():
            inventory.add(file)
        elif file.overlaps(start_gps - margins_s[0], end_gps + margins_s[1]):
            around.append(file)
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
    more = inventory.strain_around(around, strain)
    return {name: Timeline([*series, *more.get(name, ())]) for name, series in strain.items()}


def no_data_between(first_gps: float, last_gps: float) -> InputError:
    """Return the refusal of a --start and --end that miss all files, which span these times."""
    return InputError(
        "no data lie between --start and --end: the files cover GPS "
        f"{first_gps:.3f} to {last_gps:.3f}"
    )


def find_strain(
    stored: list[StoredSeries], channels: Channels, detector: str
) -> list[StoredSeries]:
    """Return one detector's strain among a file's series, with no mask applied.

    A channel that names no detector is taken for this one's.
    """
    options = [s for s in stored if detector_of(s, channels.strain) in ("", detector)]
    if not options and any(series.is_strain for series in stored):
        raise NoStrainError(f"it holds strain, but none from {detector}")
    return channels.choose(detector, options or stored)


def is_made_up(channel: str) -> bool:
    """Tell whether a channel's name says that it is simulated, or has injections."""
    return bool(_MADE_UP.search(channel))


def require_same_kind(series: StoredSeries, usual_channel: str) -> None:
    """Refuse a frame's only fast channel as a stand-in for the strain that other frames have."""
    is_frame = series.path.suffix.lower() == ".gwf"
    if is_frame and STRAIN_NAME.search(usual_channel) and not STRAIN_NAME.search(series.channel):
        raise NoStrainError(f"{series.path}: it has {series.channel}, but not {usual_channel}")


class _Inventory:
    """What the opened files hold, and what they lack."""

    def __init__(self, channels: Channels) -> None:
        self._channels = channels
        self._strain: dict[str, list[StoredSeries]] = defaultdict(list)
        self._unmasked: list[tuple[str, list[StoredSeries], list[StoredSeries]]] = []
        """A detector, its strain in one file, and all the series of that file."""
        self._side: list[StoredSeries] = []
        self._lacking: dict[str, list[Lack]] = defaultdict(list)
        """For each detector, or for "" if none is known, the files that lack its strain."""
        self._empty_sites: list[tuple[str, Lack]] = []
        """Observatories of which a file should hold strain, but holds only that of others."""
        self.slack_s = 0.0
        """How far the strain in a file has been seen to reach beyond its listed times."""

    def add(self, file: ListedFile) -> None:
        with reading(file.path):
            stored = list_series(file.path)
            wanted = self._channels.side
            side = [series for series in stored if series.channel in wanted]
            self._side += side
            by_detector = self._by_detector(stored)
            expected = {*file.sites, *(detector_of(series, {})[:1] for series in stored)}
            if "" not in by_detector:
                empty = expected - {detector[0] for detector in by_detector}
                for site in empty:
                    has_use = any(series.channel.startswith(site) for series in side)
                    lack = Lack(f"{file.path}: it holds no strain", times_of(stored), has_use)
                    self._empty_sites.append((site, lack))
            for detector, options in by_detector.items():
                try:
                    strain = self._channels.choose(detector, options)
                except AmbiguousError:
                    raise
                except NoStrainError as error:
                    lack = Lack(f"{file.path}: {error}", times_of(stored), has_use=bool(side))
                    self._lacking[detector].append(lack)
                else:
                    self._unmasked.append((detector, strain, stored))
                    early_s = file.start_gps - min(series.start_gps for series in strain)
                    late_s = max(series.end_gps for series in strain) - file.end_gps
                    self.slack_s = max(self.slack_s, early_s, late_s)

    def add_held(self, held: Sequence[StoredSeries]) -> None:
        self._side += [series for series in held if series.channel in self._channels.side]
        for detector in sorted({detector_of(series, {}) for series in held}):
            stored = [series for series in held if detector_of(series, {}) == detector]
            try:
                self._unmasked.append((detector, self._channels.choose(detector, stored), stored))
            except AmbiguousError:
                raise
            except NoStrainError as error:
                cause = f"what is given for {detector}: {error}"
                self._lacking[detector].append(Lack(cause, times_of(stored), has_use=True))

    def _by_detector(self, stored: list[StoredSeries]) -> dict[str, list[StoredSeries]]:
        """Sort a file's series by the detectors whose strain it should hold."""
        by_detector = defaultdict(list)
        for series in stored:
            by_detector[detector_of(series, self._channels.strain)].append(series)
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
        for channel in {s.channel for s in nameless if STRAIN_NAME.search(s.channel)}:
            _log.warning("%s: %s is left out: it names no known detector", stored[0].path, channel)
        return with_strain or by_detector or {"": stored}

    def finish(self) -> dict[str, list[StoredSeries]]:
        """Return each detector's strain. Refuse if all files of a detector lack something."""
        self._mask()
        strain = {name: self._of_one_kind(name) for name in sorted(self._strain)}
        for site, lack in self._empty_sites:
            for detector in (name for name in strain if name[0] == site):
                self._lacking[detector].append(lack._replace(cause=f"{lack.cause} from {detector}"))
        for detector, lacks in self._lacking.items():
            if not strain or (detector and detector not in strain):
                raise NoStrainError(min(lacks, key=lambda lack: lack.has_use).cause)
        for detector, lacks in self._lacking.items():
            warn_of_lacks(lacks, times_of(strain.get(detector, [])))
        return strain

    def strain_around(
        self, files: Sequence[ListedFile], strain: Mapping[str, list[StoredSeries]]
    ) -> dict[str, list[StoredSeries]]:
        """Return the same channels in further files. One that cannot be used is a gap."""
        other = _Inventory(self._channels)
        other._side = list(self._side)
        try:
            for file in files:
                try:
                    other.add(file)
                except InputError as error:
                    _log.warning("%s. It lies outside --start and --end, and is left out", error)
            other._mask()
        except InputError as error:
            _log.warning("%s. No file outside --start and --end is read", error)
            return {}
        found = {}
        for detector, own in strain.items():
            channels = {series.channel for series in own}
            found[detector] = [s for s in other._strain[detector] if s.channel in channels]
            warn_of_lacks(other._lacking[detector], times_of([*own, *found[detector]]))
        return found

    def _mask(self) -> None:
        """Apply the state and data-quality channels, from the strain's own file or any other."""
        side = SideChannels(self._side)
        for detector, strain, stored in self._unmasked:
            beside = side.beside(strain, stored)
            files = tuple(dict.fromkeys(series.path for series in beside if not series.stamp))
            others = (own for own in (*stored, *beside) if own.channel != strain[0].channel)
            stamps = tuple(series.stamp for series in others if series.stamp)
            try:
                with reading(strain[0].path):
                    masked = self._channels.mask(detector, strain, [*stored, *beside])
            except NoStrainError as error:
                self._lacking[detector].append(Lack(str(error), times_of(strain)))
            else:
                self._strain[detector] += [
                    replace(own, side_files=files, side_stamps=stamps) for own in masked
                ]

    def _of_one_kind(self, detector: str) -> list[StoredSeries]:
        """Leave out the channels that only stand in for strain, and warn of other changes."""
        found = self._strain[detector]
        usual = next((s for s in found if STRAIN_NAME.search(s.channel)), found[0]).channel
        kept = []
        for series in found:
            try:
                require_same_kind(series, usual)
            except NoStrainError as error:
                self._lacking[detector].append(Lack(str(error), times_of([series])))
            else:
                kept.append(series)
        if len(names := {series.channel for series in kept}) > 1:
            _log.warning(
                "%s's strain is joined from several channels: %s", detector, in_words(names)
            )
        if units := {s.unit for s in kept if s.unit.strip().lower() not in _STRAIN_UNITS}:
            _log.warning("%s is in %s, but is searched as strain", usual, in_words(units))
        return kept


def list_series(path: Path) -> list[StoredSeries]:
    """Describe every time series in a file of any format. Use it within `reading`."""
    kind = sniff(path)
    if kind not in _READERS:
        raise InputError(f"it is not strain, but {kind.value}")
    return _READERS[kind](path)
