"""A whole search of one detector whose buffer is already full of noise, ready to be timed."""

import time

import numpy as np

from common import DESIGN
from stream_rp.clock import RATE_HZ, Span
from stream_rp.events.background import Background
from stream_rp.io.psd_text import load_curve
from stream_rp.pipeline import Pipeline
from stream_rp.simulation.noise import Curve
from stream_rp.simulation.scene import Scene, Simulator


class WarmSearch:
    def __init__(self, factors, search, mapper=map):
        self._simulator = Simulator(Scene(Curve(*load_curve(DESIGN)), ["H1"]))
        self._pipeline = Pipeline({"H1": factors}, search, Background(factors, search), mapper)
        self._stride, self._next = round(search.stride_s * RATE_HZ), Scene.start_gps * RATE_HZ
        detector = self._pipeline.detectors["H1"]
        for block in self._blocks(factors.history_s):
            detector._conditioner.process(block)
        detector._switch()
        self.real_time_factor(1)

    def _blocks(self, seconds):
        starts = np.arange(self._next, self._next + seconds * RATE_HZ, self._stride).tolist()
        self._next = starts[-1] + self._stride
        return [self._simulator.block("H1", Span(start, start + self._stride)) for start in starts]

    def real_time_factor(self, seconds):
        blocks, began = self._blocks(seconds), time.perf_counter()
        for block in blocks:
            self._pipeline.process({"H1": block})
        return seconds / (time.perf_counter() - began)
