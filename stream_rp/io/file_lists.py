"""The files that a path stands for: a file, a folder, a pattern, or a cache that lists them."""

import glob
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote, urlsplit

from stream_rp.errors import InputError
from stream_rp.io.reading import Format, reading, sniff
from stream_rp.io.text import lines_of, peek

SUFFIXES = (".gwf", ".hdf5", ".hdf", ".h5")
_CACHE_LINE = re.compile(r"\s*\S+\s+\S+\s+[\d.-]+\s+[\d.-]+\s+(\S*[^\d\s.].*?)\s*")
_TEXT_STRAIN = re.compile(r"-\d{9,10}-\d+\.")
_OWN_RESULTS = ("triggers", "background")


def strain_files(paths: Sequence[Path]) -> list[Path]:
    """Return each file once."""
    return list(dict.fromkeys(file for path in paths for file in _expand(path)))


def _expand(path: Path) -> Iterator[Path]:
    if not path.exists() and re.search(r"[*?[]", str(path)):
        matches = sorted(glob.glob(str(path.expanduser()), recursive=True))  # noqa: PTH207
        if not matches:
            raise InputError(f"{path}: no file matches this pattern")
        for match in matches:
            yield from _expand(Path(match))
    elif path.is_dir():
        yield from _in_folder(path)
    else:
        with reading(path):
            listed = list(_in_cache(path)) if _is_cache(path) else [path]
        yield from listed


def _in_folder(folder: Path) -> list[Path]:
    def wanted(file: Path) -> bool:
        hidden = any(part.startswith(".") for part in file.relative_to(folder).parts)
        is_text = file.name.lower().endswith((".txt", ".txt.gz")) and _TEXT_STRAIN.search(file.name)
        is_binary = file.suffix.lower() in SUFFIXES and file.stem not in _OWN_RESULTS
        return bool(is_text or is_binary) and not hidden and file.is_file()

    if inside := sorted(filter(wanted, folder.rglob("*"))):
        return inside
    raise InputError(f"{folder}: the folder holds no {', '.join(SUFFIXES)} file")


def _is_cache(path: Path) -> bool:
    if sniff(path) is not Format.TEXT:
        return False
    lines = (line for line in peek(path).splitlines() if line.strip() and not line.startswith("#"))
    return path.suffix.lower() in (".lcf", ".cache") or bool(_CACHE_LINE.fullmatch(next(lines, "")))


def _in_cache(path: Path) -> Iterator[Path]:
    """Read a LAL cache. A relative path in it counts from the cache's folder."""
    entries = [
        (n, line)
        for n, line in lines_of(path)
        if line.strip() and not line.lstrip().startswith("#")
    ]
    if not entries:
        raise InputError("the cache lists no file")
    for number, line in entries:
        if (match := _CACHE_LINE.fullmatch(line)) is None:
            raise InputError(
                f"line {number} is not OBSERVATORY TYPE GPS DURATION URL: {line[:60]!r}"
            )
        url = urlsplit(match[1])
        if url.scheme.lower() not in ("", "file"):
            raise InputError(f"line {number} names a remote file; only local ones are read")
        yield path.parent / (unquote(url.path) if url.scheme else match[1])
