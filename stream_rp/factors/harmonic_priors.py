"""How loud a template's further harmonics are expected to be.

Waveform l has the power P_l, over that of the template, at some inclination. Its phase is free. So
after orthonormal.py, harmonic k expects the share

    R_k = sum_l P_l |L_lk|^2 / (1 + sum_l P_l |L_l0|^2)

of the power in the first. The sums run over the further harmonics.
"""

import numpy as np

from stream_rp.bank.harmonic_kinds import HARMONICS, KINDS, MODES
from stream_rp.bank.precession import sideband_shares
from stream_rp.core.arrays import Array
from stream_rp.factors.model import Group


def harmonic_priors(group: Group, members: Array, inclinations: int) -> Array:
    """Return the (n, HARMONICS, inclinations) `priors` of coherent/extrinsic.py.

    `members` are places among the group's templates that have harmonics. The inclinations lie at
    even steps of their cosine, from -1 to 1.
    """
    cosines = (2 * np.arange(inclinations) + 1) / inclinations - 1
    priors = np.zeros((len(members), HARMONICS, inclinations), np.float32)
    powers = []
    for own in group.harmonics:
        plan = own.plan
        if m := MODES.get(KINDS[plan.kind]):
            edge_on = own.sigmasq[members] / group.sigmasq[plan.rows[members]]
            powers.append(edge_on[:, None, None] * (1 - cosines**2) ** (m - 2))
        else:
            half = sideband_shares(plan.beta[members], inclinations // 2)
            powers.append(np.concatenate([half, half[:, :, ::-1]], axis=2))
            priors[:, 0] = plan.precessing[members, None]
    mixing = np.square(np.abs(np.linalg.inv(group.orthonormalizers[members])))
    shares = mixing[:, 1:].swapaxes(1, 2) @ np.concatenate(powers, axis=1, dtype=np.float32)
    priors[:, group.harmonic_places[1:]] = shares[:, 1:] / (1 + shares[:, :1])
    return priors
