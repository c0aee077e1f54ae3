"""Sizes past which an input is refused. All lie well above real use."""

from stream_rp.errors import InputError

TEMPLATE_S = 4000
ROWS = 10_000_000
"""Of a bank, an injection set, a PSD or a segment list."""
SAMPLES_AT_ONCE = 2**27
"""Of a frame or a text file of strain, which are read whole: 8192 s at 16384 Hz."""
XML_BYTES = 2**30
TEXT_BYTES = 2**32
"""These two count after decompression."""
LINE_CHARACTERS = 2**16
CONFIG_BYTES = 2**20


def require_at_most(count: int, limit: int, what: str) -> None:
    """Refuse a file that has too many of something."""
    if count > limit:
        raise InputError(f"it has more than {limit:,} {what}, which is the limit")
