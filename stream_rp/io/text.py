"""The one place where bytes become text, and text becomes a table.

Tables come from programs, from spreadsheets and from people. So the encoding, the line ending, the
separator and the decimal mark are told from the content, and comments and a title are passed over.
A line that might be a row is never passed over in silence.
"""

import codecs
import csv
import gzip
import logging
import re
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from io import TextIOWrapper
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, TextIO, cast

import numpy as np

from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError

_log = logging.getLogger(__name__)

Line = tuple[int, str]
"""A line's number, which counts from 1, and its text."""
Lines = Iterator[Line]

COMMENT = re.compile(r"#(?!DIV/0!|N/A\b|NAME\?|NULL!|NUM!|REF!|VALUE!).*", re.DOTALL)
"""A spreadsheet's error values look like comments, but stand for a number that is lacking."""
_LACKING = re.compile(r"#.*|n/?a|n\.a\.?|none|null|missing|unknown|tbd|\?+|-", re.IGNORECASE)
"""What is written in place of a number."""
_NUMBER = re.compile(r"[-+.]*\d[-+.eE\d]*")
_MEASUREMENT = re.compile(r"[-+]?(\d{9,}|\d*\.\d+|[.\d]+[eE][-+]?\d+)")
"""A number that no title would hold: a GPS time, or one with a fraction or an exponent."""
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_UNIT = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_SEPARATORS = ("\t", ";", ",", "|", " ")
"""In the order in which they are tried. A cell may hold those that come after its own."""
_MOST_TITLE_LINES = 5
"""Without a comment mark, the header among them. A file with more is something else."""
_HEADER_WITHIN_LINES = 100

_GZIP_MAGIC = b"\x1f\x8b"
_BEST_COMPRESSION = 1032
"""Deflate codes a run of 258 bytes in two bits at best."""
_PEEK_BYTES = 8192
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # It starts with UTF-16's mark, so it comes first.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class NumberTable:
    """A table of numbers, with what its header calls the columns."""

    rows: Array
    """Of shape (rows, columns)."""
    names: tuple[str, ...]
    """One for each column, in lower case and without a unit in brackets. Empty without a header.

    A header may be a comment, and a remark with one word for each column looks the same. So names
    that mean nothing to the caller say nothing of the columns.
    """


def read_number_table(
    path: Path, columns: tuple[int, ...], most_rows: int = limits.ROWS
) -> NumberTable:
    """Read a table of numbers and its header.

    Parameters
    ----------
    path : Path
        The file, gzipped or not.
    columns : tuple of int
        The numbers of columns that the table may have. All rows must have as many as the first.
    most_rows : int
        More rows than this are refused.

    Raises
    ------
    InputError
        With the number of the line, if one is neither a row, a comment nor a heading.
    """
    lines = lines_of(path)
    headings, first = _read_to_first_row(path, lines, columns)
    width = len(_row(*first, columns, _DecimalMarks()))
    rows = islice(_rows(chain([first], lines), width), most_rows + 1)
    table = np.fromiter(rows, (np.float64, (width,)))
    limits.require_at_most(len(table), most_rows, "rows")
    return NumberTable(rows=table, names=_column_names(headings, width))


def read_numbers(path: Path, columns: tuple[int, ...], most_rows: int = limits.ROWS) -> Array:
    """Return the rows of `read_number_table`, for a caller that has no use for the header."""
    return read_number_table(path, columns, most_rows).rows


def _read_to_first_row(
    path: Path, lines: Lines, columns: tuple[int, ...]
) -> tuple[list[str], Line]:
    """Return the lines above the table, likeliest header first, and the table's first line."""
    comments: deque[str] = deque(maxlen=_HEADER_WITHIN_LINES)
    titles: list[str] = []
    for number, line in lines:
        cells = [cell.replace(",", ".") for cell in _number_cells(line, columns)]
        if not cells:
            comments.appendleft(line)
        elif all(map(_is_float, cells)):
            return [*titles, *comments], (number, line)
        elif _is_broken_row(cells, columns) or len(titles) == _MOST_TITLE_LINES:
            raise _not_a_row(number, line)
        else:
            if len(cells) in columns and any(map(_NUMBER.fullmatch, cells)):
                _log.warning("%s: line %d is taken for a title: %s", path, number, _quoted(line))
            titles.insert(0, line)
    raise InputError("it holds no numbers")


