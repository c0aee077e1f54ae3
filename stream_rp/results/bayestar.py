"""BAYESTAR's sky map of a candidate, in the place of our own."""

import logging
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from stream_rp.errors import InputError
from stream_rp.io.coinc_xml import read_f_lower_hz
from stream_rp.io.layout import COINC, SKYMAP, SKYMAP_PICTURE
from stream_rp.io.skymap_fits import is_own_sky_map
from stream_rp.results.event_table import is_likely_signal
from stream_rp.settings import AlertSettings
from stream_rp.significance.record import Record

_log = logging.getLogger(__name__)
_LONGEST_S = 1800
"""A choice: a tool that runs for longer is taken to hang."""
_PICTURE_OPTIONS = ("--dpi", "110", "--annotate", "--contour", "90")
_SIGNAL_MODEL = "IMRPhenomD"
"""BAYESTAR's default model needs a data file that pip does not bring."""


class ToolError(RuntimeError):
    """One of ligo.skymap's commands failed. The candidate's own files are unharmed."""


def wants_sky_map(record: Record, settings: AlertSettings) -> bool:
    """Tell whether a candidate is significant: when it was found, or in the whole search."""
    if record.far_final_hz is not None and is_likely_signal(record):
        return True
    return any(map(settings.is_significant, (record.best_far_hz, record.far_final_hz)))


def require_extra(name: str) -> None:
    """Refuse the option --NAME unless ligo.NAME is installed, which the extra [NAME] brings."""
    if not (find_spec("ligo") and find_spec(f"ligo.{name}")):
        raise InputError(f"--{name} needs ligo.{name}: install stream-rp's extra [{name}]")


def localize(folder: Path) -> None:
    """Put BAYESTAR's map into a candidate's folder, unless it is there."""
    if (folder / SKYMAP).exists() and not is_own_sky_map(folder / SKYMAP):
        return
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as name:
        work = Path(name)
        coinc = folder / COINC
        model = "--waveform", _SIGNAL_MODEL, "--f-low", read_f_lower_hz(coinc)
        # The second names the PSDs, which not every stored coinc.xml does itself.
        _run_tool("bayestar_localize_coincs", coinc, coinc, *model, "--output", work)
        picture = work / SKYMAP_PICTURE
        _run_tool("ligo_skymap_plot", work / "0.fits", "--output", picture, *_PICTURE_OPTIONS)
        picture.replace(folder / SKYMAP_PICTURE)
        (work / "0.fits").replace(folder / SKYMAP)
    _log.info("%s has BAYESTAR's sky map", folder.name)


def _run_tool(name: str, *arguments: object) -> None:
    """Run one of ligo.skymap's commands, on one core and behind the search."""
    code = f"import os; os.nice(15); from ligo.skymap.tool.{name} import main; main()"
    try:
        subprocess.run(
            [sys.executable, "-c", code, *map(str, arguments)],
            env={"OMP_NUM_THREADS": "1", "MPLBACKEND": "agg", **os.environ},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=True,
            timeout=_LONGEST_S,
        )
    except subprocess.SubprocessError as error:
        cause = str(getattr(error, "stderr", "") or error).strip().splitlines()[-1]
        raise ToolError(f"{name.replace('_', '-')} failed ({cause})") from error
