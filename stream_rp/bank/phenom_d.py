"""IMRPhenomD (Khan et al. 2016, arXiv:1508.07253) for many binaries at once.

LAL takes far longer to set up one such waveform than to evaluate it, and that was most of a first
start. Here the model is sums of powers of x = G M f / c^3, which are matrix products.
tests/bank/test_waveform_models.py compares it with LAL's.

Amplitude and phase each have three regions: the inspiral, an intermediate one, and the ringdown.
"""

from typing import NamedTuple

import lal
import numpy as np
from numpy import pi

from stream_rp.bank import phenom_d_terms as terms
from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array

_AMPLITUDE_JOIN, _PHASE_JOIN = 0.014, 0.018
"""The x at which the inspiral ends."""
LAST_X = 0.2
"""The model is made up to this x."""
_MPC_S = 1e6 * lal.PC_SI / lal.C_SI


class _Series(NamedTuple):
    """sum_k c_k x^(p_k), for n binaries. The last `logarithms` terms are times ln(x)."""

    factors: Array
    """(n, terms)"""
    powers: Array
    logarithms: int = 0

    @classmethod
    def of(cls, plain: dict[float, Array], with_logarithm: dict[float, Array]) -> "_Series":
        factors = np.column_stack([*plain.values(), *with_logarithm.values()])
        return cls(factors, np.array([*plain, *with_logarithm], float), len(with_logarithm))

    def at(self, x: Array) -> tuple[Array, Array]:
        """Return each binary's value and slope at its own x."""
        log_x = np.log(x)
        parts = self.factors * np.exp(np.outer(log_x, self.powers))
        last = parts[:, len(self.powers) - self.logarithms :]
        slope = last.sum(axis=1)
        last *= log_x[:, None]
        return parts.sum(axis=1), (slope + parts @ self.powers) / x

    def on_grid(self, mass_s: Array, frequencies_hz: Array) -> Array:
        """Return the (n, frequencies) values. Powers and logarithms of x = M f come apart."""
        log_mass, log_f = np.log(mass_s), np.log(frequencies_hz)
        by_mass = self.factors * np.exp(np.outer(log_mass, self.powers))
        by_f = np.exp(np.outer(self.powers, log_f))
        last = slice(len(self.powers) - self.logarithms, len(self.powers))
        left = np.hstack([by_mass, by_mass[:, last]])
        left[:, last] *= log_mass[:, None]
        return np.asarray(left @ np.vstack([by_f, by_f[last] * log_f]))

    def plus_line(self, value_and_slope: Array, x: Array) -> "_Series":
        """Add the line that has some (2, n) value and slope at x."""
        value, slope = value_and_slope
        factors = np.column_stack([value - slope * x, slope, self.factors])
        return self._replace(factors=factors, powers=np.array([0, 1, *self.powers]))


def amplitude_and_phase(bank: Bank, frequencies_hz: Array) -> tuple[Array, Array]:
    """Return the (templates, frequencies) plus polarization at 1 Mpc, face on, in polar form.

    The phase is not wrapped. As in LAL, it is zero at each row's `f_lower`.
    """
    model = _Model(bank)
    return model.amplitude(frequencies_hz), -model.phase(frequencies_hz, bank.f_lower)


