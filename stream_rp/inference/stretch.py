"""The whitened strain that a candidate's signal can reach, and the holes in it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from stream_rp.core.arrays import Array, ramp
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.factors.model import CHISQ_BANDS
from stream_rp.noise.blocks import true_segments
from stream_rp.noise.gating import TAPER
from stream_rp.noise.psd import Psd
from stream_rp.search.chisq import chisq_of_spectrum
from stream_rp.search.snr_source import SnrSource

# These are choices.
MARGIN_S = 4
"""A binary that is like a template may begin so much earlier."""
_AFTER = RATE_HZ // 2
"""The strain after a template's end, in which the whitening filter still rings."""
_MERGER_S = 0.01
"""A chirp has little power in so short a time before its end."""
_SHORTEST_HOLE = 16
"""So many zeros in a row are a gap or a gate."""


@dataclass(frozen=True)
class Stretch:
    """One detector's whitened strain around a candidate. It is zero in gaps and gates."""

    strain: Array
    centre: int
    """The place in `strain` of the candidate's time, which all detectors share."""
    psd: Psd
    f_lower_hz: float
    """What the whitening filter was designed for."""
    variance: float
    """That of the whitened noise at the candidate's time. Times `psd`, it is the noise's PSD."""

    @classmethod
    def of(cls, source: SnrSource, template: int, sample: int) -> "Stretch":
        """Take what a template that ends at `sample`, and any binary like it, can reach."""
        number = int(source.factors.templates.group[template])
        lead_s = source.factors.groups[number].plan.longest_lead_s[0] + MARGIN_S
        start = sample - int(lead_s * RATE_HZ)
        strain = source.strain(Segment(start, sample + _AFTER))
        strain[: max(source.filled_from - start, 0)] = 0
        whitening, variance = source.factors.whitening, float(source.variance(number))
        return cls(strain, sample - start, whitening.psd, whitening.f_lower_hz, variance)

    def misfit(self, waveform: Array) -> tuple[float, float, int]:
        """Return a whitened waveform's SNR^2, its power chi-squared, and its degrees of freedom."""
        spectrum = fft.rfft(waveform * self._window())
        power = float(2 * np.sum(np.abs(spectrum) ** 2) / len(waveform) / self.variance)
        chisq, bands = chisq_of_spectrum(spectrum, self.strain, self.variance, CHISQ_BANDS)
        return power, chisq, max(2 * bands - 3, 1)

    def seconds_held(self) -> tuple[Array, Array]:
        """Return rising times from the candidate's, and the seconds of strain before each."""
        # A hole's edges are tapered, which takes half of what lies under them.
        edges = (np.array(self._holes()).reshape(-1, 2) + np.array([-TAPER, TAPER]) / 2).ravel()
        samples = np.maximum.accumulate([0, *edges, len(self.strain)])
        held = np.diff(samples) * (np.arange(len(samples) - 1) % 2 == 0)
        return (samples - self.centre) / RATE_HZ, np.append(0, np.cumsum(held)) / RATE_HZ

    def share_missing(self, duration_s: float) -> float:
        """Return about how much of a chirp's power lies in holes: it is even in ln(time left)."""
        edges_s = -np.geomspace(max(duration_s, 2 * _MERGER_S), _MERGER_S)
        held_s = np.interp(edges_s, *self.seconds_held())
        return float(1 - np.mean(np.diff(held_s) / np.diff(edges_s)))

    def _holes(self) -> list[Segment]:
        zeros = true_segments(self.strain == 0)
        return [own for own in zeros if own.end - own.start >= _SHORTEST_HOLE]

    def _window(self) -> Array:
        """Return the factor that the holes and their tapers have put on each sample."""
        samples, window = np.arange(len(self.strain)), np.ones(len(self.strain))
        for start, end in self._holes():
            window *= ramp(np.maximum(start - samples, samples - end + 1) / TAPER)
        return window
