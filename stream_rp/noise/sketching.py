"""The paper's random projection, applied to each stride of the whitened stream.

Correlating projected data with projected surrogates is the same as correlating the surrogates with
data that were projected and lifted again. So only the data change, and the noise that they carry.
"""

from functools import lru_cache

from stream_rp.arrays import Array
from stream_rp.clock import to_samples
from stream_rp.projection.sketches import GaussianSketch, Sketch, StructuredSketch
from stream_rp.settings import SearchSettings

_KINDS = {"gaussian": GaussianSketch, "structured": StructuredSketch}


@lru_cache(maxsize=1)
def sketch_for(search: SearchSettings) -> Sketch | None:
    """Return the random projection that the settings choose, if any."""
    kind = _KINDS.get(search.projection)
    return kind(to_samples(search.stride_s), search.k) if kind else None


def pass_through(sketch: Sketch, whitened: Array) -> None:
    """Project and lift each whole stride, counted back from the end, in place."""
    strides = whitened[len(whitened) % sketch.n :].reshape(-1, sketch.n)
    strides[:] = sketch.lift(sketch.project(strides))
