"""Simple precession: the orbit's plane turns around the total angular momentum J.

The orbital angular momentum L makes the angle beta with J, and has turned around it by alpha. With
b = tan(beta / 2) and gamma = -integral cos(beta) d alpha, the dominant mode h of the same binary
without its in-plane spins falls into five harmonics m = 2, ..., -2 (Fairhurst et al. 2020,
arXiv:1908.05707):

    h_m(f) = h(f) b^(2 - m) / (1 + b^2)^2 exp(i (m alpha + 2 gamma)),

up to constants. Each is a smooth chirp, like a waveform with aligned spins, and the next one is
b exp(-i alpha) times it. The angles are those of one in-plane spin, on the heavier body.
tests/bank/test_harmonics.py compares them with IMRPhenomXP.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import lal
import numpy as np
from scipy.interpolate import CubicSpline

from stream_rp.bank.harmonic_kinds import SIDEBANDS
from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array

_ORDERS = np.arange(2, -3, -1)
"""The five m."""
_NODES_HZ = np.geomspace(2, 2048, 64)
"""The rates of turning are integrated by a spline through these, to better than 1e-4 rad."""
_MERGED = 0.2
"""The angles come to rest around this G M f / c^3, which is beyond any ringdown."""
_TYPICAL_HZ, _TYPICAL_BEFORE_MERGER = 60.0, 0.04
"""Half of a signal's SNR^2 has come by about this frequency, or by this G M f / c^3."""
_BETA_STEPS = 90
_LOUDER = 3
"""A harmonic is the one that triggers in proportion to this power of its SNR^2. It is a choice,
by which one that has half the power of the loudest does so once in nine times."""


class Angles(NamedTuple):
    """Arrays of the shape (binaries, frequencies)."""

    alpha: Array
    gamma: Array
    b: Array


def in_plane_spin(bank: Bank) -> Array:
    """Return the spin of the heavier body that has the angular momentum of both in the plane."""
    share = (bank.mass2 / bank.mass1) ** 2
    return np.asarray(
        np.hypot(bank.spin1x + share * bank.spin2x, bank.spin1y + share * bank.spin2y)
    )


def angles(bank: Bank, in_plane: Array, frequencies_hz: Array) -> Angles:
    """Return the angles of binaries whose heavier bodies have the (n,) spins `in_plane`."""
    orbit = _Orbit(bank, in_plane, _NODES_HZ[None])
    turning, cosine = orbit.turning(), orbit.cos_beta()
    values, integrals = _splines(frequencies_hz.tobytes())
    return Angles(
        alpha=turning @ integrals,
        gamma=-(turning * cosine) @ integrals,
        b=np.sqrt((1 - cosine) / (1 + cosine)) @ values,
    )


def typical_beta(bank: Bank, in_plane: Array) -> Array:
    """Return each binary's beta, where the middle of its SNR lies."""
    mass_s = (bank.mass1 + bank.mass2) * lal.MTSUN_SI
    typical_hz = np.minimum(_TYPICAL_HZ, _TYPICAL_BEFORE_MERGER / mass_s)
    return np.asarray(np.arccos(_Orbit(bank, in_plane, typical_hz[:, None]).cos_beta()[:, 0]))


def rotation_powers(angle: Array) -> Array:
    """Return Wigner's |d^2_m2(angle)|^2, with m along a new last axis. They add up to 1."""
    up, down = np.cos(angle / 2)[..., None] ** 2, np.sin(angle / 2)[..., None] ** 2
    return np.asarray(np.array([1, 4, 6, 4, 1]) * up ** (2 + _ORDERS) * down ** (2 - _ORDERS))


def leading_harmonic(bank: Bank, frequencies_hz: Array) -> tuple[Array, Array]:
    """Return the modulus and the argument of h_m / h, for each row's loudest m.

    The modulus is 1 at the typical beta, so that a row keeps about its SNR at 1 Mpc.
    """
    in_plane = in_plane_spin(bank)
    beta = typical_beta(bank, in_plane)
    m = _ORDERS[np.argmax(rotation_powers(beta), axis=1), None]
    typical = np.tan(beta / 2)[:, None]
    alpha, gamma, b = angles(bank, in_plane, frequencies_hz)
    modulus = np.power(b / typical.clip(1e-9), 2 - m) * ((1 + typical**2) / (1 + b**2)) ** 2
    return modulus, m * alpha + 2 * gamma


def sideband_shares(beta: Array, cases: int) -> Array:
    """Return the (n, 4, cases) power of the sidebands over that of the harmonic which triggers.

    The cases are ranges of the inclination of J, from face-on to edge-on. Each holds as many
    sources as the same range of inclination does without precession, among signals of one SNR.
    """
    return np.asarray(_share_table(cases)[np.rint(beta / np.pi * _BETA_STEPS).astype(int)])


