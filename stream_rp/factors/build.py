"""Factorization of a bank from nothing."""

from collections.abc import Sequence

import numpy as np

from stream_rp.bank.table import Bank
from stream_rp.bank.waveforms import require_approximants
from stream_rp.factors.assembly import RANK_SHARE, assemble_group
from stream_rp.factors.coarse import CoarseMatrix, coarse_matrix, coarse_templates
from stream_rp.factors.model import Factors, Group, GroupPlan
from stream_rp.factors.planning import plan_groups
from stream_rp.noise.psd import Psd
from stream_rp.noise.whitening import Whitening
from stream_rp.parallel import Mapper, Progress, silent
from stream_rp.projection.qb import bounded_qb
from stream_rp.settings import FactorSettings


def factorize(
    bank: Bank,
    psds: Sequence[Psd],
    settings: FactorSettings,
    *,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> list[Factors]:
    """Factorize the bank for each PSD. All share the groups, which are chosen for the first."""
    require_approximants(bank)
    bank = bank.starting_from(settings.f_lower_hz)
    whitenings = [Whitening.design(psd, settings.f_lower_hz) for psd in psds]
    plans = plan_groups(bank, whitenings[0], settings, mapper, progress)

    def build(plan: GroupPlan) -> list[Group]:
        templates = coarse_templates(bank, plan)
        return [
            build_group(plan, coarse_matrix(bank, plan, templates, whitening), whitening, settings)
            for whitening in whitenings
        ]

    built = zip(*progress(mapper(build, plans), len(plans), "factorizing"), strict=True)
    return [Factors(bank, settings, *pair) for pair in zip(whitenings, built, strict=True)]


def group_generator(plan: GroupPlan, settings: FactorSettings) -> np.random.Generator:
    """Return a group's own random numbers, so that the order of the work does not matter."""
    return np.random.default_rng([settings.seed, int(plan.template_ids[0])])


def build_group(
    plan: GroupPlan, matrix: CoarseMatrix, whitening: Whitening, settings: FactorSettings
) -> Group:
    """Factorize one group."""
    tolerance = RANK_SHARE * settings.residual
    qb = bounded_qb(matrix.rows, tolerance, group_generator(plan, settings))
    return assemble_group(plan, matrix, qb, whitening, settings)
