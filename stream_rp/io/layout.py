"""The names of the files in an output folder."""

import re
from pathlib import Path

EVENTS = "events.jsonl"
SUMMARY = "summary.json"
BACKGROUND = "background.hdf"
INJECTIONS = "found-and-missed.json"
SENSITIVITY = "sensitivity.hdf"
PROGRESS = "progress.json"
REPORT = "report.html"
TRIGGERS = "triggers.hdf"
TRIGGER_FILES = "triggers"
"""The folder that the daemon has in its place."""
CHUNKS = ".spans"
"""The folder of a replay's chunks, from which it goes on and which `catalog` reads."""
INDEX = f"{CHUNKS}/index.h5"
"""What a finished replay or catalogue is made of."""
STATE = "state"
"""The folder in which the daemon's services keep what they need to go on after a restart."""
EVENTS_STATE = "events.sqlite"
"""The database of `events` in that folder."""
LOCK = ".lock"
"""The file on which a search holds its lock."""
COINC = "coinc.xml.gz"
SKYMAP = "skymap.fits"
SKYMAP_PICTURE = "skymap.png"
EXCERPT = "excerpt.hdf"
POSTERIOR = "posterior.csv"
BILBY_RESULT = "posterior.json"
POSTERIOR_PICTURE = "posterior.png"
ALERT = "alert.json"


def psd_name(detector: str) -> str:
    """Return the name of a detector's PSD in a candidate's folder."""
    return f"psd-{detector}.txt"


def is_candidate_id(text: str) -> bool:
    """Tell whether a text could be an id. Only a plain name can, so none leads out of a folder."""
    return re.fullmatch(r"[\w-]{1,64}", text, re.ASCII) is not None


def candidate_dir(out: Path, candidate_id: str) -> Path:
    """Return the folder of a candidate's own files."""
    return out / "candidates" / candidate_id


def trigger_files(out: Path) -> list[Path]:
    """Return the daemon's trigger files, by time."""
    return sorted((out / TRIGGER_FILES).glob("triggers-*.hdf"))


def chunk_files(out: Path) -> list[Path]:
    """Return the chunks of replays, finished or not."""
    return sorted((out / CHUNKS).glob("[!.]*.hdf"))


def chunk_triggers(chunk: Path) -> Path:
    """Return the file that holds a chunk's triggers, until they are in `TRIGGERS`."""
    return chunk.with_suffix(".triggers.h5")


def later_details(chunk: Path) -> Path:
    """Return the file of what was searched again for a chunk's candidates."""
    return chunk.with_suffix(".details.h5")


def is_daemon_folder(out: Path) -> bool:
    """Tell whether the daemon has searched in a folder. Only looking at one does not count."""
    own = EVENTS_STATE, "refactorizer.json", "ingest-??.json"
    return any(any((out / STATE).glob(name)) for name in own) or bool(trigger_files(out))
