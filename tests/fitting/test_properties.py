"""What must not change a fit: row order, labels, units and the number of workers."""

import datetime
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import gmfpca

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
METHODS = pytest.mark.parametrize("method", [gmfpca.mfpca, partial(gmfpca.fit, family="gaussian")])
CASES = pytest.mark.parametrize(
    ("family", "seed"),
    [("binomial", 0), ("binomial", 1), ("poisson", 2), ("poisson", 3), ("negative_binomial", 4)]
    + [("gaussian", seed) for seed in (5, 6, 7)],
)


@cache
def drawn(family, seed):
    """Curves of a random shape, with uneven visits and gaps; random options; and their fit."""
    rng = np.random.default_rng(seed)
    shape = {"n_subjects": 100, "n_visits": rng.integers(4, 6), "n_points": rng.integers(25, 60)}
    # Periodic splines get a periodic truth; on another the likelihood is too flat to pin them.
    periodic = seed % 3 == 0
    curves = gmfpca.simulate(family, **shape, case=2 - periodic, dispersion=2, seed=seed).curves
    curves = curves[rng.random(len(curves)) < 0.8]
    curves = curves.mask(rng.random(curves.values.shape) < 0.1 * (seed % 2))
    options = {
        "n_components": rng.integers(1, 4, 2).tolist(),
        "periodic": periodic,
        "visit_effects": seed % 4 < 2,
    }
    return curves, options, gmfpca.fit(curves, family, **options, n_jobs=1)


def assert_same(fit, other, atol, rows=slice(None), scale=1.0):
    """``other`` was fitted to ``fit``'s rows ``rows``, multiplied by ``scale``."""

    def close(found, expected):
        np.testing.assert_allclose(found, expected, rtol=0, atol=atol)

    close(other.linear_predictor() / scale, fit.linear_predictor(rows))
    subjects = pd.unique(fit.curves.subject.factorize()[0][rows])
    for name, order in (("subject", subjects), ("visit", rows)):
        level, twin = fit.levels[name], other.levels[name]
        close(twin.eigenfunctions, level.eigenfunctions)
        close(twin.eigenvalues / scale**2, level.eigenvalues)
        close(twin.scores / scale, level.scores.iloc[order])
        close(twin.score_sd / abs(scale), level.score_sd.iloc[order])


@CASES
def test_rows_in_any_order(family, seed):
    curves, options, fit = drawn(family, seed)
    rows = np.random.default_rng(seed).permutation(len(curves))
    other = gmfpca.fit(curves[rows], family, **options)
    assert_same(fit, other, 1e-4 if family == "gaussian" else 2e-3, rows)
    assert other.levels["subject"].scores.index.tolist() == curves.subject[rows].unique().tolist()
    assert other.levels["visit"].scores.index.equals(fit.levels["visit"].scores.index[rows])


@pytest.mark.parametrize(("family", "seed"), [("binomial", 1), ("poisson", 2), ("gaussian", 5)])
@pytest.mark.parametrize(
    "rename",
    [
        lambda k: f"id {-k % 997}",
        lambda k: 10**17 - k,
        lambda k: datetime.date(2020, 1, 1) - datetime.timedelta(k),
        lambda k: pd.Timestamp("2020-01-01", tz="UTC") + pd.Timedelta(days=k),
        lambda k: k if k % 2 else str(k),
    ],
    ids=["strings", "integers", "dates", "timestamps", "mixed"],
)
def test_labels_of_any_kind(family, seed, rename):
    curves, options, fit = drawn(family, seed)
    subject, visit = ([rename(k) for k in labels] for labels in (curves.subject, curves.visit))
    renamed = gmfpca.Curves(curves.values, subject, visit, grid=curves.grid)
    other = gmfpca.fit(renamed, family, **options)
    assert_same(fit, other, 1e-4 if family == "gaussian" else 2e-3)
    assert other.levels["visit"].scores.index.tolist() == list(zip(subject, visit, strict=True))
    if options["visit_effects"]:
        np.testing.assert_allclose(other.visit_effects[rename(2)], fit.visit_effects[2], atol=2e-3)


@CASES
def test_the_unit_and_origin_of_time(family, seed):
    curves, options, fit = drawn(family, seed)
    unit = 10.0 ** np.random.default_rng(seed).uniform(-9, 9)
    moved = gmfpca.Curves(
        curves.values, curves.subject, curves.visit, grid=(curves.grid - 50) * unit
    )
    other = gmfpca.fit(moved, family, **options)
    assert_same(fit, other, 1e-4 if family == "gaussian" else 2e-3)
    np.testing.assert_allclose(other.levels["visit"].sssod, fit.levels["visit"].sssod, rtol=1e-3)


@METHODS
@pytest.mark.parametrize(("seed", "scale"), [(5, 1e-6), (6, -3.0), (7, 1e30)])
def test_the_unit_of_gaussian_values(method, seed, scale):
    curves, options, _ = drawn("gaussian", seed)
    fit, other = (method(curves.with_values(curves.values * k), **options) for k in (1, scale))
    assert_same(fit, other, 1e-4, scale=scale)
    assert other.noise_variance == pytest.approx(fit.noise_variance * scale**2, rel=1e-5, abs=0)


@METHODS
@pytest.mark.parametrize("seed", [5, 6])
def test_the_origin_of_gaussian_values(method, seed):
    curves, options, _ = drawn("gaussian", seed)
    fit, other = (method(curves.with_values(curves.values + k), **options) for k in (0, 1e7))
    np.testing.assert_allclose(other.linear_predictor() - 1e7, fit.linear_predictor(), atol=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 86400])
def test_the_unit_of_exposure_shifts_the_mean_alone(unit):
    curves, options, fit = drawn("poisson", 3)
    exposed = gmfpca.Curves(curves.values, curves.subject, curves.visit, exposure=unit)
    shifted = gmfpca.fit(exposed, "poisson", **options).linear_predictor() + np.log(unit)
    np.testing.assert_allclose(shifted, fit.linear_predictor(), atol=5e-3)


def test_swapping_zeros_and_ones_turns_the_signs():
    curves, options, fit = drawn("binomial", 1)
    other = gmfpca.fit(curves.with_values(1 - curves.values), "binomial", **options)
    assert_same(fit, other, 2e-3, scale=-1.0)


@pytest.mark.parametrize(("family", "seed"), [("binomial", 0), ("poisson", 2)])
@pytest.mark.parametrize("dtype", [np.uint16, np.int64, np.float32])
def test_the_storage_of_the_values(family, seed, dtype):
    curves, options, fit = drawn(family, seed)
    stored = curves.with_values(np.asfortranarray(curves.values, dtype))
    assert_same(fit, gmfpca.fit(stored, family, **options), 0)


@CASES
def test_the_number_of_workers(family, seed):
    curves, options, fit = drawn(family, seed)
    assert len(curves) > 256  # more than one block
    assert_same(fit, gmfpca.fit(curves, family, **options, n_jobs=3), 0)