def _is_broken_row(cells: list[str], columns: tuple[int, ...]) -> bool:
    """Tell a row that has gone wrong from a title or a header."""
    if _NUMBER.fullmatch(cells[0]):
        return True
    if all(_NUMBER.fullmatch(cell) or _LACKING.fullmatch(cell) for cell in cells):
        return True
    if len(cells) in columns and any(map(_MEASUREMENT.fullmatch, cells)):
        return True
    return len(cells) <= max(columns) + 1 and bool(_MEASUREMENT.fullmatch(cells[-1]))


def _column_names(headings: list[str], width: int) -> tuple[str, ...]:
    """Return the cells of the first of `headings` that has `width` of them."""
    for heading in headings:
        text = COMMENT.sub("", _UNIT.sub("", heading).lstrip("#% \t")).lower()
        if not any(character.isalpha() for character in text):
            continue
        for separator in _SEPARATORS:
            cells = _split(text, separator)
            # pandas gives its index no name, and a spreadsheet may add empty columns.
            for names in ([cell for cell in cells if cell], cells):
                if len(names) == width:
                    return tuple(names)
    return ()


class _DecimalMarks:
    """Turns a file's decimal commas into points, unless they may separate thousands."""

    def __init__(self) -> None:
        self._has_points = False
        self._doubt = ""

    def to_points(self, number: int, cells: list[str]) -> list[str]:
        """Return the cells of a line with points. In a file that has points, 1,024 is refused."""
        for cell in cells:
            if "," in cell and _THOUSANDS.fullmatch(cell):
                self._doubt = self._doubt or f"line {number} has {cell}"
            elif not self._has_points and "." in cell and _is_float(cell):
                self._has_points = True
        if self._doubt and self._has_points:
            raise InputError(
                f"{self._doubt}, and other numbers have a decimal point: "
                "write them without a separator of thousands"
            )
        return [cell.replace(",", ".") for cell in cells]


def _rows(lines: Lines, width: int) -> Iterator[list[float]]:
    marks = _DecimalMarks()
    for number, line in lines:
        if row := _row(number, line, (width,), marks):
            yield row


def _row(number: int, line: str, columns: tuple[int, ...], marks: _DecimalMarks) -> list[float]:
    """Return a line's numbers. A comment or an empty line has none."""
    cells = marks.to_points(number, _number_cells(line, columns))
    try:
        row = [float(cell) for cell in cells]
    except ValueError:
        raise _not_a_row(number, line) from None
    if row and len(row) not in columns:
        wanted = " or ".join(map(str, columns))
        raise InputError(f"line {number} has {len(row)} numbers, not {wanted}: {_quoted(line)}")
    return row


def _number_cells(line: str, columns: tuple[int, ...]) -> list[str]:
    """Split a line of numbers.

    `csv` needs one separator. Tables of numbers mix them, such as a comma and then a tab, and a
    number holds none but its decimal comma.
    """
    text = COMMENT.sub("", line).replace("\N{MINUS SIGN}", "-")
    text = text.replace(";", " ").replace("|", " ").replace('"', " ")
    between_spaces = text.split()
    if "," not in text:
        return between_spaces
    # Commas are decimal marks if they stand between digits, and the width is then right.
    if len(between_spaces) in columns and not re.search(r"\D,|,\D", text):
        return between_spaces
    return text.replace(",", " ").split()


