import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

import mivque

PUBLISHED = Path(os.environ.get("MIVQUE_PUBLISHED", Path(__file__).parents[2] / "shared" / "published"))


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The dense references are small, and several test processes share the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def published():
    if not PUBLISHED.is_dir():
        pytest.skip("the published data sets are not beside the checkout; set MIVQUE_PUBLISHED to their folder")
    return PUBLISHED


@pytest.fixture(scope="session")
def load(published):
    def read(folder, records="records.csv", **options):
        path = published / folder
        pedigree = mivque.read_pedigree(path / "pedigree.csv", **options) if (path / "pedigree.csv").exists() else None
        return mivque.read_records(path / records), pedigree

    return read
