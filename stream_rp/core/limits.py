"""Sizes past which an input is refused.

Each is a choice: well above real use, and low enough that a wrong or damaged file is refused
before it exhausts the machine.
"""

from stream_rp.errors import InputError

TEMPLATE_S = 4000
"""The length of a template. Two stars of 1.4 solar masses last about 1000 s from 10 Hz."""
ROWS = 10_000_000
"""Of a bank, an injection set, a PSD or a segment list."""
SAMPLES_AT_ONCE = 2**27
"""Of a frame or a text file of strain, which are read whole: 8192 s at 16384 Hz."""
XML_BYTES = 2**30
"""Of a LIGO_LW document, after decompression."""
TEXT_BYTES = 2**32
"""Of any other text, after decompression."""
LINE_CHARACTERS = 2**16
CONFIG_BYTES = 2**20
NESTING = 100
"""Levels of XML elements, of TOML arrays and tables, or of an approximant's condition.

Real files have fewer than ten. Their parsers recurse, and Python stops at 1000 calls.
"""


def require_at_most(count: int, limit: int, what: str) -> None:
    """Refuse a file that has too many of something."""
    if count > limit:
        raise InputError(f"it has more than {limit:,} {what}, which is the limit")