def _is_float(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _not_a_row(number: int, line: str) -> InputError:
    return InputError(f"line {number} is not a row of numbers: {_quoted(line)}")


def _quoted(line: str) -> str:
    return repr(line.strip()[:60])


@dataclass(frozen=True)
class NamedColumns:
    """A table whose header names its columns."""

    cells: dict[str, list[str]]
    """By the header's own spelling. Decimal commas have become points."""
    line_numbers: list[int]
    """Of each row."""

    def numbers(self, name: str) -> Array:
        """Return a column that must hold numbers."""
        for cell, number in zip(self.cells[name], self.line_numbers, strict=True):
            if not _is_float(cell):
                raise InputError(f"line {number} has {name} = {_quoted(cell)}, not a number")
        return np.array([float(cell) for cell in self.cells[name]])


def read_named_columns(path: Path, is_key: Callable[[str], bool], key: str) -> NamedColumns:
    """Read the table below the first line that names a certain column.

    Parameters
    ----------
    path : Path
        The file, gzipped or not.
    is_key : callable
        Tells whether a cell of the header names that column.
    key : str
        What to call that column if no line names it.
    """
    lines = lines_of(path)
    header, first = _find_header(lines, is_key, key)
    if twice := [name for name, count in Counter(header.names).items() if name and count > 1]:
        raise InputError(f"it has two columns for {twice[0]}")
    table = NamedColumns(cells={name: [] for name in header.names if name}, line_numbers=[])
    marks = _DecimalMarks()
    for number, line in chain(first, lines):
        cells = header.cells_of(line)
        if not any(cells):
            continue
        if not header.fits(cells):
            raise InputError(
                f"line {number} has {len(cells)} cells, but the header has {len(header.names)}"
            )
        for name, cell in zip(header.names, marks.to_points(number, cells), strict=False):
            if name:
                table.cells[name].append(cell)
        table.line_numbers.append(number)
        limits.require_at_most(len(table.line_numbers), limits.ROWS, "rows")
    return table


@dataclass(frozen=True)
class _Header:
    names: list[str]
    separator: str

    def cells_of(self, line: str) -> list[str]:
        """Split a row. A # starts a comment, unless cells would then be lacking."""
        text = line.replace("\N{MINUS SIGN}", "-")
        cells = _split(COMMENT.sub("", text), self.separator)
        return cells if self.fits(cells) or not any(cells) else _split(text, self.separator)

    def fits(self, cells: list[str]) -> bool:
        """Tell whether there is a cell for each name, and a name for each cell beyond those."""
        return not any(cells[len(self.names) :]) and not any(self.names[len(cells) :])


def _find_header(
    lines: Lines, is_key: Callable[[str], bool], key: str
) -> tuple[_Header, list[Line]]:
    """Read up to the first row. Return the header, and that row if there is one.

    A title or a remark may name the key column too. The header is the last such line that fits.
    """
    headers: list[_Header] = []
    for number, line in lines:
        if header := _as_header(line, is_key):
            headers.append(header)
        elif headers and COMMENT.sub("", line).strip(',;|" \t\n'):
            fitting = [header for header in headers if header.fits(header.cells_of(line))]
            return (fitting or headers)[-1], [(number, line)]
        if number == _HEADER_WITHIN_LINES:
            break
    if not headers:
        raise InputError(f"it has no header with a {key} column")
    return headers[-1], []


def _as_header(line: str, is_key: Callable[[str], bool]) -> _Header | None:
    text = _UNIT.sub("", line).lstrip("# ")
    for separator in _SEPARATORS:
        names = _split(text, separator)
        if len(names) > 1 and any(map(is_key, names)):
            return _Header(names, separator)
    return None


def _split(line: str, separator: str) -> list[str]:
    text = " ".join(line.split()) if separator == " " else line.rstrip("\n")
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def lines_of(path: Path) -> Lines:
    """Yield numbered lines. What is not text in them, as in an old comment, is replaced."""
    with open_text(path, errors="replace") as file:
        read_line = partial(file.readline, limits.LINE_CHARACTERS + 1)
        for number, line in enumerate(iter(read_line, ""), 1):
            if len(line) > limits.LINE_CHARACTERS:
                what = f"characters in line {number}"
                limits.require_at_most(len(line), limits.LINE_CHARACTERS, what)
            # Files that were joined keep their byte-order marks, and DOS's end-of-file marks.
            yield number, line.replace("\ufeff", "").replace("\x1a", "")


def peek(path: Path) -> str:
    """Return the beginning of a file as text, whatever its size."""
    with gzip.open(path) if _is_gzipped(path) else path.open("rb") as file:
        head = file.read(_PEEK_BYTES)
    return head.decode(_encoding(head[:4]), "replace")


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


def open_bytes(path: Path, most_bytes: int) -> BinaryIO:
    """Open a file, through gzip if that is what it holds. Its size is checked first."""
    gzipped = _is_gzipped(path)
    size = path.stat().st_size
    if gzipped and size * _BEST_COMPRESSION > most_bytes:
        with gzip.open(path) as file:
            size = file.seek(most_bytes + 1)
    limits.require_at_most(size, most_bytes, "bytes")
    return cast(BinaryIO, gzip.open(path, "rb") if gzipped else path.open("rb"))


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP_MAGIC


def _encoding(head: bytes) -> str:
    """Tell the encoding from a file's first four bytes."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return name
    # In UTF-16 without a mark, each ASCII character has one zero byte.
    if len(head) == 4 and head.count(0) == 2:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"
