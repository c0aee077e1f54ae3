"""A whole search of one detector whose buffer is already full of noise, ready to be timed."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from common import DESIGN
from helpers import pipeline_for
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.io.psds import load_curve
from stream_rp.simulation.noise import Curve
from stream_rp.simulation.scene import Scene, Simulator
from stream_rp.simulation.signals import Glitch, Injector


class WarmSearch:
    def __init__(self, factors, search, mapper=map):
        self._curve = Curve(*load_curve(DESIGN))
        self._simulator = Simulator(Scene(self._curve, ["H1"]))
        self._pipeline = pipeline_for(factors, replace(search, refactorize=False), ["H1"], mapper)
        self._stride, self._next = round(search.stride_s * RATE_HZ), Scene.start_gps * RATE_HZ
        detector = self._pipeline.detectors["H1"]
        for block in self._blocks(factors.history_s):
            detector.process(block)
        # A new epoch makes the ingest hand its past to the worker and to events.
        detector.epoch = replace(detector.epoch, id=1)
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
            findings = self._pipeline.process({"H1": block})
            took_s = time.perf_counter() - began
            assert not findings.strides["H1"].block.gates
            yield took_s, len(findings.triggers["H1"])

    def real_time_factor(self, seconds):
        return seconds / sum(took_s for took_s, _ in self._timed(self._blocks(seconds)))

    def after_a_glitch(self, snr, seconds):
        """Return each stride's time and triggers, when the first holds a glitch too weak to gate.

        The engine is given the budget that a worker gives it.
        """
        glitch = Glitch(0.3, "H1", snr, frequency=100, quality=1.5)
        injector = Injector("H1", [glitch], self._next // RATE_HZ, lambda _: {"H1": self._curve})
        worker = self._pipeline.worker
        worker.process = partial(worker.process, budget_s=self._stride / RATE_HZ)
        strides = list(self._timed(map(injector.add, self._blocks(seconds))))
        return np.transpose(strides)
