"""Small files in which a service keeps its place."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stream_rp.errors import InputError
from stream_rp.io.atomic import atomic_path
from stream_rp.io.reading import reading
from stream_rp.io.versions import require_version

VERSION = 1


def read_state(path: Path) -> dict[str, Any]:
    """Return what was saved, or nothing at the first start."""
    if not path.exists():
        return {}
    with reading(path):
        try:
            state = dict(json.loads(path.read_bytes()))
            require_version("state", state.pop("version"), VERSION)
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
            raise InputError("it is damaged; delete it, and the service starts afresh") from error
    return state


def write_state(path: Path, state: Mapping[str, Any]) -> None:
    """Save `state`, whole or not at all."""
    with atomic_path(path) as partial:
        partial.write_text(json.dumps({"version": VERSION, **state}), encoding="utf-8")
