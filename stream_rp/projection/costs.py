"""The paper's counts of floating-point operations, in its symbols."""


def online_flops(rank: int, k: int, templates: int, rate_hz: float) -> float:
    """Return the operations in a second: correlation, reconstruction and projection."""
    return (2 * rank * k + 2 * rank * templates + k) * rate_hz


def factorization_flops(rank: int, templates: int, samples: int) -> float:
    """Return the order of a QB factorization: sketch, QR, B, and the norm of B."""
    return 2 * rank * templates * samples + rank**2 * templates - 2 * rank**3 / 3 + rank * samples
