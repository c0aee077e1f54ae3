"""A group's templates at low rank for any PSD, and their factors for one PSD.

Whitening multiplies the template matrix from the right, so H = Q B + E gives

    H W = Q (B W) + E W.

The span Q B is found once, to a tight tolerance over a broad range of PSDs. A new PSD then needs no
waveform, only a problem of the rank's size. Random sums of the rows of E tell whether it holds.
"""

from dataclasses import dataclass

import numpy as np

from stream_rp.bank.table import Bank
from stream_rp.bank.waveforms import describe, in_band, polar_templates
from stream_rp.core.arrays import Array, phasors, wrapped
from stream_rp.errors import InputError
from stream_rp.factors.model import GroupPlan
from stream_rp.factors.planning import UNIT, carrier_phase
from stream_rp.projection.blocks import gram, squared_norms
from stream_rp.projection.qb import bounded_qb
from stream_rp.projection.range_finder import gaussian, principal_axes
from stream_rp.settings import FactorSettings

_SPAN_SHARE = 0.01
_WORN_SHARE = 0.06
"""The share of a template's allowed residual that its span uses at first, and may use at most."""
_FINEST = 1e-5
"""The least residual that single precision can vouch for."""
_TILTS = (-2, 0, 3)
_TILTED_HZ = (20, 150)
"""The broad range: a PSD's weights times these powers of the frequency, between these limits."""
_PROBES = 4
_RIDGE = 1e-12
"""It keeps a Cholesky factor finite where a narrow band leaves the span fewer directions."""


@dataclass(frozen=True)
class Span:
    """n waveforms over their carrier, as ``q @ smooth`` at the rank R."""

    q: Array
    """(n, R)"""
    smooth: Array
    """(R, grid)"""
    missed: Array
    """(n,) the squared norm of what each template has beyond that, with the broad weights."""
    probes: Array
    """(_PROBES, grid) random sums of those rests, each of unit norm with the broad weights."""


@dataclass(frozen=True)
class CoarseFactors:
    """A group's whitened, unit-norm templates on the coarse grid, as ``q @ b`` at the rank r."""

    q: Array
    """(n, r) orthonormal columns."""
    b: Array
    smooth: Array
    """(r, grid) the surrogates, and the same without the whitening, which has the PSD's lines."""
    sigmasq: Array
    """(n,) the templates' squared norms before they were scaled to one."""
    residuals: Array
    """(n,) the share of each template's squared norm that is not rebuilt."""


def find_span(members: Bank, plan: GroupPlan, weights: Array, settings: FactorSettings) -> Span:
    """Factorize a group's waveforms, for a broad range of PSDs around the one with `weights`."""
    amplitude, phase = polar_templates(members, plan.grid_hz)
    amplitude *= in_band(members, plan.grid_hz) / UNIT
    _require_power(members, plan, np.square(amplitude) @ weights, weights)
    phase -= carrier_phase(plan)(plan.grid_hz)
    if plan.advance_s.any():
        phase -= 2 * np.pi * np.outer(plan.advance_s, plan.grid_hz)
    templates = phasors(wrapped(phase)) * amplitude.astype(np.float32)
    # Each group has its own random numbers, so that the order of the work does not matter.
    rng = np.random.default_rng([settings.seed, int(plan.template_ids[0])])
    return span_of(templates, plan.grid_hz, weights, settings, rng)


