"""What the daemon has learnt of the noise: how it outlives a restart, and how it fades."""

import shutil
import sqlite3
from collections.abc import Mapping
from pathlib import Path

import msgspec

from stream_rp.errors import InputError
from stream_rp.events.glitch_rates import GlitchMemory
from stream_rp.io.atomic import atomic_path
from stream_rp.io.background_hdf import earlier_background, read_background
from stream_rp.io.damage import is_damage, set_aside
from stream_rp.io.layout import BACKGROUND, STATE
from stream_rp.results.writer import ResultWriter
from stream_rp.significance.background import Background
from stream_rp_services.runtime.state import get_fact, set_fact

_SPARE = Path(STATE, "background.spare")
"""A second copy of the background, which takes weeks to measure."""
_BACKGROUND_S = 14 * 86400
"""A choice. Detectors change over weeks, and so should the rates that they are judged by."""
_MOST_SEGMENTS = 10_000
"""Each gap and each signal begins a segment. So many reach back until the weights have faded."""
_FLAG_MEMORY_S = 86400
"""A good data-quality channel flags a few minutes in a day, so it takes a day to prove itself."""


class NoiseMemory:
    """The background and the counts of glitches, as an earlier run of this search has left them."""

    def __init__(
        self, database: sqlite3.Connection, writer: ResultWriter, conditions: Mapping[str, str]
    ) -> None:
        self._database = database
        self._writer = writer
        path = writer.folder / BACKGROUND
        self.background = Background(conditions)
        if path.exists():
            self.background = earlier_background(
                path, conditions, own=path, refuse_other_search=False
            )
        self.glitches = get_fact(database, "glitches", GlitchMemory) or GlitchMemory(_FLAG_MEMORY_S)

    def save(self) -> None:
        """Write both, after the background has forgotten what it has too much of."""
        forget_old(self.background)
        self._writer.write_background(self.background)
        _copy(self._writer.folder / BACKGROUND, self._writer.folder / _SPARE)
        with self._database:
            set_fact(self._database, "glitches", msgspec.to_builtins(self.glitches))


def mend_background(out: Path) -> None:
    """Set a damaged background aside, and put the spare copy in its place if that is whole."""
    path, spare = out / BACKGROUND, out / _SPARE
    if not path.exists() or (damage := _damage(path)) is None:
        return
    if spare.exists() and _damage(spare) is None:
        # The copy comes first. Without either file, an empty background would replace the spare.
        with atomic_path(path) as partial:
            shutil.copyfile(spare, partial)
            set_aside(path, damage, "its spare copy takes its place")
    else:
        set_aside(path, damage, "a new background begins")


def _damage(path: Path) -> InputError | None:
    try:
        read_background(path)
    except InputError as error:
        if not is_damage(error):
            raise
        return error
    return None


def _copy(source: Path, target: Path) -> None:
    with atomic_path(target) as partial:
        shutil.copyfile(source, partial)


def forget_old(background: Background) -> None:
    """Scale each histogram down to two weeks of livetime. So older noise fades with that time."""
    for histogram in (*background.histograms.values(), *background.relative.values()):
        if histogram.real_s > _BACKGROUND_S:
            histogram.scale(_BACKGROUND_S / histogram.real_s)
        del histogram.segments[:-_MOST_SEGMENTS]
