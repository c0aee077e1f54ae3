"""The refactorizer stage: PSD estimates in, factors out.

It builds each detector's first factors, and updates them when its noise drifts. The first factors
depend neither on which other detectors there are, nor on the order in which they start.
"""

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from stream_rp.bank.early_warning import require_warnings
from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress, silent
from stream_rp.core.time import RATE_HZ
from stream_rp.factors.build import refactorize
from stream_rp.factors.model import Factors
from stream_rp.noise.drift import Hysteresis, expected_losses
from stream_rp.noise.estimation import PsdEstimate
from stream_rp.noise.monitor import misfit
from stream_rp.noise.psd import Psd, design_psd
from stream_rp.noise.whitening import Whitening
from stream_rp.settings import FactorSettings, SearchSettings, post_merger_for
from stream_rp.stages.messages import FailedRefactorization, Refactorization
from stream_rp.stages.prepared_bank import PreparedBank

_log = logging.getLogger(__name__)

_FIRST_SCATTER = 0.15
"""A first estimate from n Welch segments must show a loss above this over n.

In 450 trials with noise that fitted, of 10 to 32 s, its scatter gave at most 0.06 / n.
"""
_MOST_VARIANCE = 25.0
"""A PSD that is further from the noise than this factor is replaced, even if its shape is right."""


@dataclass(frozen=True)
class InitialFactors:
    """What a search starts from. A detector that is given no PSD gets one from its strain."""

    bank: Bank
    settings: FactorSettings
    psds: Mapping[str, Psd] = field(default_factory=dict)
    """By detector. The key "" serves any."""
    ready: Factors | None = None
    """The factors themselves, if they were built ahead of time."""

    @classmethod
    def suited(
        cls, bank: Bank, settings: FactorSettings, psds: Mapping[str, Psd], *, as_given: bool
    ) -> "InitialFactors":
        """Check the settings against the bank. Unless `as_given`, it decides the look-ahead."""
        require_warnings(bank.starting_from(settings.f_lower_hz), settings.early_warning_hz)
        if not as_given:
            post_merger_s = post_merger_for(bank.heaviest)
            settings = replace(settings, post_merger_s=post_merger_s, stars_look_ahead_less=True)
        return cls(bank, settings, psds)

    @classmethod
    def of(cls, factors: Factors) -> "InitialFactors":
        """Start every detector from the same factors."""
        return cls(factors.bank, factors.settings, {"": factors.whitening.psd}, factors)

    def psd_for(self, detector: str) -> Psd | None:
        """Return the PSD that was given for a detector."""
        return self.psds.get(detector, self.psds.get(""))


