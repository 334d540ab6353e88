"""Every kind of fit that a release saved opens whole, and predicts as it did."""

import json
import tarfile
from pathlib import Path

import pytest

import gmfpca
from tests.helpers.equality import assert_same
from tests.release import description
from tests.release.cases import FITS

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
ARCHIVES = sorted((Path(__file__).parents[1] / "fixtures" / "release").glob("*.tar.xz"))
# Predictions stop at a tolerance, so another path to the same mode differs by about this much.
PREDICTION_TOLERANCE = 2e-3


@pytest.fixture(scope="module", params=ARCHIVES, ids=lambda path: path.name)
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    with tarfile.open(request.param) as archive:
        for entry in archive:
            (folder / entry.name).write_bytes(archive.extractfile(entry).read())
    return folder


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
    assert ARCHIVES


@pytest.mark.parametrize("name", FITS)
def test_a_saved_fit(folder, name, tmp_path):
    fit = gmfpca.load(folder / f"{name}.nc")
    then = json.loads((folder / f"{name}.json").read_text())
    assert_holds(description.contents(fit), then["contents"], 1e-6, name)
    if "prediction" in then:
        assert_holds(description.prediction(fit), then["prediction"], PREDICTION_TOLERANCE, name)
    assert fit.family in fit.summary()
    gmfpca.save(fit, tmp_path / "again.nc")
    assert_same(fit, gmfpca.load(tmp_path / "again.nc"))
