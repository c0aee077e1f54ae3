"""From surrogates on the coarse grid to their time-frequency coefficients.

A cell is one frequency bin of one window. `window_transforms` gives the surrogates' values in all
cells, and `select_cells` keeps the few that a chirp passes through.

A chirp spends nearly all its time at the lowest frequencies. So each octave is brought to the time
domain on its own, at the rate that it needs and for as long as it lasts, and no surrogate ever
exists at full length and full rate.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.interpolate import make_interp_spline

from stream_rp.core.arrays import Array, ramp
from stream_rp.factors import model
from stream_rp.factors.model import HOPS_PER_TRANSFORM, LEAD_MARGIN_S, GroupPlan
from stream_rp.factors.planning import carrier
from stream_rp.noise.whitening import FILTER_S, Whitening
from stream_rp.settings import FactorSettings

_RATES_HZ = (1024, 512, 256, 128, 64)
"""The complex sample rates of the octaves, from the highest down."""
_HANDOVER_START = 5 / 8
_HANDOVER_END = 3 / 4
"""An octave hands over to the next between these fractions of its rate.

The rest of its range is room for the spreading by the windows.
"""
_NEGLIGIBLE = 1e-2
"""The share of the budget that is dropped unseen, to make the selection cheap."""
_NARROW_WEIGHT = 30.0
"""How much more a cell counts if it lies before the last window.

There a chirp fills few bins. Dropping those at the edges makes the SNR ripple with the signal's
place in the stride, which costs more than their energy says.
"""
_GOOD_ENOUGH = 0.8
_ATTEMPTS = 8
"""The selection ends when the worst template uses that share of its budget, or after this many."""
_KEYS_PER_WINDOW = 1 << 32
"""More than a window has bins, so that a window and a bin fit into one sortable number."""


@dataclass(frozen=True)
class Cells:
    """Time-frequency cells of r surrogates, sorted by window and then by bin.

    The values are scaled so that their squares, and the overlaps of neighbouring windows, add up
    to the surrogates' squared norms.
    """

    values: Array
    """(cells, r)"""
    lags: Array
    """(cells,) the window, counted back from the merger."""
    bins: Array
    """(cells,) the frequency bin."""

    def take(self, chosen: Array) -> "Cells":
        """Return the cells that a mask or an index array selects."""
        return Cells(self.values[chosen], self.lags[chosen], self.bins[chosen])


@dataclass(frozen=True)
class Selection:
    """The kept cells, and each template's squared norm in all, the kept and the dropped cells."""

    cells: Cells
    whole: Array
    kept: Array
    dropped: Array


def window_transforms(
    surrogates: Array, plan: GroupPlan, whitening: Whitening, settings: FactorSettings
) -> Cells:
    """Whiten the (r, grid) smooth surrogates, cut them into windows and transform each."""
    spline = make_interp_spline(plan.grid_hz, surrogates.T, k=5)
    low, high = np.clip(whitening.band_hz, plan.grid_hz[0], plan.grid_hz[-1])
    blocks: list[Array] = []  # Runs of windows that reach equally high, nearest to merger first.
    for rate in _RATES_HZ:
        first = low if rate == _RATES_HZ[-1] else max(low, _HANDOVER_START * rate / 2)
        last = high if rate == _RATES_HZ[0] else min(high, _HANDOVER_END * rate)
        if first >= last:
            continue
        lead_s = np.interp(first, plan.survey_hz, plan.longest_lead_s) + LEAD_MARGIN_S
        count = int((lead_s + settings.post_merger_s) / settings.hop_s) + 1
        duration_s = fft.next_fast_len((count + 1) * settings.hop_s + FILTER_S + 1)
        bins = np.arange(int(first * duration_s), int(last * duration_s) + 1)
        f = bins / duration_s
        # The bin in which the band begins counts by the part of it that lies inside.
        inside = np.clip((f - low) * duration_s + 0.5, 0, 1)
        gain = carrier(plan, f) * whitening.response(f) * _octave(f, rate) * inside
        spectrum = np.zeros((duration_s * rate, len(surrogates)), np.complex64)
        spectrum[bins] = spline(f) * gain[:, None]
        series = fft.ifft(spectrum, axis=0)
        _add_windows(blocks, _transform(series, count, rate, settings))
    widths = np.concatenate([np.full(len(block), block.shape[1]) for block in blocks])
    first_cells = np.cumsum(widths) - widths
    return Cells(
        values=np.concatenate([block.reshape(-1, len(surrogates)) for block in blocks]),
        lags=np.repeat(np.arange(len(widths)), widths),
        bins=np.arange(widths.sum()) - np.repeat(first_cells, widths),
    )


