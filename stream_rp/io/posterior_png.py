"""posterior.png: masses and spins, distance against inclination, and the best waveform."""

from typing import TYPE_CHECKING, BinaryIO

import numpy as np
from scipy import fft, ndimage

from stream_rp.core.arrays import Array, ramp
from stream_rp.core.time import RATE_HZ
from stream_rp.inference.posterior import Fitted, Posterior
from stream_rp.inference.source import LEVELS
from stream_rp.significance.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS = {
    "mass_1_source": "m₁ (M☉)",
    "mass_2_source": "m₂ (M☉)",
    "chi_eff": "effective spin",
    "chi_p": "precessing spin",
    "lambda_tilde": "tidal deformability",
}
_SHADES = ("#fdd9b4", "#f08a52")
"""Of the regions that hold 90% and 50%."""
_LINE = "#b3280f"
_BINS = 36
_HIGHEST_SHOWN_HZ = 400


def draw_posterior(file: BinaryIO, record: Record, posterior: Posterior) -> None:
    """Draw all three."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = FigureCanvasAgg(Figure((12, 6.4), dpi=100)).figure
    samples = posterior.samples
    _corner(figure, {_LABELS[name]: samples[name] for name in _LABELS if name in samples})
    right = {"left": 0.615, "right": 0.985}

    axes = figure.add_subplot(figure.add_gridspec(1, 1, bottom=0.58, top=0.93, **right)[0])
    distances = samples["luminosity_distance"]
    _regions(axes, np.degrees(samples["theta_jn"]), distances, [(0, 180), _range(distances)])
    axes.set(xlabel="inclination (degrees)", ylabel="distance (Mpc)", xticks=range(0, 181, 45))
    axes.set_title(f"distance {_interval(distances)} Mpc; 50% and 90% regions", size=10)

    rows = figure.add_gridspec(len(posterior.fits), 1, bottom=0.09, top=0.45, hspace=0.08, **right)
    chirp_mass = np.median(samples["chirp_mass"])
    shown_s = 0.3 if chirp_mass > 20 and not record.early_warning_hz else 0.8
    for row, (name, fit) in enumerate(sorted(posterior.fits.items())):
        axes = figure.add_subplot(rows[row])
        _waveform(axes, fit, shown_s)
        axes.set(ylabel=name, xlabel="seconds from the trigger")
        axes.label_outer()
        if row == 0:
            axes.set_title("whitened strain, and the likeliest waveform", size=10)
    figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})
    figure.clear()


def _corner(figure: "Figure", columns: dict[str, Array]) -> None:
    place = {"left": 0.065, "right": 0.54, "bottom": 0.09, "top": 0.93}
    grid = figure.add_gridspec(len(columns), len(columns), wspace=0.06, hspace=0.06, **place)
    for row, (y_label, y) in enumerate(columns.items()):
        for column, (x_label, x) in enumerate(list(columns.items())[: row + 1]):
            axes = figure.add_subplot(grid[row, column])
            axes.locator_params(nbins=3)
            axes.tick_params(labelsize=8)
            if row == column:
                axes.stairs(*np.histogram(x, _BINS, _range(x)), color=_LINE)
                axes.set(xlim=_range(x), yticks=[], xlabel=x_label)
                axes.set_title(_interval(x), size=9)
            else:
                _regions(axes, x, y, [_range(x), _range(y)])
                axes.set(xlabel=x_label, ylabel=y_label)
            axes.label_outer()
    figure.text(0.54, 0.93, "Masses are in the source frame.", ha="right", va="top", size=9)


def _regions(axes: "Axes", x: Array, y: Array, ranges: list[tuple[float, float]]) -> None:
    """Shade the smallest regions that hold 50% and 90% of some samples."""
    density = ndimage.gaussian_filter(np.histogram2d(x, y, _BINS, ranges)[0], 1).T
    rising = np.sort(density.ravel())
    lowest, middle = rising[np.searchsorted(np.cumsum(rising) / rising.sum(), [0.1, 0.5])]
    levels = lowest * 0.999, middle, rising[-1] + 1
    axes.contourf(density, levels, colors=_SHADES, extent=(*ranges[0], *ranges[1]))


def _waveform(axes: "Axes", fit: Fitted, shown_s: float) -> None:
    gain = ramp((_HIGHEST_SHOWN_HZ - fft.rfftfreq(len(fit.strain), 1 / RATE_HZ)) / 100)
    strain, waveform = fft.irfft(fft.rfft([fit.strain, fit.waveform]) * gain, len(fit.strain))
    times_s = fit.start_s + np.arange(len(strain)) / RATE_HZ
    shown = (-shown_s < times_s) & (times_s < 0.1)
    axes.plot(times_s[shown], strain[shown], color="0.65", linewidth=0.7)
    axes.plot(times_s[shown], waveform[shown], color=_LINE, linewidth=1.1)
    axes.set(xlim=(-shown_s, 0.1))
    axes.tick_params(labelsize=8)


def _range(values: Array) -> tuple[float, float]:
    low, high = np.quantile(values, [0.002, 0.998]).tolist()
    return low, max(high, low + 1e-6)


def _interval(values: Array) -> str:
    low, median, high = np.quantile(values, LEVELS)
    digits = int(np.clip(1 - np.floor(np.log10(high - low + 1e-9)), 0, 6))
    return f"{median:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"
