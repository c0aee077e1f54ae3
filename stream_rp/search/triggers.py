"""Single-detector triggers, as rows of a structured array."""

from collections.abc import Iterable

import numpy as np

from stream_rp.arrays import Array

TRIGGER = np.dtype(
    [
        ("time_ns", "<i8"),  # GPS time of the merger
        ("template_id", "<i4"),  # row of the bank
        ("snr", "<f4"),
        ("phase", "<f4"),  # argument of the complex SNR, as PyCBC's matched filter gives it
        ("chisq", "<f4"),  # reduced
        ("chisq_dof", "<i4"),
        ("sigmasq", "<f4"),
    ]
)
NO_TRIGGERS = np.empty(0, TRIGGER)


def join(tables: Iterable[Array]) -> Array:
    """Concatenate triggers. As bytes it is many times faster than field by field."""
    return np.frombuffer(bytearray().join(table.tobytes() for table in tables), TRIGGER)
