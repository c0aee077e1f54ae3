"""A low-latency search for gravitational waves from compact binaries.

The names in ``__all__`` are the public interface. Submodules are internal.
"""

from stream_rp.api.results import Results
from stream_rp.api.search import find_candidates
from stream_rp.api.series import snr_series
from stream_rp.api.studies import catalog, fit_glitches, inject
from stream_rp.core.version import __version__
from stream_rp.errors import InputError
from stream_rp.projection.blocks import RowBlocks
from stream_rp.projection.qb import (
    QB,
    bilateral_qb,
    factorization_flops,
    online_flops,
    randomized_qb,
)
from stream_rp.projection.sketches import (
    GaussianSketch,
    StructuredSketch,
    correlate,
    johnson_lindenstrauss,
)

__all__ = [
    "QB",
    "GaussianSketch",
    "InputError",
    "Results",
    "RowBlocks",
    "StructuredSketch",
    "__version__",
    "bilateral_qb",
    "catalog",
    "correlate",
    "factorization_flops",
    "find_candidates",
    "fit_glitches",
    "inject",
    "johnson_lindenstrauss",
    "online_flops",
    "randomized_qb",
    "snr_series",
]
