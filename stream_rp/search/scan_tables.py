"""The records from which the scan's kernel works. They point to arrays, so one call serves all.

Heights are in units of the noise's standard deviation, and energies in units of its variance.
"""

import numpy as np

MOST_SAMPLES = 12
"""A template's peak is sought from at most so many samples. That bounds the work on a glitch."""
TEMPLATES_AT_ONCE = 4
"""The screen's sums then fill eight vectors, so that none waits for the one before it."""
INTERPOLATOR_WIDTH = 32
"""The floats in each row of an interpolator: its offsets, filled up to whole vectors."""
TIME_BINS = 8
"""The parts of a second, in each of which a group keeps its loudest triggers."""

TIER = np.dtype(
    [
        ("bins", "i8"),  # the frequency bins that it uses, or 0 if the tier is left out
        ("samples", "i8"),  # the transform's length
        ("roots", "i8"),  # the addresses of its plan
        ("places", "i8"),
        ("interpolator", "i8"),  # the address of (taps, INTERPOLATOR_WIDTH) floats
        ("rate_hz", "i8"),
        ("first", "i8"),  # the samples between which peaks are sought, in the last second
        ("last", "i8"),
        ("overlap", "i8"),  # the samples before `last` that belong to the next second
        ("step", "i8"),  # between the samples that are screened
        ("peak_level", "f8"),
        ("sample_level", "f8"),
        ("slope", "f8"),  # a peak that is higher by 1 raises the sample level by this
        ("slack", "f8"),  # by what share a peak may exceed its parabola
        ("noise_energy", "f8"),  # the mean in noise
        ("credit", "f8"),  # what such noise adds to the energy level
        ("mean_share", "f8"),  # of the templates' power that lies in its bins
        ("cells", "f8"),  # the independent samples in a second, or in a shorter stride
    ]
)
"""How one tier scans one group."""

GROUP = np.dtype(
    [
        ("templates", "i8"),
        ("rank", "i8"),
        ("most", "i8"),  # the triggers that it keeps in each time bin, if something loud rings it
        # The addresses of the fields of `Group` that have these names.
        ("coefficients", "i8"),
        ("cell_units", "i8"),
        ("lags", "i8"),
        ("bin_starts", "i8"),
        ("weights", "i8"),
        ("band_edges", "i8"),
        ("band_power", "i8"),
        # These two have a value for each part of each surrogate, and zeros up to a whole vector.
        ("scales", "i8"),
        ("mean_weights", "i8"),
    ]
)

STRIDE = np.dtype(
    [
        ("sigma", "f8"),  # of the SNR in noise, for the part of the templates that has met strain
        ("steady_variance", "f8"),  # that of whole templates, or 0 if the noise cannot be relied on
        ("whole_bands", "i8"),  # the address of the group's row of `Presence.whole_bands`
        # What the scan gives back.
        ("mean_power", "f8"),  # |z|^2, averaged over templates and time
        ("peak_power", "f8"),  # |z|^2 of the highest peak
        ("is_scanned", "?"),  # whether the first tier has let it through
        ("is_capped", "?"),  # whether triggers were left out
    ],
    align=True,
)
"""One group in one stride."""

ROOM = np.dtype(
    [
        (name, "i8")
        for name in (
            "outputs",  # (columns, bins, LANES)
            "transform",  # (samples, LANES)
            "series",  # (times, width)
            "energies",  # (times,) of the screened samples
            "times",  # (times,) integers: the samples whose energy is high
            "units",  # (times,) the |z|^2 of a product of 1 at each
            "basis",  # (blocks, rank, 2, LANES) pairs of 16-bit integers
            "powers",  # (TEMPLATES_AT_ONCE, times)
            "rows",  # (templates,) integers: those that have loud samples
            "starts",  # (templates, 1 + MOST_SAMPLES) integers: how many, and which
            "best",  # (TIME_BINS + 1, templates) estimates of the loudest peaks
            "weights",  # (2, width) of one template
            "values",  # (2, INTERPOLATOR_WIDTH)
            "phases",  # (2, bins + 2 LANES)
        )
    ]
)
"""The addresses of one thread's working memory. It holds floats, unless it says otherwise."""
