"""Segments and vetoes that callers hold or name."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from stream_rp.api.arguments import described, gps_time, is_a, is_name, name_of, split_key
from stream_rp.api.tables import columns_of, is_table
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.flag_files import Flag
from stream_rp.io.reading import reading
from stream_rp.io.segments import SegmentList, flags_in_columns, flags_in_rows, is_time, name_times

_FLAG = "gwpy.segments.DataQualityFlag"
_NEVER_S = 2.0**32
"""What stands for infinity, as at the ends of a list's complement. No strain lies so far out."""


def segment_lists(name: str, given: Any, *, is_veto: bool, only: str = "") -> list[SegmentList]:
    """Return what the option `name` gives, for `only` one detector or for any.

    A list of files or of lists is as if the option were repeated. Flags that come together are as
    those of one file, and a detector as key is as ``H1=FILE``.
    """
    if is_name(given):
        text = name_of(name, given)
        return [SegmentList.parse(f"{only}={text}" if only else text, is_veto=is_veto)]
    if isinstance(given, Mapping) and not name_times(list(map(str, given))):
        return _by_key(name, given, is_veto=is_veto)
    if isinstance(given, list | tuple) and given and all(map(_is_whole_list, given)):
        lists = [
            own
            for item in given
            if not is_a(item, _FLAG)
            for own in segment_lists(name, item, is_veto=is_veto, only=only)
        ]
        with reading(name):
            flags = [_flag(item) for item in given if is_a(item, _FLAG)]
        return [*lists, _joined(name, flags, is_veto, only)] if flags else lists
    with reading(name):
        flags = _flags(name, given, is_veto=is_veto)
    return [_joined(name, flags, is_veto, only)]


def _by_key(name: str, given: Mapping[Any, Any], *, is_veto: bool) -> list[SegmentList]:
    lists = []
    flags = []
    for key, value in given.items():
        argument = f"{name}[{key!r}]"
        if is_a(value, _FLAG) and key == value.name:
            with reading(argument):
                flags.append(_flag(value))
            continue
        detector, rest = split_key(name, key)
        lists += segment_lists(argument, value, is_veto=is_veto, only=detector)
        if rest and not is_veto and sum(own.only == detector for own in lists) > 1:
            raise _several(name, detector)
    return [*lists, _joined(name, flags, is_veto, "")] if flags else lists


def _joined(name: str, flags: list[Flag], is_veto: bool, only: str) -> SegmentList:
    """Return one list. Every flag vetoes, but several as segments could mean all or any."""
    for flag in flags:
        rivals = {own.label for own in flags if own.detectors == flag.detectors}
        if len(rivals) > 1 and not is_veto:
            raise _several(name, flag.detectors or "any detector")
    with reading(name):
        return SegmentList.of(name, flags, is_veto=is_veto, only=only)


def _several(name: str, detector: str) -> InputError:
    return InputError(f"{name} has several flags for {detector}: join them first, with & or |")


def _is_whole_list(item: Any) -> bool:
    """Tell a list of segments, in any form, from one segment and from one time."""
    if is_name(item) or is_a(item, _FLAG) or isinstance(item, Mapping) or is_table(item):
        return True
    if isinstance(item, list):
        return all(isinstance(own, list | tuple) for own in item)
    return isinstance(item, np.ndarray) and item.ndim == 2


def _flags(name: str, given: Any, *, is_veto: bool) -> list[Flag]:
    if is_a(given, _FLAG):
        return [_flag(given)]
    if isinstance(given, Mapping) or is_table(given):
        columns = columns_of(given, is_time)
        for column, values in columns.items():
            if is_time(column):
                columns[column] = np.array([_time(cell) for cell in values.tolist()])
        return flags_in_columns(name, columns, is_veto=is_veto)
    return flags_in_rows(_rows(given), is_veto=is_veto)


def _flag(flag: Any) -> Flag:
    return Flag(
        active=_rows(flag.active),
        detectors=(flag.ifo or "").upper(),
        name=flag.tag or flag.name or "",
        version=str(flag.version or ""),
        known=_rows(flag.known) if flag.known else None,
    )


def _rows(given: Any) -> Array:
    """Return rows of times, from some segments or from one."""
    if not _is_several(given):
        raise InputError(
            f"it must be a path, a flag, a table or a list of (start, end), not {described(given)}"
        )
    rows = list(given)
    if rows and not any(map(_is_several, rows)):
        rows = [rows]
    times = [[_time(cell) for cell in row] if _is_several(row) else [] for row in rows]
    for number, row in enumerate(times):
        if len(row) != len(times[0]) or not 2 <= len(row) <= 4:
            raise InputError(f"row {number} is not a segment such as (start, end)")
    return np.array(times) if times else np.empty((0, 2))


def _is_several(value: Any) -> bool:
    is_scalar = getattr(value, "shape", None) == () or isinstance(value, str | bytes)
    return isinstance(value, Iterable) and not is_scalar


def _time(value: Any) -> float:
    if is_a(value, "igwn_segments.infinity") or (isinstance(value, float) and np.isinf(value)):
        return _NEVER_S if value > 0 else -_NEVER_S
    return gps_time("a time", value)
