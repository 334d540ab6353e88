"""Files of earlier releases open; damaged, foreign and newer ones are refused."""

import dataclasses
import datetime as dt
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import gmfpca
from gmfpca.storage import saving as storage

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
DATA = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "fit.nc").write_bytes((DATA / "format1.nc").read_bytes())
    return tmp_path / "fit.nc"


def test_format_1_opens_whole(path):
    """Never rewrite format1.nc or format1.json: they stand for what users have saved."""
    fit, then = gmfpca.load(path), json.loads((DATA / "format1.json").read_text())
    assert fit.curves.subject[0] == "000" and fit.curves.visit[0] == dt.date(2024, 3, 1)
    assert fit.settings["formula"] == "scale(age) + sex"
    assert np.nansum(fit.curves.values) == then["total"]
    np.testing.assert_allclose(fit.fitted([4])[0], then["fitted"], rtol=1e-4)
    np.testing.assert_allclose(fit.intervals(rows=[4]).upper[0], then["upper"], rtol=1e-6)
    np.testing.assert_allclose(fit.se.iloc[0], then["se"], rtol=1e-6)
    assert fit.idata.posterior["visit_eigenvalue"].to_numpy().tolist() == then["draws"]
    predicted = gmfpca.predict(fit, fit.curves[3:6]).levels["subject"].scores
    np.testing.assert_allclose(predicted.iloc[0], then["predicted"], atol=0.01)
    assert gmfpca.sample(fit, draws=4, tune=2, chains=1).idata.posterior.sizes["draw"] == 4
    assert "Sampler: native" in fit.summary()


@pytest.mark.parametrize("share", [0, 0.0001, 0.3, 0.999])
def test_a_truncated_file(path, share):
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(gmfpca.InputError, match="truncated or damaged"):
        gmfpca.load(path)


def test_a_flipped_bit(path):
    with h5py.File(path) as file:
        at = file["levels/visit/scores/values"].id.get_chunk_info(0).byte_offset
    content = bytearray(path.read_bytes())
    content[at + 3] ^= 1
    path.write_bytes(content)
    with pytest.raises(gmfpca.InputError, match="truncated or damaged"):
        gmfpca.load(path)


def test_foreign_newer_and_absent_files(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    xarray.Dataset({"x": ("t", [1.0])}).to_netcdf(path.with_name("other.nc"), engine="h5netcdf")
    path.with_name("text.nc").write_text("subject,t1\n")
    for name, message in [
        ("fit.nc", "format 99.*Upgrade"),
        ("other.nc", "not a saved fit"),
        ("text.nc", "not a saved fit"),
        ("absent.nc", "cannot be read"),
    ]:
        with pytest.raises(gmfpca.InputError, match=message):
            gmfpca.load(path.with_name(name))


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    fit, before = gmfpca.load(path), path.read_bytes()
    with pytest.raises(gmfpca.InputError, match="cannot be saved"):
        gmfpca.save(dataclasses.replace(fit, settings={"x": object()}), path)
    with pytest.raises(gmfpca.InputError, match="cannot be written"):
        gmfpca.save(fit, path.parent / "absent" / "fit.nc")

    def half_written(draft, *_):
        draft.write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(storage, "write", half_written)
    with pytest.raises(KeyboardInterrupt):
        gmfpca.save(fit, path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
