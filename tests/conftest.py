import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and R's results, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("real data and R's results are expected in ../shared, which is absent")
    return SHARED
