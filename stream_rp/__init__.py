"""A low-latency search for gravitational waves from compact binaries.

The names in ``__all__`` are the public interface. Submodules are internal.
"""

from stream_rp.errors import InputError
from stream_rp.projection.qb import QB, randomized_qb

__all__ = ["QB", "InputError", "__version__", "randomized_qb"]
__version__ = "0.1.0"