class Refactorizer:
    """Holds the newest factors of each detector. All have the same groups.

    `reach_s` is how long the data will be, if that is known.
    """

    def __init__(
        self,
        initial: InitialFactors,
        search: SearchSettings,
        mapper: Mapper = map,
        progress: Progress = silent,
        reach_s: float = math.inf,
    ) -> None:
        self.initial = initial
        self._search = search
        self._mapper = mapper
        self._reach_s = reach_s
        self._bank = PreparedBank(initial.bank, initial.settings, mapper, progress)
        self._hysteresis: dict[str, Hysteresis] = {}
        self.factors: dict[str, Factors] = {}
        self.filters: dict[str, Whitening] = {}
        """Each detector's filter. After `change_filter` it is ahead of the factors."""
        self.drift: dict[str, float] = {}
        """The share of SNR that the worst group is expected to lose, by the latest estimate."""

    def start_from_given(self, bands_hz: Mapping[str, float]) -> None:
        """Give these detectors the factors of their given PSDs, up to the top of their bands."""
        if self.initial.ready is not None:
            for detector in bands_hz:
                self.adopt(detector, self.initial.ready)
            return
        psds = {}
        for detector, f_high_hz in bands_hz.items():
            psd = self.initial.psd_for(detector)
            assert psd is not None
            psds[detector] = psd.below(f_high_hz)
        self._build(psds)

    def start_from_data(
        self, estimates: Mapping[str, PsdEstimate]
    ) -> dict[str, FailedRefactorization]:
        """Give these detectors the factors of their first estimates. Return those that failed.

        One detector's odd strain stops no other. Only a fault of the bank raises InputError.
        """
        try:
            self._build({detector: estimate.psd for detector, estimate in estimates.items()})
        except (ValueError, ArithmeticError) as error:
            if len(estimates) > 1:
                alone = (self.start_from_data({name: estimates[name]}) for name in estimates)
                return {name: failure for own in alone for name, failure in own.items()}
            if not self.factors:
                self._bank.factorize(design_psd())  # If this fails too, the bank is at fault.
            ((detector, estimate),) = estimates.items()
            cause = f"{detector}'s strain gives a PSD that the bank cannot use: {error}"
            return {detector: FailedRefactorization(estimate.end / RATE_HZ, cause)}
        return {}

    def adopt(self, detector: str, factors: Factors) -> None:
        """Start a detector from factors that exist."""
        self.factors[detector] = factors
        self.filters[detector] = factors.whitening
        self.drift[detector] = 0.0
        self._hysteresis[detector] = Hysteresis(self._search.drift_threshold)
        self._bank.keep_groups_of(factors)

    def observe(self, detector: str, estimate: PsdEstimate, *, quietly: bool = False) -> bool:
        """Measure the drift, and tell whether it calls for `update`.

        A first estimate that the filter does not fit gets a warning. `quietly` leaves that out,
        unless nothing can be done about it.
        """
        losses, variance = _losses(self.factors[detector], estimate, self.filters[detector])
        loss = self.drift[detector] = float(losses.max())
        far_off = not 1 / _MOST_VARIANCE < variance < _MOST_VARIANCE
        if estimate.is_first:
            misshapen = loss > max(self._search.drift_threshold, _FIRST_SCATTER / estimate.segments)
            due = misshapen or far_off
            if not (quietly and self._search.refactorize):
                self._warn_of_misfit(detector, estimate, variance, due=due)
            if due:
                self._hysteresis[detector].note_call(estimate, settling=True)
        else:
            due = self._hysteresis[detector].calls_for_update(1.0 if far_off else loss, estimate)
        return due and self._search.refactorize

    def change_filter(self, detector: str, estimate: PsdEstimate) -> FailedRefactorization | None:
        """Measure drift from now on as after an `update`, whose factors can be built later."""
        try:
            self.filters[detector] = Whitening.design(
                estimate.psd, self.initial.settings.f_lower_hz
            )
        except (ValueError, ArithmeticError) as error:
            return _failure(detector, estimate, error)
        return None

    def restore(self, detector: str, factors: Factors) -> None:
        """Put other factors in place, such as those before an update that could not be used."""
        self.factors[detector] = factors
        self.filters[detector] = factors.whitening

    def update(
        self, detector: str, estimate: PsdEstimate
    ) -> Refactorization | FailedRefactorization:
        """Replace a detector's factors by ones for the estimate. If that fails, they stay."""
        began = time.perf_counter()
        gps_time = estimate.end / RATE_HZ
        old = self.factors[detector]
        try:
            spans = self._bank.spans(), self._bank.harmonics()
            update = refactorize(old, estimate.psd, *spans, self._mapper)
        except Exception as error:
            # Stale factors still find signals, so no failure here may stop the search.
            self.restore(detector, old)
            return _failure(detector, estimate, error)
        new = self.factors[detector] = update.factors
        self.filters[detector] = new.whitening
        self.drift[detector] = float(_losses(new, estimate, new.whitening)[0].max())
        outcome = Refactorization(
            gps_time=gps_time,
            seconds=time.perf_counter() - began,
            loss_before=_total_loss(old, estimate),
            loss_after=_total_loss(new, estimate),
            surrogates=sum(group.rank for group in new.groups),
            rebuilt_groups=update.rebuilt_groups,
        )
        _log.info(
            "%s: refactorized at GPS %.0f in %.1f s; expected SNR loss %.2f%% -> %.2f%%",
            detector,
            gps_time,
            outcome.seconds,
            100 * outcome.loss_before,
            100 * outcome.loss_after,
        )
        return outcome

    def _warn_of_misfit(
        self, detector: str, estimate: PsdEstimate, variance: float, *, due: bool
    ) -> None:
        """Say so if the PSD in use does not fit the first estimate, and what is done about it."""
        whitening = self.filters[detector]
        if not due and np.all(misfit(whitening.psd, whitening.f_lower_hz, estimate) == 1):
            return
        if due and self._search.refactorize:
            remedy = "A PSD from the strain takes its place"
        else:
            remedy = "The SNR is normalized to the measured noise"
            if due:
                remedy += ", but --no-refactorize keeps the PSD"
        _log.warning(
            "%s: the PSD does not fit the strain before GPS %.0f. The noise has %.3g times its "
            "power, and its shape costs up to %.1f%% of the SNR. %s",
            detector,
            estimate.end / RATE_HZ,
            variance,
            100 * self.drift[detector],
            remedy,
        )

    def _build(self, psds: Mapping[str, Psd]) -> None:
        """Factorize once for each PSD that no detector has factors for."""
        built = {own.whitening.psd.values.tobytes(): own for own in self.factors.values()}
        keys = {detector: psd.values.tobytes() for detector, psd in psds.items()}
        for detector, key in keys.items():
            if key not in built:
                built[key] = self._bank.factorize(psds[detector], self._reach_s)
        for detector, key in keys.items():
            self.adopt(detector, built[key])


def _failure(detector: str, estimate: PsdEstimate, error: Exception) -> FailedRefactorization:
    gps_time = estimate.end / RATE_HZ
    _log.error("%s: refactorization at GPS %.0f failed", detector, gps_time, exc_info=error)
    return FailedRefactorization(gps_time, f"{type(error).__name__}: {error}")


def _losses(factors: Factors, estimate: PsdEstimate, whitening: Whitening) -> tuple[Array, float]:
    """Return each uncut group's loss of SNR to drift, and the typical variance of the SNR."""
    power = np.array([factors.groups[number].plan.mean_power for number in factors.groups_of(0)])
    return expected_losses(power, factors.groups[0].plan.survey_hz, whitening, estimate)


def _total_loss(factors: Factors, estimate: PsdEstimate) -> float:
    """Return the worst group's 1 - (1 - loss to drift) (1 - loss to the factorization)."""
    kept_by_filter = 1 - _losses(factors, estimate, factors.whitening)[0]
    kept_by_factors = [1 - factors.groups[n].snr_loss.max() for n in factors.groups_of(0)]
    return float(np.max(1 - kept_by_filter * kept_by_factors))
