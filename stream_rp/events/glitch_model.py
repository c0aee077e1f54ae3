"""The numbers of the glitch hypothesis that are fitted to real glitches.

Each is counted per glitch above SNR 6, as `GlitchRate` counts those. glitches.py has the tests that
they weigh, and glitch_fit.py the fit.
"""

import hashlib
import math
from dataclasses import dataclass, fields

from stream_rp.errors import InputError
from stream_rp.search.bursts import KINDS

MISFIT_SHARES = (0.3, 0.6, 1.2, 2.5, 5.0, 10.0)
"""The mismatches e that a misfit may have in the power chi-squared. They are a choice.

A glitch that fills k of the 16 bands has e = 16 / k - 1, so they span k from 12 to 1.5.
"""
BURST_SHARES = (0.003, 0.015, 0.06, 0.25)
"""The mismatches e that a burst may have in the one direction in which a template differs from it.
They are a choice."""


@dataclass(frozen=True)
class GlitchModel:
    """How often glitches pass each test."""

    bursts: tuple[float, ...]
    """The bursts of each kind: from wide to narrow, and within that from low to high."""
    burst_mismatch: tuple[float, ...]
    """The shares of them that have each of `BURST_SHARES`."""
    rung: tuple[float, ...]
    """The triggers above SNR 6 that a louder glitch rings, with each of `MISFIT_SHARES`."""
    misfits: tuple[float, ...]
    """Likewise, those that have no louder glitch near them."""
    look_alikes: float
    """The triggers that no test can tell from a signal."""
    harmonics: tuple[float, ...]
    """The look-alikes, and then the `misfits`, that a sum of harmonics fits clearly better."""

    def __post_init__(self) -> None:
        misfits = len(MISFIT_SHARES)
        sizes = KINDS, len(BURST_SHARES), misfits, misfits, 1, 1 + misfits
        for field, size in zip(fields(self), sizes, strict=True):
            values = getattr(self, field.name)
            values = values if isinstance(values, tuple) else (values,)
            if len(values) != size:
                raise InputError(f"{field.name} has {len(values)} numbers, and needs {size}")
            if not all(0 < value < math.inf for value in values):
                raise InputError(f"each number of {field.name} must be above 0, and finite")
        if abs(sum(self.burst_mismatch) - 1) > 0.01:
            raise InputError(f"burst_mismatch adds up to {sum(self.burst_mismatch):g}, not to 1")

    def digest(self) -> str:
        """Return a text that differs between models."""
        return hashlib.sha256(repr(self).encode()).hexdigest()[:16]


DEFAULT_GLITCH_MODEL = GlitchModel(
    bursts=(
        *(0.00902, 0.0249, 0.0765, 0.00176, 0.0044),
        *(0.146, 0.0517, 0.0718, 0.0129, 0.00265),
        *(0.0577, 0.0171, 0.00264, 0.00365, 0.00264),
        *(0.00358, 0.00201, 0.00176, 0.00232, 0.00176),
        *(0.0156, 0.0152, 0.0018, 0.00408, 0.00176),
    ),
    burst_mismatch=(0.427, 0.499, 0.0507, 0.0231),
    rung=(0.00106, 0.0053, 0.073, 0.226, 0.593, 0.476),
    misfits=(0.000256, 0.000357, 0.0136, 0.00979, 0.326, 0.179),
    look_alikes=0.000413,
    harmonics=(0.00211, 0.000449, 0.03, 0.00788, 0.0143, 0.000246, 0.00022),
)
"""What benchmarks/fit_glitches.py fits to real glitches of O3."""
