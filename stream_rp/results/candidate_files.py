"""The files in a candidate's folder.

A new one is entered in `CANDIDATE_FILES`. Replays and the daemon then write it, the page links to
it, a second replay clears it away, and the daemon knows whether it may delete it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from msgspec.structs import replace

from stream_rp.core.gps import unix_time
from stream_rp.inference.posterior import Posterior
from stream_rp.io import layout
from stream_rp.io.coinc_xml import write_coinc
from stream_rp.io.excerpt_hdf import write_excerpt
from stream_rp.io.notices import notice
from stream_rp.io.posterior_files import write_bilby_result, write_psd, write_table
from stream_rp.io.posterior_png import draw_posterior
from stream_rp.io.skymap_fits import write_sky_map
from stream_rp.io.skymap_png import draw_sky_map
from stream_rp.results.event_table import final_classification
from stream_rp.settings import DETECTORS
from stream_rp.significance.record import Record

if TYPE_CHECKING:
    from stream_rp.events.candidate import Description
    from stream_rp.stages.findings import Details


@dataclass(frozen=True)
class FinalCandidate:
    """All that a candidate's files are made of."""

    record: Record
    description: "Description"
    """The search's own. That of the details takes its place."""
    details: "Details"
    """Unless it is significant, they may lack the strain and the sky map."""
    channels: Mapping[str, str]
    """The name of each detector's strain, where it is known."""
    is_significant: bool
    """Whether it is rare enough for a sky map, or leads a replay."""
    is_live: bool = False
    """If so, the daemon keeps its notice up to date."""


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
    description = final.details.description or final.description
    write_coinc(file, final.record, description, final.details.snapshots, final.channels)


def _excerpt(file: BinaryIO, final: FinalCandidate) -> None:
    if final.details.excerpt is not None:
        write_excerpt(file, final.details.excerpt, final.record)


def _psd(detector: str, file: BinaryIO, final: FinalCandidate) -> None:
    if final.details.excerpt and (stretch := final.details.excerpt.stretches.get(detector)):
        write_psd(file, stretch)


def _alert(file: BinaryIO, final: FinalCandidate) -> None:
    """Write a replay's notice. It has the candidate's own date, so that replays repeat."""
    record = final.record
    if not final.is_live and (record.far_final_hz or record.best_far_hz):
        record = replace(
            record, classification=final_classification(record) or record.classification
        )
        file.write(notice(record, final.details.sky_map, unix_time(record.trigger_gps)))


def _of_posterior(name: str, file: BinaryIO, final: FinalCandidate) -> None:
    if final.details.posterior is not None:
        _POSTERIOR_FILES[name](file, final.record, final.details.posterior)


_POSTERIOR_FILES: dict[str, Callable[[BinaryIO, Record, Posterior], None]] = {
    layout.POSTERIOR: write_table,
    layout.BILBY_RESULT: write_bilby_result,
    layout.POSTERIOR_PICTURE: draw_posterior,
}
_IF_SIGNIFICANT: dict[str, Callable[[BinaryIO, FinalCandidate], None]] = {
    layout.SKYMAP: _sky_map,
    layout.SKYMAP_PICTURE: _sky_picture,
    layout.EXCERPT: _excerpt,
    layout.ALERT: _alert,
    **{layout.psd_name(detector): partial(_psd, detector) for detector in DETECTORS},
    **{name: partial(_of_posterior, name) for name in _POSTERIOR_FILES},
}
CANDIDATE_FILES = {
    **{name: CandidateFile(own, only_if_significant=True) for name, own in _IF_SIGNIFICANT.items()},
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


def posterior_files(record: Record, posterior: Posterior) -> dict[str, bytes]:
    """Return the content of the files that a new posterior changes. The table comes last."""
    files = {name: BytesIO() for name in (layout.SKYMAP, layout.SKYMAP_PICTURE)}
    write_sky_map(files[layout.SKYMAP], posterior.sky_map, record)
    draw_sky_map(files[layout.SKYMAP_PICTURE], posterior.sky_map)
    for name, write in reversed(_POSTERIOR_FILES.items()):
        write(files.setdefault(name, BytesIO()), record, posterior)
    return {name: file.getvalue() for name, file in files.items()}
