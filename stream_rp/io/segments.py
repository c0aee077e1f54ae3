"""Lists of times to search or to leave out, as text or as LIGO_LW."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.reading import Format, reading, sniff
from stream_rp.io.text import COMMENT, lines_of, read_numbers
from stream_rp.io.timeline import StoredSeries
from stream_rp.settings import DETECTORS


@dataclass(frozen=True)
class SegmentList:
    """The (n, 2) starts and ends in one file, by detector. The key "" serves any."""

    path: Path
    is_veto: bool
    only: str
    """The detector for which it was given, if one was named."""
    segments: dict[str, Array]

    @classmethod
    def parse(cls, option: str, *, is_veto: bool) -> "SegmentList":
        """Read the file in an option of the form ``FILE`` or ``H1=FILE``."""
        detector, _, name = option.partition("=")
        only, path = (
            (detector.upper(), Path(name))
            if detector.upper() in DETECTORS and name
            else ("", Path(option))
        )
        with reading(path):
            if (kind := sniff(path)) not in (Format.XML, Format.TEXT):
                raise InputError(f"it is {kind.value}, not a segment list")
            segments = _read_xml(path) if kind is Format.XML else {"": _read_text(path)}
            for starts, ends in (own.T for own in segments.values()):
                if not np.all(np.isfinite(ends - starts) & (starts <= ends)):
                    raise InputError("a segment is not finite, or ends before it starts")
        return cls(path, is_veto, only, segments)

    def apply(self, detector: str, strain: StoredSeries) -> StoredSeries:
        """Return `strain` with NaN in the vetoes, or outside the segments."""
        own = [times for name, times in self.segments.items() if not name or detector in name]
        if self.only not in ("", detector) or (not own and self.is_veto and not self.only):
            return strain
        if not own:
            raise InputError(
                f"{self.path} has segments for {', '.join(self.segments)}, not {detector}"
            )
        edges = np.rint((np.vstack(own) - strain.start_gps) * strain.rate_hz).clip(0, strain.length)
        edges = edges[edges[:, 0] < edges[:, 1]].astype(int)
        masks = *strain.masks, f"{'outside' if self.is_veto else 'within'} {edges.tolist()}"
        return replace(strain, masks=masks, read=partial(_read, strain, edges, self.is_veto))


def _read(strain: StoredSeries, edges: Array, is_veto: bool, first: int, last: int) -> Array:
    listed = np.zeros(last - first, bool)
    for start, end in (edges[(edges[:, 0] < last) & (edges[:, 1] > first)] - first).clip(0):
        listed[start:end] = True
    return np.where(listed == is_veto, np.nan, strain.read(first, last))


def _read_text(path: Path) -> Array:
    """Read ``start end``, perhaps with the duration after it, and then a number before it."""
    if all(not COMMENT.sub("", line).strip() for _, line in lines_of(path)):
        return np.empty((0, 2))
    table = read_numbers(path, (2, 3, 4))
    times = table[:, 1:3] if table.shape[1] == 4 else table[:, :2]
    if table.shape[1] > 2 and not np.allclose(np.diff(times)[:, 0], table[:, -1], 0, 0.01):
        raise InputError(
            "its last column is not the end minus the start, so the columns are unclear"
        )
    return times


def _read_xml(path: Path) -> dict[str, Array]:
    from stream_rp.io.ligolw import load_document, read_table

    document, times = load_document(path), ("start_time", "end_time")
    definers = read_table(document, "segment_definer", ("segment_def_id", "ifos"))
    rows = read_table(document, "segment", ("segment_def_id", *times, *(f"{t}_ns" for t in times)))
    if len(definers) < 2 or not rows.keys() >= {"segment_def_id", *times}:
        raise InputError("its segment tables lack columns")
    edges = np.column_stack([rows[t] + 1e-9 * rows.get(f"{t}_ns", 0) for t in times])
    return {
        "" if ifos == "0" else ifos: edges[
            np.isin(
                rows["segment_def_id"],
                definers["segment_def_id"][definers["ifos"].astype(str) == ifos],
            )
        ]
        for ifos in np.unique(definers["ifos"].astype(str)).tolist()
    }