def span_of(
    templates: Array,
    grid_hz: Array,
    weights: Array,
    settings: FactorSettings,
    rng: np.random.Generator,
) -> Span:
    """Do the same for any (n, grid) waveforms over their carrier. They are scaled in place."""
    power = np.square(np.abs(templates))
    tilted = weights * grid_hz.clip(*_TILTED_HZ) ** np.reshape(_TILTS, (-1, 1))
    tilted /= tilted.max(axis=1, keepdims=True)
    broad = np.sum(tilted / (np.mean(power, axis=0) @ tilted.T)[:, None], axis=0)
    root = np.sqrt(broad).astype(np.float32)
    sigma = np.sqrt(power @ root**2)[:, None]
    templates /= sigma
    q = bounded_qb(templates * root, max(_SPAN_SHARE * settings.residual, _FINEST), rng).q
    smooth = q.conj().T @ templates
    rests = templates - q @ smooth
    probes = gaussian(rng, (_PROBES, len(rests)), rests.dtype) @ rests
    lengths = np.sqrt(squared_norms(probes * root)).clip(_FINEST**2)
    return Span(
        q=q * sigma,
        smooth=smooth,
        missed=squared_norms(rests * root * sigma),
        probes=probes / lengths.astype(np.float32)[:, None],
    )


def holds(span: Span, weights: Array, settings: FactorSettings) -> bool:
    """Tell whether every template is still within the span, with the weights of some PSD."""
    if not weights.any():
        return False
    root = _root(weights)
    products = span.q @ gram(span.smooth * root).astype(np.complex64)
    sigmasq = np.einsum("ij,ij->i", products.view(np.float32), span.q.view(np.float32))
    return bool(np.all(_missed(span, root) < _WORN_SHARE * settings.residual * sigmasq))


def weigh(span: Span, weights: Array, tolerance: float) -> CoarseFactors:
    """Return the fewest surrogates that leave no template a residual above `tolerance`."""
    root = _root(weights)
    # With (B W)(B W)^H = L L^H, the rows of Q L are the templates in orthonormal axes.
    products = gram(span.smooth * root)
    products += _RIDGE * np.diag(products.diagonal() + np.finfo(np.float32).tiny)
    coordinates: Array = span.q @ np.linalg.cholesky(products)
    sigmasq = squared_norms(coordinates)
    inverse_sigma = 1 / np.sqrt(sigmasq)[:, None]
    coordinates *= inverse_sigma
    axes = principal_axes(coordinates.conj().T @ coordinates, np.complex64)
    coordinates = coordinates.astype(np.complex64) @ axes

    # What a rank leaves out is summed from the faintest axis up, so single precision will do.
    beyond = np.tri(len(axes), k=-1, dtype=np.float32)
    shares = np.square(np.abs(coordinates))
    left = shares @ beyond + (_missed(span, root) / sigmasq).astype(np.float32)[:, None]
    rank = min(np.count_nonzero(left.max(axis=0) > tolerance) + 1, left.shape[1])
    q = coordinates[:, :rank] / np.sqrt(shares[:, :rank].sum(axis=0))
    smooth = (q.conj().T @ (span.q * inverse_sigma.astype(np.float32))) @ span.smooth
    return CoarseFactors(
        q=q,
        b=smooth * root,
        smooth=smooth * np.float32(weights.max() ** -0.5),
        sigmasq=sigmasq * weights.max(),
        residuals=left[:, rank - 1].astype(float),
    )


def _root(weights: Array) -> Array:
    """Return W over its largest value, since single precision cannot hold every unit of strain."""
    return np.asarray(np.sqrt(weights / weights.max()), np.float32)


def _missed(span: Span, root: Array) -> Array:
    """Return each row's squared norm in E W, taken to have grown as much as any probe's."""
    return np.asarray(span.missed * squared_norms(span.probes * root).max())


def _require_power(members: Bank, plan: GroupPlan, sigmasq: Array, weights: Array) -> None:
    if not np.all(sigmasq > 0):
        row = int(np.argmin(sigmasq > 0))
        band_hz = plan.grid_hz[weights > 0] if weights.any() else plan.grid_hz
        raise InputError(
            f"{members.approximant[row]} gives {describe(members, row)} "
            f"(row {plan.bank_rows[row]}) no power between "
            f"{max(band_hz[0], members.f_lower[row]):.0f} and {band_hz[-1]:.0f} Hz"
        )
