"""Tables in LIGO_LW XML, including files from before ids became integers."""

import re
from io import BytesIO
from pathlib import Path
from xml.sax import SAXException

import numpy as np
from igwn_ligolw import ligolw, utils

from stream_rp.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.text import open_bytes


def load_document(path: Path) -> ligolw.Document:
    """Parse a document, gzipped or not."""
    with open_bytes(path) as file:
        content = file.read()
    if b"ilwd:char" in content:
        content = re.sub(rb'"\w+:\w+_id:(\d+)"', rb"\1", content).replace(b"ilwd:char", b"int_8s")
    try:
        return utils.load_fileobj(BytesIO(content))
    except (SAXException, ligolw.ElementError, ValueError, TypeError) as error:
        raise InputError(f"it is not valid LIGO_LW XML ({error})") from error


def read_table(path: Path, name: str, columns: tuple[str, ...]) -> dict[str, Array]:
    """Return those of `columns` that the document's table `name` has."""
    tables = ligolw.Table.getTablesByName(load_document(path), name)
    if len(tables) != 1:
        raise InputError(f"it has {len(tables)} {name} tables, where one is needed")
    (table,) = tables
    return {
        column: np.array([getattr(row, column) or 0 for row in table])
        for column in columns
        if column in table.columnnames
    }
