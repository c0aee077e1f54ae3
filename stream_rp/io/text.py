"""The one place where bytes become text, and text becomes a table of numbers."""

import codecs
import gzip
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from io import TextIOWrapper
from pathlib import Path
from typing import BinaryIO, TextIO, cast

import numpy as np

from stream_rp.arrays import Array
from stream_rp.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MOST_HEADER_LINES = 5


def open_bytes(path: Path) -> BinaryIO:
    """Open a file, through gzip if that is what it holds."""
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return cast(BinaryIO, gzip.open(path, "rb") if compressed else path.open("rb"))


@contextmanager
def open_text(path: Path, *, errors: str = "strict") -> Iterator[TextIO]:
    """Open text in UTF-8, UTF-16 or UTF-32, with any line ending, gzipped or not."""
    with open_bytes(path) as raw:
        head = raw.read(4)
        raw.seek(0)
        encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")
        if encoding == "utf-8-sig" and len(head) == 4 and head.count(0) == 2:
            encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
        try:
            yield TextIOWrapper(raw, encoding, errors)
        except UnicodeError as error:
            raise InputError(f"it is not UTF-8 or UTF-16 text ({error})") from error


def read_numbers(path: Path, columns: int) -> Array:
    """Read a table of shape (rows, columns), skipping comments, blank lines and a header."""
    # Numbers are ASCII, so a comment in an old code page does no harm.
    with open_text(path, errors="replace") as lines:
        table = np.fromiter(_rows(lines, columns), np.dtype((np.float64, (columns,))))
    if len(table) == 0:
        raise InputError("it holds no numbers")
    return table


def _rows(lines: Iterable[str], columns: int) -> Iterator[list[float]]:
    headers, started = 0, False
    for number, line in enumerate(lines, 1):
        cells = _cells(line, columns)
        if not cells:
            continue
        try:
            row = [float(cell) for cell in cells]
        except ValueError:
            headers += 1
            if started or headers > _MOST_HEADER_LINES:
                raise InputError(f"line {number} is not a row of numbers: {line[:40]!r}") from None
            continue
        if len(row) != columns:
            raise InputError(f"line {number} has {len(row)} numbers, not {columns}: {line[:60]!r}")
        started = True
        yield row


def _cells(line: str, columns: int) -> list[str]:
    text = line.replace('"', " ").replace("\N{MINUS SIGN}", "-").partition("#")[0]
    spaced = re.sub(r"[;|\x1a]", " ", text)
    cells = spaced.replace(",", " ").split()
    # If commas as separators give too many cells and as decimal marks the right number, they are.
    if len(cells) > columns and len(spaced.split()) == columns:
        return spaced.replace(",", ".").split()
    return cells
