"""Tables in LIGO_LW XML, whichever version of the schema they follow."""

import re
from io import BytesIO
from pathlib import Path
from typing import Any
from xml.sax import SAXException

import numpy as np
from igwn_ligolw import ligolw, utils

from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.text import open_text


def load_document(path: Path) -> ligolw.Document:
    """Parse a document, gzipped or not. Every table's name gains the suffix ``_any``."""
    with open_text(path, errors="replace", most_bytes=limits.XML_BYTES) as file:
        content = re.sub(r"\A\s*<\?xml[^>]*>", "", file.read()).encode()
    # The parser holds tables that it knows to today's schema, which older tools' files break.
    # Their ilwd:char ids are strings in all but name.
    content = content.replace(b':table"', b'_any:table"').replace(b'"ilwd:char"', b'"lstring"')
    try:
        return utils.load_fileobj(BytesIO(content))
    except (SAXException, ligolw.ElementError, ValueError, TypeError) as error:
        raise InputError(f"it is not valid LIGO_LW XML ({error})") from error


def read_table(
    document: ligolw.Document, name: str, columns: tuple[str, ...] = (), *, several: bool = False
) -> dict[str, Array]:
    """Return those of `columns` that the document's table `name` has. An empty cell is zero.

    If there may be `several` such tables, their rows follow each other.
    """
    tables = ligolw.Table.getTablesByName(document, f"{name}_any")
    if not tables or (len(tables) > 1 and not several):
        raise InputError(f"it has {len(tables)} {name} tables, where one is needed")
    return {
        column: np.array([getattr(row, column, 0) or 0 for table in tables for row in table])
        for column in columns or tables[0].columnnames
        if any(column in table.columnnames for table in tables)
    }


def read_psd_series(document: ligolw.Document) -> dict[str, Any]:
    """Return the document's PSDs by detector, as LAL's frequency series."""
    from lalmetaio.series import read_psd_xmldoc

    try:
        found = read_psd_xmldoc(document, root_name=None)
    except (ValueError, RuntimeError, AttributeError) as error:
        raise InputError(f"its PSDs cannot be read ({error})") from error
    return {detector: series for detector, series in found.items() if series is not None}
