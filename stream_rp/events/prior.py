"""How many signals the population expects of each template, in each detector.

Template k stands for the share w_k of all mergers in a volume. A detector in which it has the SNR
sigma_k at 1 Mpc finds signals at a rate that is proportional to its sensitive volume,

    V = sum_k w_k sigma_k^3.

The ranking counts V against that of one fixed detector, so that all rankings are on one scale.
"""

import logging
import math

import numpy as np

from stream_rp.bank.population import Population
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.bank.waveforms import in_band, templates_at
from stream_rp.bank.weights import (
    WARNING_THRESHOLD,
    TemplateWeights,
    follow_up_thresholds,
    typical_sigma,
)
from stream_rp.core.arrays import Array
from stream_rp.events.expectation import Expectation
from stream_rp.factors.model import Factors
from stream_rp.noise.psd import design_psd
from stream_rp.search.snr_source import SnrSource

_log = logging.getLogger(__name__)

_REFERENCE_TEMPLATES = 64
_REFERENCE_FREQUENCIES = 200
"""The reference volume rests on so many templates and frequencies. It must be fixed, not exact."""
_FAINTEST = -20.0
"""A less sensitive detector, with a range below 0.25 Mpc, counts as this. Otherwise its rankings
would fall below the backgrounds' lowest."""
_REFERENCE_MODEL = "IMRPhenomXAS"
"""It is quick, and holds for the widest range of masses and spins."""


class TemplatePrior:
    """Weighs the templates of one cut, and knows which of their groups are neighbours."""

    def __init__(self, factors: Factors, cut: int, population: Population) -> None:
        self._bank = bank = factors.bank
        self._table = factors.templates
        self._numbers = np.array(factors.groups_of(cut))
        plans = [factors.groups[number].plan for number in self._numbers]
        self._ids = np.concatenate([plan.template_ids for plan in plans])
        members = bank.take(self._table.bank_row[self._ids])
        self._weights = TemplateWeights(members, population)
        # A service warms up on one group, which says nothing of the bank.
        is_part = cut == 0 and len(self._ids) < len(bank)
        if not (self._weights.expects_any or is_part):
            _log.warning("the population has no source with a chirp mass of the bank's")
        self.shares = np.zeros(len(self._table))
        """(templates,) the shares w."""
        self.shares[self._ids] = self._weights.shares
        self._log_shares = np.log(self.shares, where=self.shares > 0, out=self.shares - np.inf)
        self.thresholds = np.full(len(self._table), WARNING_THRESHOLD)
        """(templates,) the SNR from which a trigger is followed up."""
        if cut == 0:
            self.thresholds = follow_up_thresholds(bank)[self._table.bank_row]
        cut_hz = factors.settings.cuts_hz[cut]
        self._reference = reference_volume(members, self._weights.shares, cut_hz)
        by_group = (plan.members(bank) for plan in plans)
        self._middles = np.log([np.median(chirp_mass(own.mass1, own.mass2)) for own in by_group])
        self._epochs: dict[str, tuple[Array, Array, float]] = {}
        """Each detector's last sigmasq, and its consequences. Old factors must not stay alive."""

    def volume(self, detector: str, source: SnrSource) -> float:
        """Return a detector's present V, in Mpc^3."""
        by_group, _ = self._of_epoch(detector, source)
        variance = source.variance(self._numbers)
        return float(by_group @ (1 / (variance * np.sqrt(variance))))

    def log_weights(self, templates: Array, sigmasq: Array, volume: float) -> Array:
        """Return ln of each template's share of the signals in a detector with this V."""
        log_shares = self._log_shares[templates] - math.log(volume)
        return np.asarray(log_shares + 1.5 * np.log(sigmasq, dtype=float))

    def expected(self, detector: str, source: SnrSource) -> Expectation:
        """Return what a detector expects by itself. The reference is Advanced LIGO's design."""
        _, per_volume = self._of_epoch(detector, source)
        volume = self.volume(detector, source)
        return Expectation(max(math.log(volume / self._reference), _FAINTEST), per_volume * volume)

    def groups_near(self, template: int, count: int) -> list[int]:
        """Return the groups that are nearest to a template in chirp mass."""
        row = self._table.bank_row[template]
        chirp = chirp_mass(self._bank.mass1[row], self._bank.mass2[row])
        nearest = np.argsort(np.abs(self._middles - np.log(chirp)))[:count]
        return list(self._numbers[nearest].tolist())

    def _of_epoch(self, detector: str, source: SnrSource) -> tuple[Array, float]:
        """Return each group's part of V by the PSD alone, and the rate of signals over V."""
        factors = source.factors
        if detector not in self._epochs or self._epochs[detector][0] is not factors.sigmasq:
            groups = [factors.groups[number] for number in self._numbers]
            by_group = np.array([self.shares[g.plan.template_ids] @ g.sigmasq**1.5 for g in groups])
            sigmasq = factors.sigmasq[self._ids] / source.variance(self._table.group[self._ids])
            rate_hz = self._weights.signal_rate_hz(np.sqrt(sigmasq))
            volume = by_group @ source.variance(self._numbers) ** -1.5
            self._epochs[detector] = factors.sigmasq, by_group, float(rate_hz / volume)
        return self._epochs[detector][1:]


def reference_volume(bank: Bank, shares: Array, cut_hz: float) -> float:
    """Return V for the PSD aLIGOZeroDetHighPower, of templates that end at `cut_hz`.

    A rough sigma picks templates that stand for equal parts of V, evenly by chirp mass. Their
    waveforms then correct it, by sigma^2 = 4 integral(|h|^2 / S df).
    """
    chirp = chirp_mass(bank.mass1, bank.mass2)
    rough = typical_sigma(chirp)
    order = np.argsort(chirp, kind="stable")
    below = np.cumsum((shares * rough**3)[order])
    middles = (np.arange(_REFERENCE_TEMPLATES) + 0.5) / _REFERENCE_TEMPLATES
    rows = order[np.searchsorted(below, middles * below[-1])]

    picked = bank.take(rows).with_approximant(_REFERENCE_MODEL)
    f = np.geomspace(picked.f_lower.min(), cut_hz, _REFERENCE_FREQUENCIES)
    power = np.abs(templates_at(picked, f)) ** 2 * in_band(picked, f)
    sigmasq = 4 * np.trapezoid(power / design_psd().at(f), f)
    return float(below[-1] * np.mean(sigmasq**1.5 / rough[rows] ** 3))
