"""The one place where bytes become text, and text becomes a table of numbers."""

import codecs
import csv
import gzip
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from io import TextIOWrapper
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, TextIO, cast

import numpy as np

from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MOST_HEADER_LINES = 5
_BEST_COMPRESSION = 1032
_PEEK_BYTES = 8192
COMMENT = re.compile(r"#(?!DIV/0!|N/A\b|NAME\?|NULL!|NUM!|REF!|VALUE!).*", re.DOTALL)
"""A spreadsheet's error values look like comments, but stand for a number that is lacking."""
_NUMBER = re.compile(r"[-+.]*\d[-+.eE\d]*")
_MEASUREMENT = re.compile(r"[-+]?(\d{9,}|\d*\.\d+|[.\d]+[eE][-+]?\d+)")


def open_bytes(path: Path, most_bytes: int) -> BinaryIO:
    """Open a file, through gzip if that is what it holds. Its size is checked first."""
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    size = path.stat().st_size
    if compressed and size * _BEST_COMPRESSION > most_bytes:
        with gzip.open(path) as file:
            size = file.seek(most_bytes + 1)
    limits.require_at_most(size, most_bytes, "bytes")
    return cast(BinaryIO, gzip.open(path, "rb") if compressed else path.open("rb"))


@contextmanager
def open_text(
    path: Path, *, errors: str = "strict", most_bytes: int = limits.TEXT_BYTES
) -> Iterator[TextIO]:
    """Open text in UTF-8, UTF-16 or UTF-32, with any line ending, gzipped or not."""
    with open_bytes(path, most_bytes) as raw:
        encoding = _encoding(raw.read(4))
        raw.seek(0)
        try:
            yield TextIOWrapper(raw, encoding, errors)
        except UnicodeError as error:
            raise InputError(f"it is not UTF-8 or UTF-16 text ({error})") from error


def _encoding(head: bytes) -> str:
    if len(head) == 4 and head.count(0) == 2 and not head.startswith(tuple(dict(_MARKS))):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")


def peek(path: Path) -> str:
    """Return the beginning of a file as text, whatever its size."""
    with path.open("rb") as file:
        head = file.read(_PEEK_BYTES)
    if head.startswith(b"\x1f\x8b"):
        with gzip.open(path) as file:
            head = file.read(_PEEK_BYTES)
    return head.decode(_encoding(head[:4]), "replace")


def lines_of(path: Path) -> Iterator[tuple[int, str]]:
    """Yield numbered lines. What is not text in them, as in an old comment, is replaced."""
    with open_text(path, errors="replace") as file:
        for number, line in enumerate(
            iter(partial(file.readline, limits.LINE_CHARACTERS + 1), ""), 1
        ):
            limits.require_at_most(
                len(line), limits.LINE_CHARACTERS, f"characters in line {number}"
            )
            yield number, line.replace("\ufeff", "").replace("\x1a", "")


def read_numbers(path: Path, columns: tuple[int, ...], most_rows: int = limits.ROWS) -> Array:
    """Read a table with one of these numbers of columns. Comments and a header are skipped."""
    rows = _rows(lines_of(path), columns)
    if (first := next(rows, None)) is None:
        raise InputError("it holds no numbers")
    table = np.fromiter(chain([first], islice(rows, most_rows)), (np.float64, (len(first),)))
    limits.require_at_most(len(table), most_rows, "rows")
    return table


def read_named_columns(path: Path, names: Mapping[str, str], needed: str) -> dict[str, list[str]]:
    """Read the table whose header has the column `needed`. `names` maps spellings to names."""
    lines = lines_of(path)
    headers = (
        (separator, [names.get(re.sub(r"\W|_", "", cell.lower())) for cell in cells])
        for _, line in islice(lines, 100)
        for separator in ("\t", ";", ",", "|", " ")
        if len(cells := _split(line.lstrip("# "), separator)) > 1
    )
    separator, header = next((pair for pair in headers if needed in pair[1]), ("", []))
    if not header:
        raise InputError(f"it has no header with a {needed} column")
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"it has two columns for {twice[0]}")
    columns: dict[str, list[str]] = {name: [] for name in header if name}
    for number, line in lines:
        cells = [] if COMMENT.match(line.lstrip()) else _split(line, separator)
        if not any(cells):
            continue
        if any(cells[len(header) :]) or any(header[len(cells) :]):
            raise InputError(
                f"line {number} has {len(cells)} cells, but the header has {len(header)}"
            )
        for name, cell in zip(header, cells, strict=False):
            if name:
                columns[name].append(cell.replace("\N{MINUS SIGN}", "-").replace(",", "."))
        limits.require_at_most(len(columns[needed]), limits.ROWS, "rows")
    return columns


def _split(line: str, separator: str) -> list[str]:
    text = " ".join(line.split()) if separator == " " else line.rstrip("\n")
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _rows(lines: Iterable[tuple[int, str]], columns: tuple[int, ...]) -> Iterator[list[float]]:
    headers, started = 0, False
    for number, line in lines:
        cells = _cells(line, columns)
        if not cells:
            continue
        try:
            row = [float(cell) for cell in cells]
        except ValueError:
            headers += 1
            # Among headers, such a line is a row that has gone wrong.
            broken = _NUMBER.fullmatch(cells[0]) or (
                len(cells) <= max(columns) + 1 and _MEASUREMENT.fullmatch(cells[-1])
            )
            if started or broken or headers > _MOST_HEADER_LINES:
                raise InputError(f"line {number} is not a row of numbers: {line[:40]!r}") from None
            continue
        if len(row) not in columns:
            wanted = " or ".join(map(str, columns))
            raise InputError(f"line {number} has {len(row)} numbers, not {wanted}: {line[:60]!r}")
        started, columns = True, (len(row),)
        yield row


def _cells(line: str, columns: tuple[int, ...]) -> list[str]:
    text = COMMENT.sub("", line).replace('"', " ").replace("\N{MINUS SIGN}", "-")
    spaced = re.sub(r"[;|]", " ", text)
    cells = spaced.replace(",", " ").split()
    # If commas as separators give too many cells and as decimal marks the right number, they are.
    if (
        len(cells) > len(spaced.split())
        and len(spaced.split()) in columns
        and not re.search(r"\D,|,\D", spaced)
    ):
        return spaced.replace(",", ".").split()
    return cells
