import os

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from benchmarks.recordings import DATA
from phaseloop_drivers.loopback import confine_lsl

pytest.register_assert_rewrite("tests.lab")
confine_lsl()
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The public recordings, which are not part of the project."""
    if not DATA.is_dir():
        pytest.skip("no recordings: set PHASELOOP_DATA")
    return DATA


@pytest.fixture
def lab(tmp_path):
    from tests.lab import Lab

    with Lab(tmp_path) as bench:
        yield bench
