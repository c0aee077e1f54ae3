"""Lists of times to search or to leave out: text, PyCBC's gating lists, and files of flags."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.core.gps import parse_time
from stream_rp.core.time import Segment, clip_segments, subtract, total_length
from stream_rp.errors import InputError
from stream_rp.io import flag_files
from stream_rp.io.flag_files import Flag
from stream_rp.io.reading import Format, reading, sniff
from stream_rp.io.tables import COMMENT, read_named_columns, read_number_table
from stream_rp.io.text import lines_of
from stream_rp.io.timeline import StoredSeries
from stream_rp.settings import DETECTORS

_log = logging.getLogger(__name__)

_SPELLINGS = {
    "start": "(t|seg|segment)?(start|begin)s?",
    "end": "(t|seg|segment)?(end|stop)s?",
    "duration": "(dur|duration|length)s?",
    "centre": "(gate)?(centre|center|central|)",
    "half-width": "half(width|duration)|window",
    "taper": "(taper|pad)(width|duration)?",
    "detector": "detector|ifos?",
    "flag": "flag|flagname",
    "number": "seg|segment|n|no|num|number|id|index",
}
"""What a header may call each column, apart from words such as GPS and time."""
_DURATION_ERROR_S = 0.01
"""Allows for a duration that was rounded to two decimals."""
_LONGEST_NAME = 100
"""NumPy gives every row the room of the longest, and no flag's name is this long."""
_LONGEST_GATE_S = 1000
"""A choice: far above the seconds that a gate lasts, and far below a GPS time."""


@dataclass(frozen=True)
class _ListMask:
    name: str
    left_out: list[Segment]

    def excluded(self, samples: Segment) -> list[Segment]:
        return clip_segments(self.left_out, samples)


@dataclass(frozen=True)
class SegmentList:
    """The times that one --segments or --vetoes gives."""

    option: str
    """As the user wrote it, for messages."""
    is_veto: bool
    only: str
    """The detector for which it was given, if one was named."""
    segments: Mapping[str, Array]
    """The (n, 2) GPS starts and ends, by detector or detectors. The key "" serves any."""
    known: Mapping[str, Array]
    """Likewise, the times for which the list was made, where its file tells."""

    @classmethod
    def parse(cls, text: str, *, is_veto: bool) -> "SegmentList":
        """Read the file in ``[H1=]FILE[:NAME[,NAME...]]``. The names choose among its flags."""
        only, path, names = _split_option(text)
        with reading(path):
            flags = _read(path, is_veto=is_veto)
            flags = _choose(path, flags, names, only)
            option = f"{'--vetoes' if is_veto else '--segments'} {text}"
            return cls.of(option, flags, is_veto=is_veto, only=only)

    @classmethod
    def of(cls, option: str, flags: Sequence[Flag], *, is_veto: bool, only: str) -> "SegmentList":
        """Join the times of some flags, for each detector."""
        for flag in flags:
            _require_order(flag.active)
        segments = {}
        known = {}
        for detectors in sorted({flag.detectors for flag in flags}):
            own = [flag for flag in flags if flag.detectors == detectors]
            segments[detectors] = np.vstack([flag.active for flag in own])
            if summaries := [flag.known for flag in own if flag.known is not None]:
                known[detectors] = np.vstack(summaries)
        return cls(option=option, is_veto=is_veto, only=only, segments=segments, known=known)

    def serves(self, detector: str) -> bool:
        """Tell whether the list has a say about a detector."""
        return self.only in ("", detector) and _times_for(detector, self.segments) is not None

    def apply(self, detector: str, strain: StoredSeries) -> StoredSeries:
        """Mask `strain` in the vetoes, or outside the segments."""
        if self.only not in ("", detector):
            return strain
        times = _times_for(detector, self.segments)
        if times is None:
            if self.is_veto and not self.only:
                return strain
            raise InputError(
                f"{self.option} has times for {', '.join(self.segments)}, not for {detector}. "
                "A list that is meant for one detector is given as DETECTOR=FILE, or in Python "
                "under the detector's key"
            )
        listed = strain.samples_in(times)
        left_out = listed if self.is_veto else subtract([Segment(0, strain.length)], listed)
        return strain.with_mask(_ListMask(f"{self.option} ({_extent(times)})", left_out))

    def warn_if_silent_about(
        self, detector: str, strain: Sequence[StoredSeries], start_gps: float, end_gps: float
    ) -> None:
        """Warn if the list was not made for a detector's strain between two times."""
        times = _times_for(detector, self.segments)
        if times is None or not self.serves(detector):
            return
        if not self.is_veto and not any(series.samples_in(times) for series in strain):
            return  # That it leaves nothing is said later, and matters more.
        if (known := _times_for(detector, self.known)) is not None:
            window = np.array([[start_gps, end_gps]])
            unknown_s = sum(
                total_length(subtract(series.samples_in(window), series.samples_in(known)))
                / series.rate_hz
                for series in strain
            )
            if unknown_s:
                _log.warning(
                    "%s: by its known times, it says nothing of %g s of %s's strain. "
                    "The flag is taken to be off there",
                    self.option,
                    unknown_s,
                    detector,
                )
        elif self.is_veto and len(times):
            extent = np.array([[times.min(), times.max()]])
            if not any(series.samples_in(extent) for series in strain):
                _log.warning(
                    "%s vetoes none of %s's strain (%s)", self.option, detector, _extent(times)
                )


