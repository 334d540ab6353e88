"""A saved fit loads equal to the bit, and can be used as before."""

import dataclasses
import datetime as dt
import tracemalloc
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

import gmfpca
from gmfpca.results.arviz_compat import to_groups
from tests.helpers.equality import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
BERLIN = ZoneInfo("Europe/Berlin")


def round_trip(fit, folder):
    gmfpca.save(fit, folder / "fit.nc")
    loaded = gmfpca.load(folder / "fit.nc")
    assert_same(fit, loaded)
    return loaded


def small_curves(family="binomial", **changes):
    simulated = gmfpca.simulate(
        family, n_subjects=12, n_visits=3, n_points=20, case=2, seed=1
    ).curves
    values = np.array(simulated.values, float)
    values[4, 5:9] = np.nan
    person = np.repeat(np.arange(12), 3)
    arguments = {
        "subject": pd.Series([f"{k:03}" for k in person], name="id"),
        "visit": ["Mon", "Tue", "Wed"] * 12,
        "covariates": {"age": 50.0 + person**1.3, "sex": pd.Categorical(["m", "f"])[person % 2]},
    }
    return gmfpca.Curves(values, **(arguments | changes))


def small_fit(curves, family="binomial", **options):
    return gmfpca.fit(curves, family, bin_width=4, n_components=2, knots=5, n_jobs=1, **options)


def small_sample(fit, **options):
    return gmfpca.sample(fit, draws=12, tune=10, chains=2, seed=3, n_jobs=1, **options)


@pytest.fixture(scope="module")
def adjusted():
    return small_fit(small_curves(), visit_effects=True, formula="scale(age) + sex")


@pytest.fixture(scope="module")
def sampled(adjusted):
    return small_sample(adjusted, log_likelihood=True, posterior_predictive=True)


def test_every_field_is_stored(sampled, tmp_path):
    """Curves are not stored field by field, so a new field of theirs fails here until it is."""
    size = np.ones((36, 1))
    curves = sampled.curves._replace(trials=size, exposure=size.T[:, :20], time_of_day=True)
    curves = curves._replace(classes=("still", "moving"))
    full = dataclasses.replace(
        sampled,
        curves=curves,
        noise_variance=0.1,
        dispersion=2.5,
        cutpoints=np.array([0, 1.5]),
        inflation=3.5,
        warnings=("Careful.",),
    )
    for field in dataclasses.fields(curves):
        value, factory = getattr(curves, field.name), field.default_factory
        default = field.default if factory is dataclasses.MISSING else factory()
        assert type(value) is not type(default) or value != default, field.name
    round_trip(full, tmp_path)


@pytest.mark.parametrize(
    "make",
    [
        lambda: small_fit(small_curves(), refine=True, periodic=True),
        lambda: small_fit(small_curves()[::3]),
        lambda: small_fit(small_curves("poisson", exposure=0.5), "negative_binomial"),
        lambda: gmfpca.mfpca(small_curves("poisson"), formula="age", visit_effects=True, knots=5),
        lambda: gmfpca.sfpca(small_curves("poisson"), "id + visit", knots=5),
        lambda: gmfpca.sfpca(small_curves("poisson"), "sex/id", smooth=False, knots=5),
    ],
    ids=["refined", "single level", "negative binomial", "mfpca", "crossed", "nested"],
)
def test_each_kind_of_fit_gives_the_same_results(make, tmp_path):
    fit = make()
    loaded = round_trip(fit, tmp_path)
    assert_same(fit.fitted(), loaded.fitted())
    assert_same(fit.variance_shares, loaded.variance_shares)
    assert fit.summary() == loaded.summary()


def test_a_loaded_fit_predicts_and_samples_alike(adjusted, tmp_path):
    loaded, new = round_trip(adjusted, tmp_path), small_curves()[3:5]
    assert_same(adjusted.intervals(), loaded.intervals())
    assert_same(adjusted.bands(), loaded.bands())
    predicted = gmfpca.predict(loaded, new)
    assert_same(gmfpca.predict(adjusted, new), predicted)
    round_trip(predicted, tmp_path)
    thinned = small_sample(loaded, max_gigabytes=5e-6)
    assert_same(small_sample(adjusted, max_gigabytes=5e-6), thinned)
    assert "unthinned" in to_groups(round_trip(thinned, tmp_path).idata)


