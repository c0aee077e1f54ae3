"""Refactorization for a new PSD, starting from the present factors.

The templates are made again on the coarse grid, and B is recomputed from them. Only the span of
the old Q carries over, as a first guess, so errors cannot pile up from one update to the next.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from stream_rp.factors.assembly import RANK_SHARE, assemble_group
from stream_rp.factors.build import build_group, group_generator
from stream_rp.factors.coarse import coarse_matrix, coarse_templates
from stream_rp.factors.model import Factors, Group
from stream_rp.noise.psd import Psd
from stream_rp.noise.whitening import Whitening
from stream_rp.parallel import Mapper
from stream_rp.projection.qb import bounded_qb

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Update:
    """New factors, and how many of their groups had to be built from nothing."""

    factors: Factors
    rebuilt_groups: int


def refactorize(old: Factors, psd: Psd, mapper: Mapper = map) -> Update:
    """Return factors for `psd`, with the same groups. `old` is left as it is."""
    whitening = Whitening.design(psd, old.settings.f_lower_hz)
    results = list(mapper(lambda group: _update_group(old, group, whitening), old.groups))
    groups, rebuilt = zip(*results, strict=True)
    return Update(replace(old, whitening=whitening, groups=groups), sum(rebuilt))


def _update_group(old: Factors, group: Group, whitening: Whitening) -> tuple[Group, bool]:
    plan, settings = group.plan, old.settings
    matrix = coarse_matrix(old.bank, plan, coarse_templates(old.bank, plan), whitening)
    # The rows of H have unit norm, so each row of Q scales as its template's sigma changes.
    guess = group.q * np.sqrt(group.sigmasq / matrix.sigmasq).astype(np.float32)[:, None]
    tolerance = RANK_SHARE * settings.residual
    try:
        qb = bounded_qb(matrix.rows, tolerance, group_generator(plan, settings), guess)
    except np.linalg.LinAlgError as error:
        _log.warning("the group of template %d is built anew: %s", plan.template_ids[0], error)
        return build_group(plan, matrix, whitening, settings), True
    return assemble_group(plan, matrix, qb, whitening, settings), False
