"""Choosing the splines' breaks from the curves."""

import numpy as np
import pytest
from scipy import special

import gmfpca
from gmfpca.families import NAMES, get_family
from gmfpca.fitting.study import observations
from gmfpca.local import breaks
from gmfpca.numerics.splines import Smoother, Splines
from tests.helpers import bouts
from tests.helpers.peaks import GRID, SUBJECT, bump, drawn, predictor


def chosen(curves, family, periodic=False, weights=None, **options):
    family = get_family(family)
    data = observations(curves, family, np.ones((len(curves), 1))).weighted(weights)
    return breaks.choose_breaks(data, family, np.asarray(curves.grid), periodic, **options)


def miss(found, shape, grid=GRID, periodic=False):
    """Return the largest error of the splines' best copy of a shape of height one."""
    splines = (
        Splines.on_grid(grid, periodic=periodic) if found is None else Splines(found, periodic)
    )
    design = splines.design(grid)
    assert np.linalg.cond(design) < 1000
    return np.abs(design @ np.linalg.lstsq(design, shape)[0] - shape).max()


@pytest.mark.parametrize("family", NAMES)
@pytest.mark.parametrize(("mean", "sd"), [(2, 0), (0, 2)], ids=["mean", "component"])
def test_a_peak_gets_breaks_and_the_rest_of_the_grid_none(family, mean, sd):
    found = chosen(drawn(family, predictor(bump(), mean, sd)), family)
    assert miss(found, bump()) < 0.1 < 0.4 < miss(None, bump())
    usual = Splines.on_grid(GRID).breaks
    far = [own[np.abs(own - 0.3) > 0.1] for own in (found, usual)]
    np.testing.assert_array_equal(*far)


@pytest.mark.parametrize("family", NAMES)
def test_smooth_curves_keep_the_default_splines(family):
    size = {"n_subjects": 100, "n_visits": 4, "n_points": 200}
    curves = gmfpca.simulate(family, **size, intercept=-1, seed=0).curves
    assert chosen(curves, family) is None
    hidden = np.random.default_rng(0).random(curves.values.shape) < 0.3
    hidden[:200, 50:90] = hidden[:, 120:140] = True
    assert chosen(curves.mask(hidden), family) is None


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_bouts_keep_the_default_splines(family):
    assert chosen(bouts.study(family).curves, family) is None


@pytest.mark.parametrize(
    "shape",
    [bump(0.3) + bump(0.36), special.expit((GRID - 0.6) / 0.002)],
    ids=["two peaks", "step"],
)
@pytest.mark.parametrize(("mean", "sd"), [(2, 0), (0, 2)], ids=["mean", "component"])
def test_other_sharp_shapes_are_followed(shape, mean, sd):
    found = chosen(drawn("gaussian", predictor(shape, mean, sd)), "gaussian")
    assert miss(found, shape) < 0.1 < miss(None, shape)


def test_a_peak_at_an_end_is_followed():
    found = chosen(drawn("poisson", predictor(bump(0.005), 2, 0)), "poisson")
    assert miss(found, bump(0.005)) < 0.1


def test_a_peak_across_the_ends_of_a_periodic_grid_is_followed():
    shape = np.roll(bump(0.5), len(GRID) // 2)
    found = chosen(drawn("poisson", predictor(shape, 2, 0)), "poisson", periodic=True)
    assert miss(found, shape, periodic=True) < 0.1


@pytest.mark.parametrize(("mean", "sd"), [(4, 0), (0, 4)], ids=["mean", "component"])
def test_sparse_curves_show_a_peak(mean, sd):
    curves = drawn("gaussian", predictor(bump(), mean, sd))
    hidden = np.random.default_rng(1).random(curves.values.shape) > 0.08
    assert miss(chosen(curves.mask(hidden), "gaussian"), bump()) < 0.1


def test_an_uneven_grid_and_uneven_exposure_are_no_detail():
    rng = np.random.default_rng(0)
    grid = np.sort(np.append(rng.uniform(size=200), rng.uniform(0.4, 0.5, 100)))
    exposure = np.where(np.abs(GRID - 0.7) < 0.01, 50.0, 5.0) * rng.uniform(1, 2, (len(SUBJECT), 1))
    eta = np.outer(rng.normal(1, 0.5, len(SUBJECT)), np.sin(9 * grid))

    def found(eta):
        values = rng.poisson(exposure * np.exp(eta))
        return chosen(gmfpca.Curves(values, SUBJECT, grid=grid, exposure=exposure), "poisson")

    assert found(eta) is None
    peak = np.exp(-(((grid - 0.45) / 0.003) ** 2))
    assert miss(found(eta + peak), peak, grid) < 0.1


def test_a_peak_counts_by_the_weights_and_not_as_one_subjects_habit():
    curves = drawn("poisson", predictor(bump(), 2.0 * (SUBJECT < 20), 0))
    assert chosen(curves, "poisson") is not None
    assert chosen(curves, "poisson", weights=np.where(SUBJECT < 20, 1e-3, 1)) is None
    assert chosen(drawn("poisson", predictor(bump(), 6.0 * (SUBJECT == 0), 0)), "poisson") is None


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_rough_paths_get_more_breaks_throughout_if_a_subjects_curves_share_them(family):
    rng, k = np.random.default_rng(0), np.arange(1, 101)[:, None]
    shapes = np.sqrt(2) * np.cos(np.pi * k * GRID) * k**-0.65
    paths = 0.8 * rng.normal(size=(len(SUBJECT), 100)) @ shapes
    found = chosen(drawn(family, paths[SUBJECT]), family)
    np.testing.assert_allclose(found, np.linspace(0, 1, breaks.MOST_INTERVALS + 1))
    assert chosen(drawn(family, paths), family) is None  # as bouts would be


@pytest.mark.parametrize(("family", "shift"), [("gaussian", 1e4), ("quasi_poisson", 0)])
@pytest.mark.parametrize("subject", [np.arange(600) // 2, SUBJECT // 10], ids=["small", "large"])
def test_order_labels_and_units_change_nothing(family, shift, subject, monkeypatch):
    monkeypatch.setattr(breaks, "_CURVES", (200, 200))
    values = drawn(family, predictor(bump(), 0.5, 1.5)).values
    order = np.random.default_rng(0).permutation(len(values))
    given = gmfpca.Curves(values, subject, grid=GRID)
    other = gmfpca.Curves(values[order] / 700 + shift, -subject[order], grid=5 + 60 * GRID)
    np.testing.assert_allclose(chosen(other, family), 5 + 60 * chosen(given, family))
    read = [
        breaks._some_curves(observations(c, get_family(family), values)) for c in (given, other)
    ]
    assert len(read[0]) == 200
    assert set(read[0].rows) == set(order[read[1].rows])


@pytest.mark.parametrize("n_points", [8, 48, 60, 300])
@pytest.mark.parametrize("periodic", [False, True])
def test_detail_everywhere_is_bounded_by_the_grid_and_the_limit(n_points, periodic):
    rng, grid = np.random.default_rng(0), np.arange(n_points)
    values = 3 * rng.normal(size=n_points) + rng.normal(size=(len(SUBJECT), n_points))
    found = chosen(gmfpca.Curves(values, SUBJECT), "gaussian", periodic)
    if n_points < 50:
        assert found is None
        return
    splines = Splines.between(found, grid, periodic)
    assert splines.size == min(3 * n_points // 4, breaks.MOST_INTERVALS + 3 * (not periodic))
    assert np.linalg.cond(Smoother.of(splines, grid).design) < 1000
