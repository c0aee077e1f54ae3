"""Randomized QB against LAPACK's exact SVD."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_rp import randomized_qb

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def with_spectrum(shape, singular_values, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)

    def orthonormal(size):
        parts = rng.standard_normal((2, size, len(singular_values)))
        return np.linalg.qr(parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0])[
            0
        ]

    return ((orthonormal(shape[0]) * singular_values) @ orthonormal(shape[1]).T).astype(dtype)


def row_residuals(matrix, qb):
    matrix = matrix.astype(np.complex128)
    error = matrix - qb.q.astype(np.complex128) @ qb.b
    norms = np.sum(np.abs(matrix) ** 2, axis=1)
    return np.sum(np.abs(error) ** 2, axis=1) / np.where(norms > 0, norms, 1)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    shape=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    true_rank=st.integers(1, 70),
    decay=st.floats(0.3, 1),
    dtype=st.sampled_from(DTYPES),
    tolerance=st.sampled_from([1e-1, 1e-2, 1e-4]),
    scale=st.sampled_from([1e-23, 1.0, 1e12]),
)
def test_every_row_meets_the_tolerance(shape, true_rank, decay, dtype, tolerance, scale):
    true_rank = min(true_rank, *shape)
    matrix = with_spectrum(shape, scale * decay ** np.arange(true_rank), dtype)
    qb = randomized_qb(matrix, tolerance=tolerance)
    assert qb.q.dtype == qb.b.dtype == dtype
    assert qb.rank <= true_rank
    assert row_residuals(matrix, qb).max() <= tolerance
    np.testing.assert_allclose(qb.residuals, row_residuals(matrix, qb), atol=5e-6)
    np.testing.assert_allclose(qb.q.conj().T @ qb.q, np.eye(qb.rank), atol=1e-5)
    np.testing.assert_allclose(qb.b / scale, qb.q.conj().T @ matrix / scale, atol=1e-5)


def test_a_faint_row_is_bounded_too_and_a_row_of_zeros_does_no_harm():
    matrix = with_spectrum((100, 80), [1, 1, 1])
    matrix[0], matrix[1] = 1e-3 * np.random.default_rng(1).standard_normal(80), 0
    qb = randomized_qb(matrix, tolerance=1e-3)
    assert qb.rank == 4
    assert row_residuals(matrix, qb).max() <= 1e-3


@pytest.mark.parametrize("dtype", DTYPES)
def test_svd_matches_lapack(dtype):
    matrix = with_spectrum((200, 300), 0.8 ** np.arange(100), dtype)
    qb = randomized_qb(matrix, rank=20)
    u, s, vh = qb.svd()
    np.testing.assert_allclose(s, np.linalg.svd(matrix, compute_uv=False)[:20], rtol=1e-3)
    np.testing.assert_allclose((u * s) @ vh, qb.q @ qb.b, atol=1e-5)
    np.testing.assert_allclose(vh @ vh.conj().T, np.eye(20), atol=1e-4)


def test_a_slow_spectrum_needs_the_power_iteration():
    spectrum = 1 / np.arange(1, 301)
    matrix = with_spectrum((300, 400), spectrum)

    def excess(**options):
        qb = randomized_qb(matrix, rank=40, **options)
        return np.sum((matrix - qb.q @ qb.b) ** 2) / np.sum(spectrum[40:] ** 2)

    assert excess() < 1.1
    assert excess(power_iterations=0, oversampling=0) > 2


def test_the_seed_decides_the_result():
    matrix = with_spectrum((60, 50), 1 / np.arange(1, 51))
    first, again, other = (randomized_qb(matrix, rank=5, seed=seed).q for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("matrix", "options", "cause"),
    [
        (np.eye(3), {}, "either rank or tolerance"),
        (np.eye(3), {"rank": 1, "tolerance": 0.1}, "either rank or tolerance"),
        (np.eye(3), {"rank": 4}, "between 1 and 3"),
        (np.eye(3, dtype=np.float32), {"tolerance": 1e-9}, "float32"),
        (np.ones(3), {"rank": 1}, "shape"),
        (np.full((2, 2), np.nan), {"rank": 1}, "NaN"),
    ],
)
def test_bad_arguments_are_named(matrix, options, cause):
    with pytest.raises(ValueError, match=cause):
        randomized_qb(matrix, **options)
