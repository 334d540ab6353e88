"""Every kind of result that a release saved opens whole, and computes what it did."""

import json
import tarfile
from functools import cache
from pathlib import Path

import pytest

import gmfpca
from tests.helpers.equality import assert_same
from tests.release import description

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
ARCHIVES = sorted((Path(__file__).parents[1] / "fixtures" / "release").glob("*.tar.xz"))
# Predictions stop at a tolerance, so another path to the same mode differs by about this much.
# Those of 0.2.0 lie up to 1.3% from a solve to rounding error, and today's under 0.04%.
PREDICTION_TOLERANCES = {"0.1.0": 2e-3, "0.2.0": 1.5e-2}


@cache
def files_in(path):
    with tarfile.open(path) as archive:
        return {entry.name: archive.extractfile(entry).read() for entry in archive}


SAVED = [
    pytest.param(path, name[:-3], id=f"{path.name.removesuffix('.tar.xz')}-{name[:-3]}")
    for path in ARCHIVES
    for name in files_in(path)
    if name.endswith(".nc")
]


def assert_holds(now, then, tolerance, at):
    """Compare plain values; a mapping may have gained keys."""
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key], tolerance, f"{at}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), at
        for one, other in zip(now, then, strict=True):
            assert_holds(one, other, tolerance, at)
    else:
        assert type(now) is type(then), at
        assert now == then or now == pytest.approx(then, tolerance, tolerance, nan_ok=True), at


def test_there_are_files_to_open():
    assert len(SAVED) > len(ARCHIVES) > 1


@pytest.mark.parametrize(("archive", "name"), SAVED)
def test_a_saved_result(archive, name, tmp_path):
    (tmp_path / "then.nc").write_bytes(files_in(archive)[f"{name}.nc"])
    result, then = gmfpca.load(tmp_path / "then.nc"), json.loads(files_in(archive)[f"{name}.json"])
    assert type(result) is getattr(gmfpca, then.get("type", "Fit"))
    if "contents" in then:
        assert_holds(description.contents(result), then["contents"], 1e-6, name)
        assert result.family in result.summary()
    if "prediction" in then:
        tolerance = PREDICTION_TOLERANCES[archive.name.removesuffix(".tar.xz")]
        assert_holds(description.prediction(result), then["prediction"], tolerance, name)
    for member, answer in then.get("answers", {}).items():
        assert_holds(description.answer(result, member), answer, 1e-6, f"{name}.{member}")
    gmfpca.save(result, tmp_path / "again.nc")
    assert_same(result, gmfpca.load(tmp_path / "again.nc"))