LABELS = {
    "zeros": ["007", "07", "7"],
    "awkward text": ["NA", "é\x00", ' "a"\n'],
    "integers": [2**62, -1, 0],
    "floats": [0.1, 1e-300, np.inf],
    "mixed": [1, "1", dt.date(2024, 1, 31)],
    "dates": [dt.date(2024, 1, day) for day in (3, 1, 2)],
    "timestamps": pd.date_range("2024-01-01 00:00:00.000000001", periods=3),
    "repeated hour": pd.date_range("2024-10-27 00:00", periods=3, freq="h", tz="UTC").tz_convert(
        "Europe/Berlin"
    ),
    "offset": pd.to_datetime(["2024-01-01 00:00+05:30"] * 3) + pd.to_timedelta([1, 2, 3], "D"),
    "durations": pd.to_timedelta([1, 2, 3], "h"),
    "periods": pd.period_range("2024-01", periods=3, freq="M"),
    "categories": pd.Categorical(["b", "a", "c"], ["c", "unused", "b", "a"], ordered=True),
    "intervals": pd.cut([1, 5, 9], [0, 2.5, 6, 10]),
    "nullable": pd.array([3, 1, 2], "UInt8"),
    "tuples": [(1, "a"), (1, "b"), (2, ("c", None))],
    "columns": pd.DataFrame({"wave": ["01", "01", "02"], "worn": [True, False, True]}),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_keep_their_types(kind, tmp_path):
    labels = LABELS[kind]
    if kind == "awkward text":
        labels = pd.Series(labels, dtype=object)
    labels = labels if kind == "columns" else pd.Series(labels)
    subject, visit = labels.iloc[np.repeat([0, 1, 2], 3)], labels.iloc[[0, 1, 2] * 3]
    curves = gmfpca.Curves(np.random.default_rng(0).normal(size=(9, 12)), subject, visit)
    fit = gmfpca.mfpca(curves, visit_effects=True, knots=4, n_jobs=1)
    loaded = round_trip(fit, tmp_path)
    assert_same(gmfpca.predict(fit, curves).fitted(), gmfpca.predict(loaded, curves).fitted())


def with_curves(fit, curves):
    return gmfpca.Fit(method="fit", family="poisson", curves=curves, mean=fit.mean, levels={})


def test_covariates_keep_their_types(adjusted, tmp_path):
    fold = dt.datetime(2024, 10, 27, 2, 30, tzinfo=BERLIN, fold=1)
    objects = [
        [True, 1, 1.0],
        [None, np.nan, pd.NA],
        [pd.NaT, fold, pd.Timestamp(fold)],
        [np.float32(0.1), np.str_("a"), np.datetime64("2024-01-31")],
        [Decimal("1.10"), Fraction(1, 3), UUID(int=5)],
        [b"\xff", dt.time(8, 30), dt.timedelta(days=-1, microseconds=1)],
        [10**30, [1, {"a": (2,)}], frozenset([1])],
    ]
    table = pd.DataFrame({k: pd.Series(row, dtype=object) for k, row in enumerate(objects)})
    for dtype in ("float16", "Int64", "Float32", "boolean", "category", "double[pyarrow]"):
        table[f"a/{dtype}"] = pd.Series([1, None, 0], dtype=dtype)
    for dtype in ("str", "string", "string[pyarrow]", "large_string[pyarrow]"):
        table[dtype] = pd.Series(["", None, "nan"], dtype=dtype)
    for dtype in ("M8[s]", "datetime64[ms, UTC]", "timestamp[us, tz=Asia/Tokyo][pyarrow]"):
        table[dtype] = pd.Series([dt.datetime(2024, 1, 1), None, None]).astype("M8[s]")
        zoned = table[dtype].dt.tz_localize("UTC")
        table[dtype] = table[dtype] if dtype == "M8[s]" else zoned.astype(dtype)
    table["curve"], table["column"], table[""] = ["a", "b", "c"], [True, False, True], 1
    curves = gmfpca.Curves(np.ones((3, 20)), [1, 2, 3], covariates=table)
    round_trip(with_curves(adjusted, curves), tmp_path)


_SCALARS = st.one_of(
    st.integers(),
    st.floats(allow_nan=False),
    st.booleans(),
    st.text().filter(str.strip),
    st.dates(),
    st.datetimes(dt.datetime(1900, 1, 1), timezones=st.sampled_from([None, dt.UTC, BERLIN])),
)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    labels=st.lists(_SCALARS | st.tuples(_SCALARS, _SCALARS), min_size=1, max_size=5),
    dtype=st.sampled_from(["u1", "i2", "i8", "u8", "f2", "f4", "f8", ">f8"]),
    data=st.data(),
)
def test_any_labels_and_values_round_trip(adjusted, tmp_path_factory, labels, dtype, data):
    cells = st.sampled_from([0, 1, 254, 255]) if data.draw(st.booleans()) else None
    if "f" in dtype:
        edges = st.sampled_from([0, -0.0, 1, 254, 255, 256, np.nan, -np.nan])
        cells = edges if cells is not None else {"allow_infinity": False}
    values = data.draw(npst.arrays(dtype, (len(labels), 3), elements=cells))
    curves = gmfpca.Curves(values, pd.Series(labels, dtype=object), range(len(labels)))
    fit = dataclasses.replace(with_curves(adjusted, curves), settings={"labels": labels})
    round_trip(fit, tmp_path_factory.mktemp("property"))


@pytest.mark.parametrize("largest", [1, 255, 65534, 65535, 0.5, -1])
def test_packing_large_curves_loses_nothing_and_copies_nothing(adjusted, tmp_path, largest):
    values = np.zeros((2000, 1440), np.float32)
    values[::7, ::5], values[-1, -1] = np.nan, largest
    fit = with_curves(adjusted, gmfpca.Curves(values, range(2000), trials=70000))
    round_trip(fit, tmp_path)
    assert (tmp_path / "fit.nc").stat().st_size < values.nbytes / 20
    if largest == 1:
        tracemalloc.start()
        gmfpca.save(fit, tmp_path / "fit.nc")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < values.nbytes / 2


def test_other_programs_can_open_the_file(sampled, tmp_path):
    gmfpca.save(sampled, tmp_path / "fit.nc")
    with xarray.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        assert tree.attrs["format_version"] == 3
        np.testing.assert_array_equal(tree["curves/values"], sampled.curves.values)
        scores = tree["levels/visit/scores/values"]
        np.testing.assert_array_equal(scores, sampled.levels["visit"].scores)
        assert tree["draws/posterior/subject_score"].dims[:3] == ("chain", "draw", "subject")
