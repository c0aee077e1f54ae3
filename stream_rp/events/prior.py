"""What the population says of the templates of one cut, in each detector."""

import logging

import numpy as np

from stream_rp.bank.population import Population
from stream_rp.bank.table import chirp_mass
from stream_rp.bank.weights import WARNING_THRESHOLD, TemplateWeights, look_thresholds
from stream_rp.core.arrays import Array
from stream_rp.factors.model import Factors
from stream_rp.search.correlator import Correlator

_log = logging.getLogger(__name__)


class Prior:
    """Weighs a cut's templates, and knows which of its groups are neighbours."""

    def __init__(self, factors: Factors, cut: int, population: Population) -> None:
        self._numbers = np.array(factors.groups_of(cut))
        plans = [factors.groups[number].plan for number in self._numbers]
        self._ids = np.concatenate([plan.template_ids for plan in plans])
        bank = factors.bank
        self._weights = TemplateWeights(bank.take(self._ids % len(bank)), population)
        # A service warms up on one group, which says nothing of the bank.
        is_part = cut == 0 and len(self._ids) < len(bank)
        if not (self._weights.expects_any or is_part):
            _log.warning("the population has no source with a chirp mass of the bank's")
        self.shares = np.zeros(factors.id_count)
        self.shares[self._ids] = self._weights.shares
        self.thresholds: Array = np.broadcast_to(WARNING_THRESHOLD, factors.id_count)
        if cut == 0:
            self.thresholds = look_thresholds(bank)
        self._bank = bank
        members = (plan.members(bank) for plan in plans)
        self._middles = np.log([np.median(chirp_mass(own.mass1, own.mass2)) for own in members])
        self._epochs: dict[str, tuple[Factors, Array, float]] = {}

    def volume(self, detector: str, correlator: Correlator) -> float:
        """Return sum_k share_k sigma_k^3, to which a detector's rate of signals is proportional."""
        by_group, _ = self._volumes(detector, correlator)
        return float(by_group @ correlator.variance[self._numbers] ** -1.5)

    def signals_per_volume(self, detector: str, correlator: Correlator) -> float:
        """Return that rate in Hz, over the volume."""
        return self._volumes(detector, correlator)[1]

    def groups_near(self, template: int, count: int) -> list[int]:
        """Return the groups that are nearest to a template in chirp mass."""
        row = template % len(self._bank)
        chirp = chirp_mass(self._bank.mass1[row], self._bank.mass2[row])
        return list(
            self._numbers[np.argsort(np.abs(self._middles - np.log(chirp)))[:count]].tolist()
        )

    def _volumes(self, detector: str, correlator: Correlator) -> tuple[Array, float]:
        factors = correlator.factors
        if detector not in self._epochs or self._epochs[detector][0] is not factors:
            groups = [factors.groups[number] for number in self._numbers]
            by_group = np.array([self.shares[g.plan.template_ids] @ g.sigmasq**1.5 for g in groups])
            variance = correlator.variance[self._numbers]
            sigmasq = np.concatenate([g.sigmasq / v for g, v in zip(groups, variance, strict=True)])
            rate_hz = self._weights.signal_rate_hz(np.sqrt(sigmasq))
            self._epochs[detector] = factors, by_group, rate_hz / (by_group @ variance**-1.5)
        return self._epochs[detector][1:]
