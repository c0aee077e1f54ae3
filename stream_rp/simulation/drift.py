"""Changes of the noise with time. Times count from the start of the simulation."""

from dataclasses import dataclass

import numpy as np

from stream_rp.arrays import Array
from stream_rp.io.psds import load_curve
from stream_rp.settings import require_range
from stream_rp.simulation.noise import Curve
from stream_rp.windows import ramp


@dataclass(frozen=True)
class Drift:
    """From `time` on, the PSD moves linearly to a new one over `duration` seconds.

    The new one is the model or file `psd`, or else the old one, times `factor` below `below` Hz.
    The shortest duration makes a step: anything faster would be a glitch.
    """

    time: float
    duration: float = 1.0
    factor: float = 1.0
    below: float = float("inf")
    psd: str = ""
    detector: str = ""
    """The one detector that changes. By default all do."""

    def __post_init__(self) -> None:
        require_range("a drift's duration", self.duration, 1, 1e9)
        require_range("a drift's factor", self.factor, 1e-6, 1e6)

    def applied_to(self, curve: Curve) -> Curve:
        """Return the PSD after the change."""
        curve = Curve(*load_curve(self.psd)) if self.psd else curve
        gain = np.where(curve.frequencies_hz < self.below, self.factor, 1)
        return Curve(curve.frequencies_hz, curve.values * gain)

    def progress(self, times_s: Array) -> Array:
        """Return the new PSD's share of the power, from 0 to 1."""
        x = np.clip((times_s - self.time) / self.duration, 0, 1)
        # Rounded corners keep the amplitude, the root of this, from clicking.
        corner = min(0.5, 1 / self.duration)
        x = x * ramp(x / corner)
        return np.asarray(1 - (1 - x) * ramp((1 - x) / corner))


@dataclass(frozen=True)
class Line:
    """A sinusoid of strain amplitude `amplitude` that appears at `time`."""

    time: float
    frequency: float
    amplitude: float = 1e-22
    detector: str = ""

    def strain(self, times_s: Array) -> Array:
        """Return the line, which fades in over a second."""
        wave = np.sin(2 * np.pi * self.frequency * times_s)
        return np.asarray(self.amplitude * ramp(times_s - self.time) * wave)


@dataclass(frozen=True)
class Gap:
    """No data for `duration` seconds from `time` on."""

    time: float
    duration: float
    detector: str = ""
