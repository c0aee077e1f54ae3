"""Grouping of templates that are neighbours in phase, which keeps each group's rank low."""

import numpy as np

from stream_rp.arrays import Array
from stream_rp.bank.survey import Survey


def unit_amplitudes(survey: Survey, rows: Array, weights: Array) -> Array:
    """Return the whitened amplitudes of `rows` with unit norm. `weights` is df / S(f)."""
    amplitude = survey.amplitude[rows] * np.sqrt(weights / weights.max())
    return np.asarray(amplitude / (np.linalg.norm(amplitude, axis=1, keepdims=True) + 1e-300))


def phase_coordinates(phase: Array, frequencies_hz: Array, power: Array) -> Array:
    """Return points whose squared distances are about twice the mismatch between the phases.

    `power` is the share of SNR squared at each frequency. Time and a constant phase are
    projected out, since the search maximizes over both.
    """
    root = np.sqrt(power)
    free, _ = np.linalg.qr(np.column_stack([root, root * frequencies_hz]))
    weighted = phase * root
    return np.asarray(weighted - (weighted @ free) @ free.T)


def group_templates(survey: Survey, rows: Array, weights: Array, group_size: int) -> list[Array]:
    """Split `rows` along their widest direction until the parts hold at most `group_size`."""
    parts = -(-len(rows) // group_size)
    if parts == 1:
        return [np.sort(rows)]
    amplitude = unit_amplitudes(survey, rows, weights)
    power = np.mean(amplitude**2, axis=0)
    phase = phase_coordinates(survey.phase[rows], survey.frequencies_hz, power)
    points = np.hstack([phase, amplitude])
    points -= points.mean(axis=0)
    widest = np.linalg.eigh(points.T @ points)[1][:, -1]
    # An eigenvector's sign is arbitrary, and the groups must not depend on it.
    widest *= np.sign(widest[np.argmax(np.abs(widest))])
    ordered = rows[np.argsort(points @ widest, kind="stable")]
    cut = len(rows) * (parts // 2) // parts
    return [
        *group_templates(survey, ordered[:cut], weights, group_size),
        *group_templates(survey, ordered[cut:], weights, group_size),
    ]
