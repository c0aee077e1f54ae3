"""Finding each detector's strain in files and folders."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from stream_rp.errors import InputError
from stream_rp.io import strain_gwf, strain_hdf, strain_text
from stream_rp.io.file_lists import strain_files
from stream_rp.io.reading import Format, reading, sniff
from stream_rp.io.segments import SegmentList
from stream_rp.io.state import StateRule, masked
from stream_rp.io.timeline import StoredSeries, Timeline
from stream_rp.noise.blocks import INPUT_RATES_HZ
from stream_rp.settings import DETECTORS

_LISTERS = {
    Format.HDF5: strain_hdf.list_series,
    Format.GWF: strain_gwf.list_series,
    Format.TEXT: strain_text.list_series,
    Format.XML: strain_text.list_series,
}
_GWOSC_FLAGS = ("DATA", "CBC_CAT1", "NO_CBC_HW_INJ")
"""What is asked of a file that has these flags, unless the user names others."""


class NoStrainError(InputError):
    """The file is whole, but lacks a channel that the search needs."""


@dataclass(frozen=True)
class Channels:
    """The user's word on which channels to read, and which of their times."""

    strain: Mapping[str, str] = field(default_factory=dict)
    """By detector, where the files leave a choice."""
    states: Sequence[StateRule] = ()
    quality: Sequence[str] | None = None
    """The flags of GWOSC's files that must be set."""
    lists: Sequence[SegmentList] = ()

    @classmethod
    def parse(cls, strain: Sequence[str] | None, states: Sequence[str] | None) -> "Channels":
        """Read options like ``H1:GDS-CALIB_STRAIN``."""
        chosen: dict[str, str] = {}
        for flag, option in (
            *(("--channel", option) for option in strain or ()),
            *(("--state-channel", option) for option in states or ()),
        ):
            detector, _, name = option.partition(":")
            if detector.upper() not in DETECTORS or not name:
                raise InputError(
                    f"{flag} {option}: expected DETECTOR:NAME, with one of {', '.join(DETECTORS)}"
                )
            if flag == "--channel" and chosen.setdefault(detector.upper(), name) != name:
                raise InputError(f"--channel names two channels for {detector}")
        return cls(chosen, [StateRule.parse(option) for option in states or ()])

    def only(self, detector: str) -> "Channels":
        """Return what is said about one detector."""
        strain = {name: channel for name, channel in self.strain.items() if name == detector}
        states = [rule for rule in self.states if rule.channel.startswith(f"{detector}:")]
        return replace(self, strain=strain, states=states)

    def mask(
        self, detector: str, strain: list[StoredSeries], stored: Sequence[StoredSeries]
    ) -> list[StoredSeries]:
        """Apply the segment lists, and the state channels, which must be among `stored`."""
        usual = [
            flag for flag in _GWOSC_FLAGS if any(s.channel == f"{detector}:{flag}" for s in stored)
        ]
        flags = (
            StateRule(f"{detector}:{flag}", on=1)
            for flag in (usual if self.quality is None else self.quality)
        )
        for listed in self.lists:
            strain = [listed.apply(detector, series) for series in strain]
        for rule in (*self.only(detector).states, *flags):
            states = [series for series in stored if series.channel == rule.channel]
            if not states:
                others = ", ".join(sorted({s.channel for s in stored if not _is_strain(s)})[:24])
                raise NoStrainError(
                    f"there is no state channel {rule.channel}; there are: {others or 'none'}"
                )
            strain = [masked(series, states, rule) for series in strain]
        return strain


def open_strain(paths: Sequence[Path], channels: Channels | None = None) -> dict[str, Timeline]:
    """Return a timeline for each detector in the files."""
    channels = channels or Channels()
    series: dict[str, list[StoredSeries]] = {}
    for path in strain_files(paths):
        for detector, found in find_strain(path, channels).items():
            series.setdefault(detector, []).extend(found)
    for detector, name in channels.strain.items():
        if detector not in series:
            raise InputError(f"--channel {detector}:{name}: no file holds data from {detector}")
    return {detector: Timeline(series[detector]) for detector in sorted(series)}


def find_strain(path: Path, channels: Channels, only: str = "") -> dict[str, list[StoredSeries]]:
    """Return the strain in one file by detector, or that of the `only` detector it is read for."""
    with reading(path):
        stored = _LISTERS[sniff(path)](path)
        if not stored:
            raise NoStrainError("it holds no time series, so it is not a strain file")
        by_detector: dict[str, list[StoredSeries]] = {}
        for series in stored:
            by_detector.setdefault(_detector(series, channels.strain) or only, []).append(series)
        chosen = {
            detector: channels.mask(detector, found, stored)
            for detector, options in by_detector.items()
            if detector
            and only in ("", detector)
            and (found := _choose(detector, options, channels.strain.get(detector)))
        }
        if not chosen and only and any(map(_is_strain, stored)):
            raise NoStrainError(f"it holds strain, but none from {only}")
        if not chosen and any(map(_is_strain, stored)):
            raise InputError(
                "neither its content nor its name tells the detector: "
                f"name it, as in --channel H1:{stored[0].channel}"
            )
        if not chosen:
            raise NoStrainError(f"it holds no strain: {_no_strain(stored)}")
        return chosen


def _detector(series: StoredSeries, channels: Mapping[str, str]) -> str:
    """Tell the detector from the channel's name, the file's name or the user's word, or give ''."""
    prefix = series.channel.partition(":")[0]
    if prefix in DETECTORS:
        return prefix
    words = set(re.split(r"[^A-Z0-9]+", series.path.name.upper())) & set(DETECTORS)
    named = {detector for detector, name in channels.items() if name == series.channel}
    return next((options.pop() for options in (words, named) if len(options) == 1), "")


def _choose(detector: str, options: list[StoredSeries], name: str | None) -> list[StoredSeries]:
    strain = sorted({series.channel for series in options if _is_strain(series)})
    if name is not None:
        names = (name, f"{detector}:{name}")
        wanted = [series for series in options if series.channel in names]
        if wanted and all(map(_is_strain, wanted)):
            return wanted
        cause = _no_strain(wanted) if wanted else f"there is no channel {detector}:{name}"
        raise NoStrainError(f"{cause}. Its strain channels are: {', '.join(strain) or 'none'}")
    likely = [channel for channel in strain if re.search("strain|hrec|hoft", channel, re.I)]
    if len(likely or strain) > 1:
        raise NoStrainError(f"choose {detector}'s strain with --channel, from: {', '.join(strain)}")
    return [series for series in options if series.channel in (likely or strain)]


def _is_strain(series: StoredSeries) -> bool:
    return series.is_float and series.length > 0 and series.rate_hz in INPUT_RATES_HZ


def _no_strain(stored: list[StoredSeries]) -> str:
    listed = sorted({f"{series.channel} at {series.rate_hz:g} Hz" for series in stored})
    return (
        "strain is floating-point data at a power of two from 1024 to 16384 Hz, unlike "
        + ", ".join(listed[:12])
    )
