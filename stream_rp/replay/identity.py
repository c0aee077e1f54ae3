"""What a replay's results rest on, so that they are replaced only by the same search."""

import hashlib
from collections.abc import Iterable
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path

import msgspec

from stream_rp.core.time import RATE_HZ, Segment, clip_segments, total_length
from stream_rp.core.version import ENGINE_VERSION, RANKING_VERSION, __version__
from stream_rp.errors import InputError
from stream_rp.io import layout
from stream_rp.io.claims import REMEDY, claim
from stream_rp.io.reading import reading
from stream_rp.replay.archive import Archive
from stream_rp.replay.inputs import Inputs
from stream_rp.results.folder import result_files, stored_summary

_LONGEST_READ_S = 600
"""A choice. Strain up to this length is known by its samples, which are read within a second or so.
Longer strain is known by the names, sizes and times of its files."""
_DIFFERENCES = {
    "strain": "other strain",
    "bank": "another bank",
    "psds": "other PSDs",
    "injections": "other injections",
    "population": "another population",
    "glitch_model": "another glitch model",
    "background": "another --background",
    "settings": "other options",
    "release": "another release",
}


class SearchIdentity(msgspec.Struct, frozen=True, kw_only=True):
    """The entry `identity` of summary.json. Each input is there as a digest."""

    strain: str
    bank: str
    psds: str
    injections: str
    population: str
    glitch_model: str
    background: str
    settings: str
    release: str
    alert_far_hz: float
    bayestar: bool

    @classmethod
    def of(cls, strain: str, inputs: Inputs) -> "SearchIdentity":
        """Describe a replay. `strain` is a text such as `strain_digest` gives."""
        initial, alerts = inputs.initial, inputs.alerts
        psds = sorted(initial.psds.items())
        return cls(
            strain=strain,
            bank=initial.bank.digest(),
            psds=text_digest((name, psd.values.tobytes()) for name, psd in psds),
            injections=text_digest([inputs.injections]) if inputs.injections else "",
            population=text_digest([inputs.population]),
            glitch_model=inputs.glitch_model.digest(),
            background=file_digest(inputs.background) if inputs.background else "",
            settings=text_digest([initial.settings, inputs.search]),
            release=f"{__version__}, engine {ENGINE_VERSION}, ranking {RANKING_VERSION}",
            alert_far_hz=alerts.alert_far_hz,
            bayestar=alerts.skymap,
        )

    @property
    def label(self) -> str:
        """What the names of its chunks begin with. It stays if a file of strain is mended."""
        return text_digest([self.strain[:8], self.bank, self.injections])[:8]

    def differences(self, earlier: "SearchIdentity") -> list[str]:
        """Name what an earlier search had that this one has not. More sky maps lose nothing."""
        found = [
            words
            for name, words in _DIFFERENCES.items()
            if getattr(self, name) != getattr(earlier, name)
        ]
        if earlier.alert_far_hz > self.alert_far_hz:
            found.append("a higher --alert-far")
        if earlier.bayestar and not self.bayestar:
            found.append("--skymap")
        return found


def strain_digest(archive: Archive) -> str:
    """Return a text that differs between archives whose searched strain or flags do.

    If it is of the files, its first half tells only the times and the detectors.
    """
    if is_short(archive):
        # The search names a file that cannot be read, and still does what needs no such file.
        with suppress(InputError):
            return _samples_digest(archive)
    extent = text_digest([archive.segment, sorted(archive.timelines)])
    return extent[:8] + text_digest([archive.fingerprint])[:8]


def is_short(archive: Archive) -> bool:
    """Tell whether an archive is known by its samples, and not by its files."""
    return max(map(total_length, _covered(archive).values())) <= _LONGEST_READ_S * RATE_HZ


def _covered(archive: Archive) -> dict[str, list[Segment]]:
    return {
        name: clip_segments(timeline.segments, archive.segment)
        for name, timeline in sorted(archive.timelines.items())
    }


def _samples_digest(archive: Archive) -> str:
    digest = hashlib.sha256()
    for name, segments in _covered(archive).items():
        timeline = archive.timelines[name].reopened()
        for start, end in segments:
            for first in range(start // RATE_HZ * RATE_HZ, end, RATE_HZ):
                block = timeline.block(Segment(first, first + RATE_HZ), archive.segment)
                digest.update(f"{name} {first} {block.offset_ns} {block.flagged}".encode())
                digest.update(block.data.tobytes())
    return digest.hexdigest()[:16]


def claim_for_replay(
    folder: Path,
    identity: SearchIdentity,
    *,
    overwrite: bool = False,
    is_default: bool = False,
    background: Path | None = None,
    remedy: str = REMEDY,
) -> AbstractContextManager[Path]:
    """Lock a folder that holds no results but those of the same search. See `claim`.

    The `background` that the replay starts from may lie there, since it is added to.
    """
    earlier = partial(_other_results, identity, background, is_default=is_default)
    return claim(folder, earlier, overwrite=overwrite, is_default=is_default, remedy=remedy)


def _other_results(
    own: SearchIdentity, background: Path | None, folder: Path, *, is_default: bool
) -> str | None:
    if layout.is_daemon_folder(folder):
        return "the results of `stream-rp run`"
    if all(background and path.samefile(background) for path in result_files(folder)):
        # These would stay, but their replay would find its folder filled.
        chunks = layout.chunk_files(folder) if is_default else []
        is_foreign = chunks and not any(path.name.startswith(own.label) for path in chunks)
        return "the chunks of an unfinished replay" if is_foreign else None
    summary = stored_summary(folder)
    if "replays" in summary:
        return "a catalogue"
    try:
        earlier = msgspec.convert(summary.get("identity"), SearchIdentity)
    except msgspec.ValidationError:
        return "results that do not say which search they are from"
    if differences := own.differences(earlier):
        return f"the results of a search with {' and '.join(differences)}"
    return None


def text_digest(items: Iterable[object]) -> str:
    """Return 16 hex digits that stand for the texts of some values."""
    digest = hashlib.sha256()
    for item in items:
        digest.update(repr(item).encode())
    return digest.hexdigest()[:16]


def file_digest(path: Path) -> str:
    """Return 16 hex digits that stand for a file's content."""
    with reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