@cache
def _share_table(cases: int) -> Array:
    """Return those shares at even steps of beta.

    At the inclination theta, harmonic m has the power |d_m2(beta)|^2 (|d_m2(theta)|^2 +
    |d_-m2(theta)|^2), and a source counts by the loudest one's amplitude cubed.
    """
    theta = np.arccos(1 - (np.arange(256) + 0.5) / 256)
    seen = rotation_powers(theta)
    betas = np.linspace(0, np.pi, _BETA_STEPS + 1)
    powers = rotation_powers(betas)[:, None] * (seen + seen[:, ::-1])

    chances = powers**_LOUDER / np.sum(powers**_LOUDER, axis=2, keepdims=True)
    padded = np.pad(powers, ((0, 0), (0, 0), (2, 2)))
    beside = np.array([padded[:, :, 2 + n : 7 + n] for n in SIDEBANDS])
    shares = np.sum(chances * beside, axis=3) / np.sum(chances * powers, axis=2)

    volumes = powers.max(axis=2) ** 1.5
    below = np.cumsum(volumes, axis=1) / volumes.sum(axis=1, keepdims=True)
    middles = 1 - (np.arange(cases) + 0.5) / cases
    aligned = np.interp(np.arccos(middles), theta, below[0])
    places = np.array([np.searchsorted(own, aligned) for own in below]).clip(max=len(theta) - 1)
    return np.take_along_axis(shares.swapaxes(0, 1), places[:, None], axis=2).astype(np.float32)


class _Orbit:
    """n binaries at (n or 1, k) frequencies, in units of their total mass."""

    def __init__(self, bank: Bank, in_plane: Array, frequencies_hz: Array) -> None:
        total = bank.mass1 + bank.mass2
        self._heavy, self._light = (bank.mass1 / total)[:, None], (bank.mass2 / total)[:, None]
        self._eta = self._heavy * self._light
        self._chi1, self._chi2 = bank.spin1z[:, None], bank.spin2z[:, None]
        self._in_plane = in_plane[:, None]
        self._along = self._heavy**2 * self._chi1 + self._light**2 * self._chi2
        self._across = self._heavy**2 * self._in_plane
        x = total[:, None] * lal.MTSUN_SI * frequencies_hz
        self._slowing = 1 / (1 + (x / _MERGED) ** 4)
        self._v = np.cbrt(np.pi * x * self._slowing**0.25)

    def cos_beta(self) -> Array:
        """Return cos(beta), with L to the second post-Newtonian order (Bohe et al. 2013)."""
        eta, v = self._eta, self._v
        difference = self._light * self._chi2 - self._heavy * self._chi1
        spin_orbit = -35 / 6 * self._along - 5 / 2 * (self._heavy - self._light) * difference
        second = 27 / 8 - 19 / 8 * eta + eta**2 / 24
        along = self._along + eta / v * (
            1 + v**2 * (3 / 2 + eta / 6 + v * (spin_orbit + v * second))
        )
        # Without any spin in the plane, J may point against L. It is then no axis to turn around.
        return np.asarray(np.where(self._across > 0, along / np.hypot(along, self._across), 1))

    def turning(self) -> Array:
        """Return d alpha / d ln(f).

        L turns at the rate J v^6 (4 + 3 q - 3 chi_eff v m / m1) / 2, for q = m2 / m1 (Racine 2008,
        arXiv:0803.1820). The time dt / dv is TaylorT2's, to the second order.
        """
        eta, v = self._eta, self._v
        effective = self._heavy * self._chi1 + self._light * self._chi2
        total = np.hypot(eta / v + self._along, self._across)
        rate = total / 2 * (4 + 3 * (self._light - effective * v) / self._heavy)

        first = 743 / 336 + 11 / 4 * eta
        spin_orbit = (113 * self._along + 75 * eta * (self._chi1 + self._chi2)) / 12
        spin_spin = self._heavy**2 * (81 / 16 * self._chi1**2 - 233 / 96 * self._in_plane**2)
        spin_spin += 79 / 8 * eta * self._chi1 * self._chi2
        second = 3058673 / 1016064 + 5429 / 1008 * eta + 617 / 144 * eta**2 - spin_spin
        series = 1 + v**2 * (first + v * (spin_orbit - 4 * np.pi + v * second))
        # The powers are v^6 of the rate, v^-9 of dt / dv, and v / 3 of dv / d ln(f).
        return np.asarray(rate * 5 / (96 * eta) * series / v**2 * self._slowing)


@lru_cache(maxsize=4)
def _splines(frequencies: bytes) -> tuple[Array, Array]:
    """Return the (nodes, frequencies) weights of a value, and of its integral over ln(f)."""
    log_f, log_nodes = np.log(np.frombuffer(frequencies)), np.log(_NODES_HZ)
    spline = CubicSpline(log_nodes, np.eye(len(log_nodes)))
    integral = spline.antiderivative()
    return spline(log_f).T, (integral(log_f) - integral(log_nodes[-1])).T
