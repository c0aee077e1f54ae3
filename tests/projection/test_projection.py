"""Randomized QB against LAPACK's exact SVD."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stream_rp
from stream_rp import RowBlocks, bilateral_qb, randomized_qb
from stream_rp.replay.cluster import dask_map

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


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(
    shape=st.tuples(st.integers(1, 90), st.integers(1, 90)),
    true_rank=st.integers(0, 90),
    rank=st.integers(1, 40),
    decay=st.floats(0.5, 1),
    dtype=st.sampled_from(DTYPES),
    block_rows=st.integers(1, 100),
)
def test_a_fixed_rank_is_near_the_exact_svd_whatever_the_blocks(
    shape, true_rank, rank, decay, dtype, block_rows
):
    rank, spectrum = min(rank, *shape), decay ** np.arange(min(true_rank, *shape))
    matrix = with_spectrum(shape, spectrum, dtype)
    qb = randomized_qb(RowBlocks(shape, dtype, matrix.__getitem__, block_rows), rank=rank)
    total = max(np.sum(spectrum**2), 1e-30)
    assert qb.q.shape == (shape[0], rank) and qb.b.dtype == dtype
    assert qb.loss == pytest.approx(np.sum(np.abs(matrix - qb.q @ qb.b) ** 2) / total, abs=3e-6)
    assert qb.loss <= 1.5 * np.sum(spectrum[rank:] ** 2) / total + 3e-6
    u, s, vh = qb.svd()
    assert np.all(np.diff(s) <= 0)
    np.testing.assert_allclose((u * s) @ vh, qb.q @ qb.b, atol=1e-5)
    np.testing.assert_allclose(vh @ vh.conj().T, np.eye(rank), atol=1e-5)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_bilateral_form_needs_one_pass(dtype):
    spectrum, asked = 0.85 ** np.arange(150), []
    matrix = with_spectrum((300, 200), spectrum, dtype)
    blocks = RowBlocks(matrix.shape, dtype, lambda rows: (asked.append(rows), matrix[rows])[1], 100)
    qb = bilateral_qb(blocks, rank=20)
    loss = np.sum(np.abs(matrix - qb.q @ qb.b) ** 2) / np.sum(spectrum**2)
    assert len(asked) == 3 and qb.b.dtype == dtype
    assert loss < 1.2 * np.sum(spectrum[20:] ** 2) / np.sum(spectrum**2)
    assert qb.loss == pytest.approx(loss, rel=0.4)


UNDER_A_CAP = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (2**29, 2**29))
import numpy as np, stream_rp
right = np.random.default_rng(0).standard_normal((6, 2**14), np.float32)
def make(rows):
    return np.random.default_rng(rows.start).standard_normal((512, 6), np.float32) @ right
blocks = stream_rp.RowBlocks((2**15, 2**14), np.float32, make, 512)
qb = stream_rp.randomized_qb(blocks, rank=6)
print(np.abs(qb.q[512:1024] @ qb.b - make(slice(512, 1024))).max())
blocks.whole()
"""


def test_a_matrix_of_four_times_the_memory_cap_is_factorized_under_it():
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    result = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True, env=environment
    )
    assert float(result.stdout) < 1e-3
    assert "Unable to allocate 2.00 GiB" in result.stderr


def test_dask_gives_the_local_factors_though_a_worker_dies(tmp_path):
    matrix, ours = with_spectrum((400, 90), 0.8 ** np.arange(90), np.complex128), os.getpid()

    def make(rows):
        if rows.start == 200 and os.getpid() != ours:
            with (tmp_path / "visits").open("ab") as visits:
                visits.write(b".")
                third = visits.tell() == 3
            if third:
                os.kill(os.getpid(), 9)
        return matrix[rows]

    local = randomized_qb(RowBlocks(matrix.shape, complex, make, 50), rank=12)
    with dask_map(None, 2) as mapper:
        spread = randomized_qb(RowBlocks(matrix.shape, complex, make, 50, mapper), rank=12)
    assert (tmp_path / "visits").stat().st_size > 4
    np.testing.assert_allclose(spread.q, local.q, atol=1e-9)
    np.testing.assert_allclose(spread.b, local.b, atol=1e-9)


@pytest.mark.parametrize("kind", [stream_rp.GaussianSketch, stream_rp.StructuredSketch])
def test_the_correlation_is_that_of_each_projected_shift(kind):
    rng, sketch = np.random.default_rng(0), kind(96, 24)
    templates, data = with_spectrum((9, 96), [3, 2, 1], np.complex128), rng.standard_normal(96)
    shifted = np.array([np.roll(templates, shift, axis=1) for shift in range(96)])
    expected = (sketch.project(shifted).conj() @ sketch.project(data)).T
    np.testing.assert_allclose(stream_rp.correlate(templates, data, sketch), expected, atol=1e-4)
    qb = randomized_qb(templates, rank=3)
    np.testing.assert_allclose(
        qb.q.conj() @ stream_rp.correlate(qb.b, data, sketch), expected, atol=1e-4
    )


@pytest.mark.parametrize("kind", [stream_rp.GaussianSketch, stream_rp.StructuredSketch])
def test_the_johnson_lindenstrauss_bound_keeps_the_distances(kind):
    from scipy.spatial.distance import pdist

    points = np.random.default_rng(5).standard_normal((60, 3000))
    k = stream_rp.johnson_lindenstrauss(60, 0.3)
    assert k == 455  # 4 ln(60) / (0.3^2 / 2 - 0.3^3 / 3)
    distortions = [
        np.abs(pdist(kind(3000, size).project(points)) ** 2 / pdist(points) ** 2 - 1).max()
        for size in (k, k // 8)
    ]
    assert distortions[0] < 0.3 < distortions[1]


def test_a_huge_gaussian_matrix_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match="use the structured sketch"):
        stream_rp.GaussianSketch(352_256, 44_032)