class _Model:
    """The model of some binaries."""

    def __init__(self, bank: Bank) -> None:
        self._binaries = terms.Binaries.of(bank)
        self._mass_s = (bank.mass1 + bank.mass2) * lal.MTSUN_SI
        self._fit = fit = terms.fitted(self._binaries)
        self._ringing, self._damping = terms.ringdown(self._binaries)
        self._width = fit["gamma3"] * self._damping
        shift = (np.sqrt(np.maximum(1 - fit["gamma2"] ** 2, 0)) - 1) / fit["gamma2"]
        self._peak = np.abs(self._ringing + self._width * shift)
        """The x at which the ringdown's amplitude is highest."""

    def amplitude(self, frequencies_hz: Array) -> Array:
        """Return |h|. The three regions are factors on the Newtonian amplitude."""
        fit = self._fit
        by_order = terms.amplitude_series(self._binaries)
        plain = {k / 3: own * pi ** (k / 3) for k, own in by_order.items()}
        plain |= {7 / 3: fit["rho1"], 8 / 3: fit["rho2"], 3: fit["rho3"]}
        inspiral = _Series.of(plain, {})

        x = np.outer(self._mass_s, frequencies_hz)
        amplitude = inspiral.on_grid(self._mass_s, frequencies_hz)
        between = self._intermediate_amplitude(inspiral).on_grid(self._mass_s, frequencies_hz)
        np.copyto(amplitude, between, where=x >= _AMPLITUDE_JOIN)
        rows, columns = np.nonzero(x >= self._peak[:, None])
        amplitude[rows, columns] = self._ringdown_amplitude(x[rows, columns], rows)[0]

        newtonian = np.sqrt(5 / 24 * self._binaries.eta) * self._mass_s ** (5 / 6) / pi ** (2 / 3)
        amplitude *= (newtonian / _MPC_S)[:, None]
        amplitude *= frequencies_hz ** (-7 / 6)
        return amplitude

    def _ringdown_amplitude(self, x: Array, rows: Array | slice) -> tuple[Array, Array]:
        """Return a Lorentzian times a decay (Eq. 19), and its slope."""
        width, decay = self._width[rows], self._fit["gamma2"][rows]
        beyond = (x - self._ringing[rows]) / width
        value = self._fit["gamma1"][rows] / width * np.exp(-decay * beyond) / (1 + beyond**2)
        return value, -value / width * (decay + 2 * beyond / (1 + beyond**2))

    def _intermediate_amplitude(self, inspiral: _Series) -> _Series:
        """Return the quartic that meets its neighbours smoothly, and a fitted value midway."""
        first = np.full_like(self._peak, _AMPLITUDE_JOIN)
        points = np.column_stack([first, self._peak, (first + self._peak) / 2])
        powers = np.arange(5)
        values = points[:, :, None] ** powers
        slopes = values[:, :2] * powers / points[:, :2, None]
        start, start_slope = inspiral.at(first)
        end, end_slope = self._ringdown_amplitude(self._peak, slice(None))
        wanted = np.column_stack([start, end, self._fit["v2"], start_slope, end_slope])
        factors = np.linalg.solve(np.hstack([values, slopes]), wanted[:, :, None])[:, :, 0]
        return _Series(factors, powers)

    def phase(self, frequencies_hz: Array, reference_hz: Array) -> Array:
        """Return the phase of conj(h). Each region takes its value and slope from the last."""
        fit, eta = self._fit, self._binaries.eta
        inspiral = self._inspiral_phase()
        first_join = np.full_like(eta, _PHASE_JOIN)
        between = _Series.of({-3: -fit["beta3"] / (3 * eta)}, {0: fit["beta2"] / eta})
        between = between.plus_line(
            np.subtract(inspiral.at(first_join), between.at(first_join)), first_join
        )
        second_join = self._ringing / 2
        powers = {1: fit["alpha1"], -1: -fit["alpha2"], 3 / 4: 4 / 3 * fit["alpha3"]}
        smooth = _Series.of({power: own / eta for power, own in powers.items()}, {})

        def ringdown_at(series: _Series, x: Array) -> Array:
            return np.asarray(np.add(series.at(x), self._phase_step(x, slice(None))))

        # LAL takes the time from the ringdown's slope at its peak, before that is joined.
        _, delay = ringdown_at(smooth, self._peak)
        smooth = smooth.plus_line(
            between.at(second_join) - ringdown_at(smooth, second_join), second_join
        )

        reference = self._mass_s * reference_hz
        at_reference = np.select(
            [reference < _PHASE_JOIN, reference < second_join],
            [inspiral.at(reference)[0], between.at(reference)[0]],
            ringdown_at(smooth, reference)[0],
        )
        phase, *later = (
            own.plus_line(-np.array([at_reference, delay]), reference).on_grid(
                self._mass_s, frequencies_hz
            )
            for own in (inspiral, between, smooth)
        )
        x = np.outer(self._mass_s, frequencies_hz)
        np.copyto(phase, later[0], where=x >= _PHASE_JOIN)
        rows, columns = np.nonzero(x >= np.maximum(second_join, _PHASE_JOIN)[:, None])
        phase[rows, columns] = later[1][rows, columns] + self._phase_step(x[rows, columns], rows)[0]
        return phase

    def _inspiral_phase(self) -> _Series:
        """Return TaylorF2's phase and four fitted orders (Eq. 28). Its v is (pi x)^(1/3)."""
        eta = self._binaries.eta
        in_v, with_log_v = terms.phase_series(self._binaries)

        def in_x(k: int, factor: Array) -> Array:
            return np.asarray(3 / 128 / eta * factor * pi ** ((k - 5) / 3))

        plain = {(k - 5) / 3: in_x(k, own) for k, own in in_v.items()}
        with_logarithm = {(k - 5) / 3: in_x(k, own) / 3 for k, own in with_log_v.items()}
        plain[1 / 3] += np.log(pi) * with_logarithm[1 / 3]
        for k in range(1, 5):
            plain[(k + 2) / 3] = 3 / (k + 2) * self._fit[f"sigma{k}"] / eta
        return _Series.of(plain, with_logarithm)

    def _phase_step(self, x: Array, rows: Array | slice) -> tuple[Array, Array]:
        """Return the arctangent of the ringdown's phase (Eq. 14), and its slope."""
        height = self._fit["alpha4"][rows] / self._binaries.eta[rows]
        beyond = (x - self._fit["alpha5"][rows] * self._ringing[rows]) / self._damping[rows]
        return height * np.arctan(beyond), height / self._damping[rows] / (1 + beyond**2)
