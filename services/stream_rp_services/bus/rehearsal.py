"""A search of a few seconds of made-up data, so that no real stride waits for the compiler."""

from dataclasses import replace

import numpy as np

from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.events.background import Background
from stream_rp.events.finder import CandidateFinder
from stream_rp.factors.model import Factors
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.search.engine import Engine
from stream_rp.settings import SearchSettings


def warm_up_kernels(factors: Factors, *, with_candidates: bool) -> None:
    """Run the engine on one group, and the stage after it if that is asked for."""
    factors, search = replace(factors, groups=factors.groups[:1]), SearchSettings(snr_threshold=3)
    engine, rng = Engine(factors, search), np.random.default_rng(0)
    finder = CandidateFinder(search, Background(factors, search)) if with_candidates else None
    for start in range(10**9 * RATE_HZ, (10**9 + 2) * RATE_HZ, RATE_HZ):
        whole = (Segment(start, start + RATE_HZ),)
        loud = 1000 * rng.standard_normal(RATE_HZ, np.float32)
        triggers = engine.process(WhitenedBlock(start, loud, whole, whole, (), 0))
        if finder is not None:
            both = dict.fromkeys(("H1", "L1"), engine.correlator)
            finder.process(engine.correlator.owned, dict.fromkeys(both, triggers), both)
