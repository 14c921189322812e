import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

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
    default = Path(__file__).resolve().parents[2] / "shared/data"
    folder = Path(os.environ.get("PHASELOOP_DATA", default))
    if not folder.is_dir():
        pytest.skip("no recordings: set PHASELOOP_DATA")
    return folder


@pytest.fixture
def lab(tmp_path):
    from tests.lab import Lab

    with Lab(tmp_path) as bench:
        yield bench
