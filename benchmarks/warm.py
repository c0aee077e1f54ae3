"""A whole search whose buffers are already full of noise, ready to be timed."""

import time
from dataclasses import replace

import numpy as np

from common import DESIGN
from helpers import WholeSearch, refactorizer_for
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.events.site import KEPT_S
from stream_rp.io.psds import load_curve
from stream_rp.simulation.noise import Curve
from stream_rp.simulation.scene import Scene, Simulator
from stream_rp.simulation.signals import Injector

_PSD_S = 132
"""After this long, a PSD estimate has its full cost."""


class WarmSearch:
    """`factors` are each detector's, and must be those of the noise curve that `curves` names."""

    def __init__(self, factors, search, mapper=map, curves=None):
        curves = curves or dict.fromkeys(factors, DESIGN)
        self._curves = {name: Curve(*load_curve(curve)) for name, curve in curves.items()}
        self._simulators = {
            name: Simulator(Scene(curve, [name])) for name, curve in self._curves.items()
        }
        search, first = replace(search, refactorize=False), next(iter(factors.values()))
        refactorizer = refactorizer_for(first, search, (), mapper)
        for name, own in factors.items():
            refactorizer.adopt(name, own)
        self.pipeline = WholeSearch(refactorizer, search, mapper)
        self._stride, self._next = round(search.stride_s * RATE_HZ), Scene.start_gps * RATE_HZ
        for blocks in self._blocks(max(first.history_s, _PSD_S)):
            for name, block in blocks.items():
                self.pipeline.detectors[name].pass_over(block)
        self.real_time_factor(KEPT_S)  # Now all slides are in use.

    def _blocks(self, seconds):
        starts = np.arange(self._next, self._next + seconds * RATE_HZ, self._stride).tolist()
        self._next = starts[-1] + self._stride
        segments = [Segment(start, start + self._stride) for start in starts]
        return [
            {name: simulator.block(name, segment) for name, simulator in self._simulators.items()}
            for segment in segments
        ]

    def real_time_factor(self, seconds):
        """Return the seconds of all detectors' strain that are searched in one, as in a replay."""
        blocks = self._blocks(seconds)
        began = time.perf_counter()
        self.pipeline.process_all(blocks)
        return seconds / (time.perf_counter() - began)

    def use(self, mapper):
        """Go on with other threads."""
        self.pipeline.worker.mapper = mapper
        for engine in self.pipeline.worker.engines.values():
            engine.scanner.mapper = mapper

    def with_events(self, events, seconds):
        """Add signals and glitches to the next seconds, with their times counted from now.

        Return each stride's time and H1's triggers, and the candidates' times and rankings.
        """
        origin = self._next // RATE_HZ
        injectors = {
            name: Injector(name, events, origin, lambda _: self._curves) for name in self._curves
        }
        strides, candidates = [], []
        for blocks in self._blocks(seconds):
            blocks = {name: injectors[name].add(block) for name, block in blocks.items()}
            began = time.perf_counter()
            findings = self.pipeline.process(blocks)
            strides.append((time.perf_counter() - began, len(findings.triggers["H1"])))
            assert not findings.strides["H1"].block.gates
            final = findings.ranked.final
            candidates += [(own.time_ns / 1e9 - origin, own.ranking_statistic) for own in final]
        return np.transpose(strides), np.transpose(candidates)