def _octave(f: Array, rate: int) -> Array:
    """Return the share of each frequency that the octave at `rate` carries."""

    def handed_over(by: float) -> Array:
        return ramp((f / by - _HANDOVER_START) / (_HANDOVER_END - _HANDOVER_START))

    received = np.ones(len(f)) if rate == _RATES_HZ[-1] else handed_over(rate / 2)
    return received if rate == _RATES_HZ[0] else received - handed_over(rate)


def _transform(series: Array, count: int, rate: int, settings: FactorSettings) -> Array:
    """Return (count, bins, r) transforms of the windows of circular (samples, r) series."""
    length_s = model.transform_s(settings)
    windows = model.windows(settings, count, rate) / np.float32(np.sqrt(length_s))
    starts = np.rint(model.window_start_s(settings, np.arange(count)) * rate).astype(int)
    pieces = series.take(starts[:, None] + np.arange(windows.shape[1]), axis=0, mode="wrap")
    pieces *= windows[:, :, None]
    transforms: Array = fft.fft(pieces, length_s * rate, axis=1, overwrite_x=True)
    if rate < _RATES_HZ[0]:
        transforms = transforms[:, : length_s * rate * 7 // 8]  # The rest is negative frequency.
    return transforms


def _add_windows(blocks: list[Array], octave: Array) -> None:
    """Add a lower octave to the windows that exist, and start a block with those that are new."""
    done = 0
    for block in blocks:
        part = octave[done : done + len(block)]
        block[: len(part), : part.shape[1]] += part
        done += len(block)
    if done < len(octave):
        blocks.append(octave[done:])


def select_cells(cells: Cells, q: Array, budgets: Array) -> Selection:
    """Drop the faintest cells while each template's squared error stays within its budget."""
    # A faint surrogate may be much of one outlying template, so each counts by its largest weight.
    energy = cell_energy(cells, np.max(np.abs(q), axis=0) ** 2)
    energy[cells.lags > 0] *= _NARROW_WEIGHT
    ascending = np.sort(energy)
    cumulative = np.cumsum(ascending, dtype=np.float64)

    def level(allowance: float) -> float:
        """Return the energy below which the cells add up to `allowance`."""
        return float(ascending[np.searchsorted(cumulative[:-1], allowance)])

    visible = energy >= level(_NEGLIGIBLE * budgets.min())
    cells = cells.take(visible)
    energy = energy[visible]

    # The ranking only estimates each template's error, so search for how far it can be followed.
    # The allowance is the energy to drop. It lies between the most that fits and the least that
    # fails.
    keep = np.ones(len(energy), bool)
    dropped = np.zeros(len(q))
    fits = 0.0
    fails = np.inf
    allowance = 2 * budgets.min()
    for _ in range(_ATTEMPTS):
        trial = energy >= level(allowance)
        errors = _rebuilt_norms(cells.take(~trial), q)
        used = float(np.max(errors / budgets))
        if used <= 1:
            fits = allowance
            keep = trial
            dropped = errors
            if used >= _GOOD_ENOUGH:
                break
        else:
            fails = allowance
        allowance *= 0.9 / max(used, 0.1)  # Aims at 90% of the budget, in a bounded step.
        if not fits < allowance < fails:
            allowance = (fits + fails) / 2
    chosen = cells.take(keep)
    return Selection(
        cells=chosen,
        whole=_rebuilt_norms(cells, q),
        kept=_rebuilt_norms(chosen, q),
        dropped=dropped,
    )


def cell_energy(cells: Cells, weights: Array) -> Array:
    """Return each cell's squared value, summed over the surrogates with the given weights."""
    return np.asarray(np.square(cells.values.view(np.float32)) @ np.repeat(weights, 2))


def _rebuilt_norms(cells: Cells, q: Array) -> Array:
    """Return the squared norm of each template that `q` rebuilds from the cells.

    Windows overlap their neighbours, which lie one hop, a third of a transform, away. With c_p(k)
    the template's value in window p and bin k, the squared norm is

        sum_pk |c_p(k)|^2 + 2 Re sum_pk conj(c_p(k)) exp(2 pi i k / 3) c_(p+1)(k).
    """
    keys = cells.lags.astype(np.int64) * _KEYS_PER_WINDOW + cells.bins
    earlier = np.searchsorted(keys, keys + _KEYS_PER_WINDOW).clip(max=len(keys) - 1)
    paired = np.flatnonzero(keys[earlier] == keys + _KEYS_PER_WINDOW)
    shift = np.exp(2j * np.pi * cells.bins[paired] / HOPS_PER_TRANSFORM).astype(np.complex64)
    partners = cells.values.copy()
    partners[paired] += 2 * shift[:, None] * cells.values[earlier[paired]]
    gram = cells.values.T @ partners.conj()
    return np.asarray(np.sum((q @ gram) * q.conj(), axis=1).real, np.float64)
