import os
import re
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # each has one core, and threads that wait for it spin
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", LOKY_MAX_CPU_COUNT="1")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Building Stan takes minutes, so whatever runs it is slow."""
    for item in items:
        if "sampling" in item.path.parts and re.search(r"[_\[-]stan([_\]-]|$)", item.name):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and R's results, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("real data and R's results are expected in ../shared, which is absent")
    return SHARED
