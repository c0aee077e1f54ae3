"""What a search starts from when it is given no factor file."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field

from stream_rp.bank.table import Bank
from stream_rp.core.parallel import Mapper, Progress
from stream_rp.errors import InputError
from stream_rp.factors.build import factorize
from stream_rp.factors.model import Factors
from stream_rp.noise import estimation
from stream_rp.noise.psd import Psd
from stream_rp.replay.archive import Archive
from stream_rp.settings import FactorSettings

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recipe:
    """What factors are to be built from. Without `psds`, each detector's comes from its data."""

    bank: Bank
    settings: FactorSettings
    psds: Mapping[str, Psd] = field(default_factory=dict)
    """By detector. The key "" serves any."""

    def psd_for(self, detector: str) -> Psd:
        """Return the PSD that a detector starts from."""
        if (psd := self.psds.get(detector, self.psds.get(""))) is None:
            raise InputError(f"--psd has PSDs of {', '.join(self.psds)}, but none of {detector}")
        return psd


def first_factors(
    archive: Archive, recipe: Recipe, mapper: Mapper, progress: Progress
) -> dict[str, Factors]:
    """Factorize the bank once for each different PSD, with the same groups throughout."""
    psds = _first_psds(archive, recipe)
    distinct = {psd.values.tobytes(): psd for psd in psds.values()}
    built = factorize(
        recipe.bank, list(distinct.values()), recipe.settings, mapper=mapper, progress=progress
    )
    by_psd = dict(zip(distinct, built, strict=True))
    return {name: by_psd[psd.values.tobytes()] for name, psd in psds.items()}


def _first_psds(archive: Archive, recipe: Recipe) -> Mapping[str, Psd]:
    if recipe.psds:
        return {
            name: recipe.psd_for(name).below(archive.f_high_hz(name)) for name in archive.timelines
        }
    psds: dict[str, Psd] = {}
    for name in archive.timelines:
        if estimate := archive.read_ahead(name, recipe.settings.f_lower_hz, archive.segment):
            psds[name] = estimate.psd
    for name in sorted(archive.timelines.keys() - psds.keys()):
        cause = f"{archive.too_short(name, estimation.SHORTEST)}, which a PSD needs (see --psd)"
        if not psds:
            raise InputError(cause)
        _log.warning("%s is left out: %s", name, cause)
    return psds
