"""The files in a candidate's folder.

A new one is entered in `CANDIDATE_FILES`. Replays and the daemon then write it, the page links to
it, a second replay clears it away, and the daemon knows whether it may delete it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from io import BytesIO
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from stream_rp.io import layout
from stream_rp.io.coinc_xml import write_coinc
from stream_rp.io.skymap_fits import write_sky_map
from stream_rp.io.skymap_png import draw_sky_map
from stream_rp.significance.record import Record

if TYPE_CHECKING:
    from stream_rp.events.candidate import Description
    from stream_rp.stages.findings import Details


@dataclass(frozen=True)
class FinalCandidate:
    """All that a candidate's files are made of."""

    record: Record
    description: "Description"
    """The search's own. That of a source takes its place."""
    details: "Details"
    """Unless it is significant, they may lack the strain and the sky map."""
    channels: Mapping[str, str]
    """The name of each detector's strain, where it is known."""
    is_significant: bool
    """Whether it is rare enough for a sky map, or leads a replay."""


class CandidateFile(NamedTuple):
    """One kind of file."""

    write: Callable[[BinaryIO, FinalCandidate], None]
    """It writes nothing if the candidate lacks what the file is made of."""
    only_if_significant: bool


def _sky_map(file: BinaryIO, final: FinalCandidate) -> None:
    if final.details.sky_map is not None:
        write_sky_map(file, final.details.sky_map, final.record)


def _sky_picture(file: BinaryIO, final: FinalCandidate) -> None:
    if final.details.sky_map is not None:
        draw_sky_map(file, final.details.sky_map)


def _coinc(file: BinaryIO, final: FinalCandidate) -> None:
    source = final.details.source
    description = source.description if source else final.description
    write_coinc(file, final.record, description, final.details.snapshots, final.channels)


CANDIDATE_FILES = {
    layout.SKYMAP: CandidateFile(_sky_map, only_if_significant=True),
    layout.SKYMAP_PICTURE: CandidateFile(_sky_picture, only_if_significant=True),
    layout.COINC: CandidateFile(_coinc, only_if_significant=False),
}
MINOR_FILES = {name for name, own in CANDIDATE_FILES.items() if not own.only_if_significant}
"""Those that every published candidate gets."""


def candidate_files(final: FinalCandidate) -> dict[str, bytes]:
    """Return the content of a candidate's files, by name and in the order of writing."""
    contents = {}
    # coinc.xml comes last, so that after a restart it tells that all is there.
    for name in sorted(CANDIDATE_FILES, key=lambda name: name == layout.COINC):
        kind = CANDIDATE_FILES[name]
        if final.is_significant or not kind.only_if_significant:
            file = BytesIO()
            kind.write(file, final)
            if content := file.getvalue():
                contents[name] = content
    return contents
