import gc
import tracemalloc

import numpy as np

from stream_rp.inference.sky_map import SkyMap
from stream_rp.io.skymap_png import draw_sky_map


def patch_at(pixel):
    pixels = np.arange(12 * 4**4)
    density = np.exp(-(((pixels - pixel) / 100) ** 2))
    ones = np.ones(len(pixels))
    return SkyMap(
        np.full(len(pixels), 4), pixels, density / density.sum(), 100 * ones, ones, ("H1",)
    )


def test_a_picture_leaves_neither_memory_nor_a_trace_in_the_next(tmp_path):
    draw_sky_map(tmp_path / "first.png", patch_at(900))
    gc.disable()
    tracemalloc.start()
    try:
        draw_sky_map(tmp_path / "other.png", patch_at(2000))
        draw_sky_map(tmp_path / "again.png", patch_at(900))
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    first, other, again = (
        (tmp_path / f"{n}.png").read_bytes() for n in ("first", "other", "again")
    )
    assert first == again != other
    assert held < 4e6