def _read(path: Path, *, is_veto: bool) -> list[Flag]:
    kind = sniff(path)
    if kind is Format.XML:
        return flag_files.read_xml(path)
    if kind is Format.HDF5:
        return flag_files.read_hdf(path)
    if kind is not Format.TEXT:
        raise InputError(f"it is {kind.value}, not a segment list")
    if flag_files.is_json(path):
        return flag_files.read_json(path)
    return _read_text(path, is_veto=is_veto)


def _times_for(detector: str, times: Mapping[str, Array]) -> Array | None:
    own = [rows for detectors, rows in times.items() if not detectors or detector in detectors]
    return np.vstack(own) if own else None


def _extent(times: Array) -> str:
    if not len(times):
        return "it lists no time"
    return f"its times lie from GPS {times.min():.13g} to {times.max():.13g}"


def _split_option(text: str) -> tuple[str, Path, list[str]]:
    """Return the detector, the file and the names of flags. A file's name may hold = and :."""
    detector, equals, rest = text.partition("=")
    if equals and rest and detector.upper() in DETECTORS:
        only = detector.upper()
    elif equals and re.fullmatch(r"\w\d", detector) and not Path(text).exists():
        raise InputError(f"{text}: expected DETECTOR=FILE, with one of {', '.join(DETECTORS)}")
    else:
        only = ""
        rest = text
    with reading(rest):
        colons = [] if Path(rest).exists() else [m.start() for m in re.finditer(":", rest)]
        for colon in reversed(colons):
            if Path(rest[:colon]).is_file():
                return only, Path(rest[:colon]), rest[colon + 1 :].split(",")
    return only, Path(rest), []


def _choose(path: Path, flags: list[Flag], names: list[str], only: str) -> list[Flag]:
    """Return the named flags. With no names, each detector must have just one."""
    labels = ", ".join(sorted({flag.label for flag in flags if flag.name})) or "none"
    for name in names:
        if not any(flag.answers_to(name) for flag in flags):
            raise InputError(f"it has no flag {name}; its flags are: {labels}")
    chosen = [flag for flag in flags if not names or any(map(flag.answers_to, names))]
    for detector in [only] if only else DETECTORS:
        own = [flag for flag in chosen if flag.serves(detector)]
        if not names and len({flag.name for flag in own}) > 1:
            raise InputError(
                f"it has several flags, so choose with {path}:NAME or {path}:NAME,NAME "
                f"from: {labels}"
            )
        if len({flag.label for flag in own}) > max(len(names), 1):
            joined = ", ".join(sorted({flag.label for flag in own}))
            _log.warning("%s: %s are joined. FILE:NAME:VERSION takes one", path, joined)
    return chosen


def _require_order(times: Array) -> None:
    wrong = ~np.isfinite(times).all(axis=1) | (times[:, 1] < times[:, 0])
    if wrong.any():
        start, end = times[wrong][0]
        raise InputError(
            f"the segment from {start:.13g} to {end:.13g} is not finite, or ends before it starts. "
            "If the columns are others than start and end, name them in a header"
        )


def _read_text(path: Path, *, is_veto: bool) -> list[Flag]:
    if _is_empty(path):
        return [Flag(active=np.empty((0, 2)))]
    return _flags(_read_columns(path), is_veto=is_veto)


def flags_in_rows(rows: Array, *, is_veto: bool) -> list[Flag]:
    """Return the times in two to four columns that have no names."""
    return _flags(dict(zip(_usual_columns(rows), rows.T, strict=True)), is_veto=is_veto)


def flags_in_columns(source: str, columns: Mapping[str, Array], *, is_veto: bool) -> list[Flag]:
    """Return the times in columns with the names that a header may have."""
    if not name_times(list(columns)):
        raise InputError(f"it needs the columns start and end, but has {', '.join(columns)}")
    if len({np.shape(column) for column in columns.values()}) > 1:
        raise InputError("its columns differ in length")
    names = _names_by_meaning(source, list(columns))
    return _flags({meaning: columns[name] for meaning, name in names.items()}, is_veto=is_veto)


def _flags(columns: Mapping[str, Array], *, is_veto: bool) -> list[Flag]:
    # Infinite times are refused later, by name.
    with np.errstate(invalid="ignore", over="ignore"):
        times = _times(columns, is_veto=is_veto)
    if not len(times):
        return [Flag(active=times)]
    nameless = np.full(len(times), "")
    detectors = np.char.upper(columns.get("detector", nameless)).tolist()
    rows = flag_files.rows_by_key(
        zip(detectors, columns.get("flag", nameless).tolist(), strict=True)
    )
    return [
        Flag(active=times[own], detectors=detector, name=name)
        for (detector, name), own in sorted(rows.items())
    ]


