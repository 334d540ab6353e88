"""A file outlives changes to the classes that it was saved from."""

import dataclasses
import json
import sys
import types
from collections import namedtuple

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray

import gmfpca
from gmfpca.storage import netcdf, schema
from tests.helpers.equality import assert_same
from tests.helpers.fits import fit_of
from tests.release.cases import result

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.nc"


@pytest.fixture
def release(monkeypatch):
    """List a class under the tag "thing", as some release might."""
    module = types.ModuleType("gmfpca.things")
    monkeypatch.setitem(sys.modules, module.__name__, module)

    def define(name, fields, **listing):
        if isinstance(fields, dict):  # with their defaults
            kind = namedtuple(name, fields, defaults=fields.values())
        else:
            kind = dataclasses.make_dataclass(name, fields, frozen=True, slots=True)
        kind.__module__ = module.__name__
        setattr(module, name, kind)
        monkeypatch.setitem(schema.RECORDS, "thing", schema.Record(f"things.{name}", **listing))
        return kind

    return define


@pytest.mark.parametrize("tag", schema.RECORDS)
def test_each_tag_stands_for_one_class_and_its_fields(tag):
    kind, listed = schema.record_class(tag), schema.RECORDS[tag]
    assert f"{kind.__module__}.{kind.__name__}" == f"gmfpca.{listed.location}"
    assert [other.location for other in schema.RECORDS.values()].count(listed.location) == 1
    assert set(listed.renamed.values()) - {None} <= set(schema._fields_by_key(tag).values())


def test_a_file_names_no_class(path):
    gmfpca.save(result("score_cox"), path)
    with h5py.File(path) as file:
        parts = json.loads(file["record"][:].tobytes())["parts"]
    records = [part for part in parts if part[0] == "record"]
    assert records and all(tag.islower() for _, tag, _ in records)
    assert not any(key.startswith("_") for *_, held in records for key in held)


def test_added_fields_take_their_defaults(release, path):
    gmfpca.save(release("Thing", ["a"])(1), path)
    slopes = ("slopes", dict, dataclasses.field(default_factory=dict))
    later = release("Thing", ["a", ("link", str, "logit"), slopes])
    assert gmfpca.load(path) == later(1, "logit", {})
    assert gmfpca.load(path).slopes is not gmfpca.load(path).slopes
    later = release("Thing", {"b": 2, "a": 0})
    assert_same(gmfpca.load(path), later(2, 1))


def test_a_class_and_its_fields_are_renamed_removed_and_converted(release, path):
    gmfpca.save(release("Thing", ["_a", "gone", "sd"])(1, 2, 3), path)

    def squared(held):
        return held | {"variance": held["sd"] ** 2} if "sd" in held else held

    renamed = {"a": "first", "gone": None, "sd": None}
    later = release("Other", ["variance", "first"], renamed=renamed, upgrade=squared)
    assert gmfpca.load(path) == later(9, 1)
    gmfpca.save(later(4, 5), path)
    assert gmfpca.load(path) == later(4, 5)


def test_what_a_release_does_not_know_is_refused(release, path):
    gmfpca.save(release("Thing", ["a", "link"])(1, "probit"), path)
    release("Thing", ["a"])
    with pytest.raises(gmfpca.InputError, match=r"'link' of a 'thing'.*upgrade"):
        gmfpca.load(path)
    unlisted = release("Thing", ["a", "link", "required"])(1, 2, 3)
    with pytest.raises(gmfpca.InputError, match="lacks its 'required'"):
        gmfpca.load(path)
    release("Other", ["a"])
    with pytest.raises(gmfpca.InputError, match="a Thing, which is not listed"):
        gmfpca.save(unlisted, path)


@pytest.mark.parametrize(
    ("version", "part"),
    [
        (3, ["record", "results.level.Level", {}]),
        (3, ["record", "level", {"command": 0}]),
        (2, ["record", "cli", "Console", {"command": 0}]),
        (2, ["record", "results", "Level", {"command": 0}]),
    ],
)
def test_a_file_makes_only_listed_records(version, part, path, monkeypatch):
    path.touch()
    monkeypatch.setattr(netcdf, "VERSION", version)
    netcdf.write(path, netcdf.Group(), {"parts": [["value", "x"], part]}, netcdf.RESULT_FORMAT)
    with pytest.raises(gmfpca.InputError, match="does not know"):
        gmfpca.load(path)


def test_fields_of_any_shape(release, path):
    rng, fit = np.random.default_rng(0), result("mfpca")
    thing = release("Thing", ["held"])
    held = {
        "slopes": {"years": fit.levels["subject"].eigenfunctions, "a/b": pd.DataFrame()},
        "roots": (rng.normal(size=(9, 4, 4)), np.empty((0, 3)), np.array(2.5), thing(np.eye(20))),
        "offset": np.broadcast_to(rng.normal(size=(100, 1)), (100, 1440)),
        "fits": {"steps": fit, "asleep": dataclasses.replace(fit, family="binomial")},
    }
    gmfpca.save(thing(held), path)
    loaded = gmfpca.load(path).held
    assert_same(held, loaded)
    assert loaded["offset"].strides[1] == 0
    assert loaded["fits"]["steps"].levels is loaded["fits"]["asleep"].levels


def test_levels_of_any_number_and_name(path):
    names = ["subject:session", "subject/session", "subject session", "", "../é\n", "_", "x" * 99]
    level = result("mfpca").levels["subject"]
    levels = {
        name: dataclasses.replace(level, scores=level.scores + k) for k, name in enumerate(names)
    }
    fit = dataclasses.replace(result("mfpca"), levels=levels)
    gmfpca.save(fit, path)
    assert_same(fit, gmfpca.load(path))
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        np.testing.assert_array_equal(tree["levels/subject_session/scores/values"], level.scores)


def test_levels_without_components(path):
    gmfpca.save(fit_of("no components"), path)
    assert_same(fit_of("no components"), gmfpca.load(path))
    assert_same(fit_of("no components").fitted(), gmfpca.load(path).fitted())
