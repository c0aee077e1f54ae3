"""PSDs in LIGO_LW, as in psd.xml and coinc.xml."""

from pathlib import Path

import numpy as np

from stream_rp.arrays import Array
from stream_rp.errors import InputError


def read_psd_tables(path: Path) -> dict[str, Array]:
    """Return each detector's rows of frequency and PSD."""
    from lalmetaio.series import read_psd_xmldoc

    from stream_rp.io.ligolw import load_document

    document = load_document(path)
    try:
        found = read_psd_xmldoc(document, root_name=None)
    except (ValueError, RuntimeError, AttributeError) as error:
        raise InputError(f"its PSDs cannot be read ({error})") from error
    tables = {
        name: np.column_stack([own.f0 + own.deltaF * np.arange(own.data.length), own.data.data])
        for name, own in found.items()
        if own is not None
    }
    if not tables:
        raise InputError("it is LIGO_LW XML, but holds no PSD")
    return tables
