"""The excerpt that a small search keeps of one injection."""

from helpers import GPS, bank_around, factors_for, pipeline_for, scene_of
from oracle import RATE
from stream_rp.core.time import Segment
from stream_rp.settings import SearchSettings
from stream_rp.simulation.scene import Simulator


def search_for(injection, detectors=("H1", "L1"), cut_hz=None, width=0.03, **settings):
    """Return the excerpt of the loudest candidate, and the simulator of the strain."""
    bank = bank_around(injection.mass1, injection.mass2, count=30, width=width)
    factors = factors_for(bank, **settings, **({"f_upper_hz": cut_hz} if cut_hz else {}))
    simulator = Simulator(scene_of(detectors=detectors, injections=[injection]))
    search = pipeline_for(factors, SearchSettings(refactorize=False), detectors)
    found = []
    for start in range(GPS * RATE, (GPS + int(injection.time) + 5) * RATE, RATE):
        blocks = {name: simulator.block(name, Segment(start, start + RATE)) for name in detectors}
        for candidate in search.process(blocks).ranked.final:
            if candidate.ranking_statistic > 10:
                found.append((candidate.ranking_statistic, search.events.capture(candidate)))
    return max(found, key=lambda pair: pair[0])[1].observation.excerpt, simulator
