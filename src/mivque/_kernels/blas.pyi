"""Row-major wrappers of SciPy's BLAS and LAPACK, for the other kernels."""

def use_tiles(wanted: bool) -> None:
    """Switch the AVX-512 tiles on or off, so that tests can run the portable path on any processor."""
