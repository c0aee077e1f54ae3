"""A whole search of one detector whose buffer is already full of noise, ready to be timed."""

import time

import numpy as np

from common import DESIGN
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.events.background import Background
from stream_rp.io.psds import load_curve
from stream_rp.replay.pipeline import Pipeline
from stream_rp.simulation.noise import Curve
from stream_rp.simulation.scene import Scene, Simulator
from stream_rp.simulation.signals import Glitch, Injector


class WarmSearch:
    def __init__(self, factors, search, mapper=map):
        self._curve = Curve(*load_curve(DESIGN))
        self._simulator = Simulator(Scene(self._curve, ["H1"]))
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
        return [
            self._simulator.block("H1", Segment(start, start + self._stride)) for start in starts
        ]

    def _timed(self, blocks):
        """Yield each stride's time, and its number of triggers."""
        for block in blocks:
            began = time.perf_counter()
            triggers = self._pipeline.process({"H1": block}).triggers["H1"]
            yield time.perf_counter() - began, len(triggers)

    def real_time_factor(self, seconds):
        return seconds / sum(took_s for took_s, _ in self._timed(self._blocks(seconds)))

    def after_a_glitch(self, snr, seconds):
        """Return each stride's time and triggers, when the first holds a glitch too weak to gate.

        The engine is given the budget that a worker gives it.
        """
        glitch = Glitch(0.3, "H1", snr, frequency=100, quality=1.5)
        injector = Injector("H1", [glitch], self._next // RATE_HZ, lambda _: {"H1": self._curve})
        self._pipeline.detectors["H1"]._engine.budget_s = self._stride / RATE_HZ
        strides = list(self._timed(map(injector.add, self._blocks(seconds))))
        assert not self._pipeline.detectors["H1"].livetime.gates
        return np.transpose(strides)
