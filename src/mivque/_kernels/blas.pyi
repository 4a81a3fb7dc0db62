"""Row-major wrappers of SciPy's BLAS and LAPACK, for the other kernels."""

def use_tiles(most_lanes: int) -> None:
    """Allow the tiles of AVX-512 (8), of AVX2 (4) or none (0), so that tests can run each that the processor has."""
