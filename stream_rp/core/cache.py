"""The user's cache folder. All that is in it can be made again, so it may be deleted at any time.

An entry is named by a digest of all that it depends on, the source that made it included.
"""

import ast
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_UNUSED_S = 30 * 86400
"""An entry that no process has opened for this long is deleted. A month is a choice."""


def user_cache() -> str:
    """Return the folder in which programs keep this user's caches."""
    return os.environ.get("XDG_CACHE_HOME") or "~/.cache"


def open_cache(place: str, name: str) -> Path:
    """Return the folder `name` under `place`, cleared of unused entries.

    Raise OSError if it cannot be written.
    """
    try:
        root = Path(place).expanduser().absolute() / name
    except RuntimeError as error:
        raise OSError("the user has no home folder") from error
    claim(root)
    for entry in root.iterdir():
        # Another process may be deleting the same entry, or another user may own it.
        with suppress(OSError):
            if time.time() - entry.stat().st_mtime > _UNUSED_S:
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
    return root


def claim(folder: Path) -> None:
    """Make `folder` and write in it, which also marks it as used. Raise OSError if that fails."""
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.NamedTemporaryFile(dir=folder).close()


def source_digest(module: str, source: Path) -> str:
    """Return a digest of a module's source, and of all in its package that the source imports."""
    package = module.partition(".")[0]
    import_root = source.parents[module.count(".")]
    sources = [source]
    for path in sources:  # The list grows as it is read.
        for name in _imported_names(path):
            if name.partition(".")[0] == package:
                stem = import_root.joinpath(*name.split("."))
                files = [stem.with_suffix(".py"), stem / "__init__.py"]
                sources += [file for file in files if file.is_file() and file not in sources]
    digest = hashlib.sha256()
    for path in sources:
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:16]


@cache
def _imported_names(source: Path) -> list[str]:
    """Return the dotted names that a file imports at its top level. Imports must be absolute."""
    return [name for node in ast.parse(source.read_bytes()).body for name in _names_in(node)]


def _names_in(statement: ast.stmt) -> Iterator[str]:
    if isinstance(statement, ast.Import):
        yield from (alias.name for alias in statement.names)
    elif isinstance(statement, ast.ImportFrom) and statement.module:
        yield statement.module
        yield from (f"{statement.module}.{alias.name}" for alias in statement.names)