def _is_empty(path: Path) -> bool:
    """Tell whether there is nothing but comments, and perhaps a header."""
    for _, line in lines_of(path, limits.ROWS):
        cells = re.findall(r'[^\s,;|"]+', COMMENT.sub("", line))
        if cells and (any(map(str.isdigit, "".join(cells))) or not name_times(cells)):
            return False
    return True


def _meaning(name: str) -> str:
    """Return what a column of this name holds, or "" if that is not known."""
    letters = re.sub(r"[\W_]", "", name.lower())
    bare = re.sub("gps|utc|time", "", letters)
    known = (meaning for meaning, pattern in _SPELLINGS.items() if re.fullmatch(pattern, bare))
    return next(known, "") if letters else "number"


def is_time(name: str) -> bool:
    """Tell whether a column of this name holds times or durations."""
    return _meaning(name) not in ("", "detector", "flag", "number")


def name_times(header: Sequence[str]) -> bool:
    """Tell whether a header names enough columns to give times."""
    meanings = set(map(_meaning, header))
    return len(meanings & {"start", "end", "duration"}) > 1 or {"centre", "half-width"} <= meanings


def _read_columns(path: Path) -> dict[str, Array]:
    """Return a table's columns by their meanings, as its header or else its shape gives them."""
    try:
        table = read_number_table(path, (2, 3, 4))
    except InputError:
        if (columns := _read_with_words(path)) is None:
            raise
        return columns
    if name_times(table.names):
        return {
            meaning: table.rows[:, table.names.index(name)]
            for meaning, name in _names_by_meaning(path, table.names).items()
        }
    return dict(zip(_usual_columns(table.rows), table.rows.T, strict=True))


def _read_with_words(path: Path) -> dict[str, Array] | None:
    """Read a table that has more than plain numbers. Return None if no header explains it."""
    try:
        table = read_named_columns(path, lambda name: _meaning(name) in ("start", "half-width"), "")
    except InputError:
        return None
    if not table.line_numbers or not name_times(list(table.cells)):
        return None
    columns = {}
    for meaning, name in _names_by_meaning(path, list(table.cells)).items():
        if meaning in ("detector", "flag", "number"):
            columns[meaning] = np.array([cell[:_LONGEST_NAME] for cell in table.cells[name]])
            continue
        columns[meaning] = np.empty(len(table.line_numbers))
        for row, cell in enumerate(table.cells[name]):
            with reading(f"line {table.line_numbers[row]}"):
                columns[meaning][row] = parse_time(cell)
    return columns


def _names_by_meaning(source: Path | str, header: Sequence[str]) -> dict[str, str]:
    """Return the name of the column for each meaning, and warn of the columns that have none."""
    names: dict[str, str] = {}
    unused = []
    for name in header:
        meaning = _meaning(name)
        if not meaning:
            unused.append(name)
        elif meaning in names and meaning != "number":
            raise InputError(f"both {names[meaning]} and {name} are columns for the {meaning}")
        else:
            names[meaning] = name
    if unused:
        _log.warning("%s: these columns are not used: %s", source, ", ".join(unused))
    return names


def _usual_columns(rows: Array) -> tuple[str, ...]:
    """Return the meanings of the columns of a table that has no header."""
    if rows.shape[1] == 2:
        return ("start", "end")
    if rows.shape[1] == 4:
        return ("number", "start", "end", "duration")
    # A second column that is small, and cannot be the end of the first, is a gate's half-width.
    widths = rows[:, 1:]
    are_widths = np.all((widths >= 0) & (widths < _LONGEST_GATE_S))
    if are_widths and np.any(rows[:, 1] < rows[:, 0]):
        return ("centre", "half-width", "taper")
    return ("start", "end", "duration")


def _times(columns: Mapping[str, Array], *, is_veto: bool) -> Array:
    """Return the starts and ends that the columns give."""
    if "centre" in columns and "half-width" in columns:
        if not is_veto:
            raise InputError(
                "it is a gating list (centre, half-width, taper), so give it as --vetoes"
            )
        # PyCBC's gate_data zeroes the half-width on each side, and tapers beyond that.
        reach_s = columns["half-width"] + columns.get("taper", 0)
        return np.column_stack([columns["centre"] - reach_s, columns["centre"] + reach_s])
    start = columns["start"] if "start" in columns else columns["end"] - columns["duration"]
    end = columns["end"] if "end" in columns else columns["start"] + columns["duration"]
    if "duration" in columns:
        wrong = np.flatnonzero(~(np.abs(end - start - columns["duration"]) <= _DURATION_ERROR_S))
        if len(wrong):
            raise InputError(
                f"in row {wrong[0] + 1}, the duration is not the end minus the start, so the "
                "columns are unclear. Name them in a header, such as: start end"
            )
    return np.column_stack([start, end])
