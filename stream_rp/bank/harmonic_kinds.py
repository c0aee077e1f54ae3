"""The further harmonics that a template may have. A worker needs these names, and no waveform."""

import numpy as np

MODES = {"33": 3, "44": 4}
PRECESSION = "precession"
SIDEBANDS = np.array([1, -1, 2, -2])
PLACES = {"33": slice(1, 2), "44": slice(2, 3), PRECESSION: slice(3, 7)}
"""Where each kind stands along an axis of harmonics. The template itself is the first."""
HARMONICS = 7
KINDS = tuple(PLACES)
