"""The stage that watches one detector's PSD and keeps its factors up to date."""

import logging
import time

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper
from stream_rp.core.time import RATE_HZ
from stream_rp.factors.build import refactorize
from stream_rp.factors.model import Factors
from stream_rp.noise.drift import Hysteresis, expected_losses
from stream_rp.noise.estimation import PsdEstimate
from stream_rp.noise.whitening import QUIETEST_VARIANCE
from stream_rp.stages.messages import FailedRefactorization, Refactorization

_log = logging.getLogger(__name__)


class Refactorizer:
    """Holds the newest factors of one detector."""

    def __init__(self, detector: str, factors: Factors, threshold: float, mapper: Mapper) -> None:
        self._detector = detector
        self._hysteresis = Hysteresis(threshold)
        self._mapper = mapper
        self._power = np.array([group.plan.mean_power for group in factors.groups])
        self.factors = factors
        self.drift = 0.0
        """The SNR that the worst group is expected to lose, by the latest estimate."""

    def observe(self, estimate: PsdEstimate) -> bool:
        """Measure the drift, and tell whether it calls for `update`."""
        losses, scale = self._losses(self.factors, estimate)
        self.drift = float(losses.max())
        # A scale that the variance tracker will not follow can be mended only by a new filter.
        loss = 1.0 if scale < 2 * QUIETEST_VARIANCE else self.drift
        return self._hysteresis.calls_for_update(loss, estimate)

    def update(self, estimate: PsdEstimate) -> Refactorization | FailedRefactorization:
        """Replace `factors` by ones for the estimate. If that fails, they stay as they are."""
        began, gps_time = time.perf_counter(), estimate.end / RATE_HZ
        try:
            update = refactorize(self.factors, estimate.psd, self._mapper)
        except Exception as error:
            # Stale factors still find signals, so no failure here may stop the search.
            _log.exception("%s: refactorization at GPS %.0f failed", self._detector, gps_time)
            return FailedRefactorization(gps_time, f"{type(error).__name__}: {error}")
        before, after = (self._total_loss(own, estimate) for own in (self.factors, update.factors))
        self.factors = update.factors
        self.drift = float(self._losses(self.factors, estimate)[0].max())
        seconds = time.perf_counter() - began
        _log.info(
            "%s: refactorized at GPS %.0f in %.1f s; expected SNR loss %.2f%% -> %.2f%%",
            *(self._detector, gps_time, seconds, 100 * before, 100 * after),
        )
        surrogates = sum(group.rank for group in self.factors.groups)
        return Refactorization(gps_time, seconds, before, after, surrogates, update.rebuilt_groups)

    def _losses(self, factors: Factors, estimate: PsdEstimate) -> tuple[Array, float]:
        at_hz = factors.groups[0].plan.survey_hz
        return expected_losses(self._power, at_hz, factors.whitening, estimate)

    def _total_loss(self, factors: Factors, estimate: PsdEstimate) -> float:
        kept = [1 - group.snr_loss.max() for group in factors.groups]
        return float(np.max(1 - (1 - self._losses(factors, estimate)[0]) * kept))
