"""Splines, the smoother, and eigenfunctions on a grid."""

import numpy as np
import pytest
from scipy import stats

from gmfpca.errors import InputError
from gmfpca.inference.bands import band_multiplier, covariance_root
from gmfpca.numerics.components import Components, principal_components, signs, sssod
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.matching import match
from gmfpca.numerics.splines import Smoother, Splines, grid_weights

EVEN = np.linspace(0, 1, 60)
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 60) * np.linspace(1, 8, 60))
GRIDS = pytest.mark.parametrize("grid", [EVEN, UNEVEN], ids=["even", "uneven"])
PERIODIC = pytest.mark.parametrize("periodic", [False, True])


def cox_de_boor(knots, x):
    basis = ((knots[:-1] <= x[:, None]) & (x[:, None] < knots[1:])).astype(float)
    for degree in (1, 2, 3):
        rising = (x[:, None] - knots[:-degree]) / (knots[degree:] - knots[:-degree])
        basis = rising[:, :-1] * basis[:, :-1] + (1 - rising[:, 1:]) * basis[:, 1:]
    return basis


@GRIDS
def test_periodic_splines_are_ordinary_ones_wrapped(grid):
    splines = Splines.on_grid(grid, 8, periodic=True)
    period = np.ptp(grid) + np.median(np.diff(grid))
    knots = np.concatenate([splines.breaks[:-1] + turn * period for turn in (-1, 0, 1)])
    unwrapped = cox_de_boor(knots[5:-4], grid)
    unwrapped[:, :3] += unwrapped[:, 8:]
    np.testing.assert_allclose(splines.design(grid), unwrapped[:, :8], atol=1e-12)
    np.testing.assert_allclose(splines.design(grid - period), splines.design(grid), atol=1e-12)


def test_on_an_even_grid_these_are_eilers_and_marxs_p_splines():
    splines = Splines.on_grid(EVEN, 10)
    expected = cox_de_boor(np.arange(-3, 14) / 10, EVEN)
    np.testing.assert_allclose(splines.design(EVEN), expected, atol=1e-12)
    bends = np.diff(np.eye(13), 2, axis=0)
    np.testing.assert_allclose(splines.penalty(), bends.T @ bends, atol=1e-10)
    bends = np.roll(np.eye(10), 1, axis=0) - 2 * np.eye(10) + np.roll(np.eye(10), -1, axis=0)
    periodic = Splines.on_grid(EVEN, 10, periodic=True)
    np.testing.assert_allclose(periodic.penalty(), bends.T @ bends, atol=1e-10)


def test_on_uneven_knots_lines_are_free_and_the_penalty_measures_curvature():
    smoother = Smoother.on_grid(UNEVEN, 30)
    x = (UNEVEN - UNEVEN[0]) / np.ptp(UNEVEN)
    line, parabola, cubic = smoother.coefficients(np.array([x, x**2, x**3]))
    penalty = smoother.splines.penalty()
    assert line @ penalty @ line == pytest.approx(0, abs=1e-12)
    assert cubic @ penalty @ cubic / (parabola @ penalty @ parabola) == pytest.approx(3, rel=0.1)


@GRIDS
@PERIODIC
def test_smoothing_minimises_the_dense_gcv(grid, periodic):
    smoother = Smoother.on_grid(grid, 20, periodic)
    curve = np.sin(2 * np.pi * grid / grid[-1]) + np.random.default_rng(1).normal(0, 0.3, 60)
    design, penalty = smoother.design, smoother.splines.penalty()
    hats = [
        design @ np.linalg.solve(design.T @ design + weight * penalty, design.T)
        for weight in np.logspace(-3, 4, 1000)
    ]
    hat = min(hats, key=lambda hat: np.sum((curve - hat @ curve) ** 2) / (60 - np.trace(hat)) ** 2)
    np.testing.assert_allclose(
        smoother.orthonormal @ smoother.smooth(curve), hat @ curve, atol=2e-3
    )


@PERIODIC
@pytest.mark.parametrize("n_points", [4, 5, 7, 12, 38, 39, 51])
def test_short_and_clustered_grids_have_an_orthonormal_basis(n_points, periodic):
    even = np.arange(n_points)
    for grid in (even, even + 1e4 * (even > 2), np.geomspace(1, 1e6, n_points)):
        smoother = Smoother.on_grid(grid, periodic=periodic)
        basis, free = smoother.orthonormal, smoother.orthonormal[:, smoother.roughness == 0]
        np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-10)
        np.testing.assert_allclose(smoother.design @ smoother.to_coefficients, basis, atol=1e-5)
        np.testing.assert_allclose(free @ free.sum(axis=0), 1, atol=1e-3)


def test_grid_weights_integrate():
    np.testing.assert_allclose(grid_weights(EVEN), 1 / 60)
    crowded = np.linspace(0, 1, 400) ** 2
    assert grid_weights(crowded) @ crowded**2 == pytest.approx(1 / 3, abs=3e-3)


@GRIDS
def test_components_solve_the_dense_eigenproblem(grid):
    rng, weights = np.random.default_rng(2), grid_weights(grid)
    basis, middle = rng.normal(size=(60, 6)), np.diag([3, 2, 1, 0.5, 0, -1])
    found = principal_components(middle, basis, weights)
    operator, functions = basis @ middle @ basis.T * weights, found.functions.T
    assert len(found) == 4
    assert np.all(np.diff(found.eigenvalues) < 0)
    np.testing.assert_allclose(operator @ functions, functions * found.eigenvalues, atol=1e-10)
    np.testing.assert_allclose(functions.T * weights @ functions, np.eye(4), atol=1e-10)
    flipped = principal_components(middle, -basis, weights)
    np.testing.assert_allclose(flipped.functions, found.functions, atol=1e-10)


def test_the_sign_rule_settles_functions_that_integrate_to_zero():
    functions = np.array([np.ones(60), np.sin(2 * np.pi * EVEN), 0.5 - EVEN])
    assert signs(functions, grid_weights(EVEN)).tolist() == [1, 1, 1]
    assert signs(-functions, grid_weights(EVEN)).tolist() == [-1, -1, -1]


@pytest.mark.parametrize(("share", "count"), [(0.5, 1), (0.51, 2), (0.8, 2), (1.0, 3)])
def test_the_fewest_components_that_explain_a_share_are_kept(share, count):
    assert len(Components(np.eye(3), np.array([0.5, 0.3, 0.2]), 1.0).leading(None, share)) == count


def test_sssod_is_the_papers_and_allows_for_uneven_steps():
    wave = np.sin(2 * np.pi * EVEN)[None]
    assert sssod(wave, EVEN) == pytest.approx(60**2 * np.sum(np.diff(wave, 2) ** 2))
    uneven = (UNEVEN - UNEVEN[0]) / np.ptp(UNEVEN)
    assert sssod(np.sin(2 * np.pi * uneven)[None], UNEVEN) == pytest.approx(
        sssod(wave, EVEN), rel=0.03
    )


def test_matching_undoes_order_and_signs():
    functions = np.linalg.qr(np.random.default_rng(3).normal(size=(60, 3)))[0].T * np.sqrt(60)
    own, partner, cosines = match(functions, functions[[2, 0]] * [[1], [-1]], grid_weights(EVEN))
    assert (own.tolist(), partner.tolist()) == ([0, 2], [1, 0])
    np.testing.assert_allclose(cosines, [-1, 1])


def test_band_multipliers_match_known_quantiles():
    assert band_multiplier(np.eye(20), 0.9, False, 7) == pytest.approx(stats.t.ppf(0.95, 7))
    sidak = stats.norm.ppf((1 + 0.95 ** (1 / 20)) / 2)
    assert band_multiplier(np.eye(20), 0.95, True) == pytest.approx(sidak, abs=0.04)
    rigid = covariance_root(np.ones((20, 20)))
    assert band_multiplier(rigid, 0.95, True) == pytest.approx(1.96, abs=0.04)
    with pytest.raises(InputError, match="level=95"):
        band_multiplier(rigid, 95, True)


def test_groups_sum_select_and_split_like_loops():
    codes = np.array([2, 0, 2, 1, 0, 2])
    groups, order = Groups.sorting(codes)
    np.testing.assert_array_equal(groups.sum(np.arange(6)[order]), [5, 3, 7])
    picked, rows = groups.select(np.array([2, 0, 2]))
    assert order[rows].tolist() == [0, 2, 5, 1, 4, 0, 2, 5]
    assert picked.sizes.tolist() == [3, 2, 3]
    assert [part.tolist() for part in groups.split(3)] == [[0, 1], [2]]


@PERIODIC
def test_added_breaks_make_a_narrow_bump_cheaper_than_a_wide_one(periodic):
    grid = np.arange(1400 + (not periodic))
    breaks = np.union1d(np.arange(0, 1401, 40), np.arange(400, 520, 5))
    splines = Splines.between(breaks, grid, periodic)
    centres = splines.design(grid).argmax(axis=0)
    costs = np.diag(splines.penalty())
    assert costs[centres == 460] == pytest.approx(costs[centres == 1000] / 8**2)
    plain = np.diag(Splines(breaks, periodic).penalty())
    assert plain[centres == 460] == pytest.approx(8**3 * plain[centres == 1000])


def test_runs_of_points_are_short_only_where_breaks_were_added():
    grid = np.arange(1401)
    usual = Smoother.on_grid(grid)
    np.testing.assert_array_equal(usual.starts, np.arange(0, 1401, 9))
    breaks = np.union1d(usual.splines.breaks, np.arange(400, 520, 5))
    smoother = Smoother.of(Splines.between(breaks, grid), grid)
    lengths, starts = np.diff(smoother.starts), smoother.starts[:-1]
    assert set(lengths[(starts + lengths > 400) & (starts < 520)]) == {smoother.stride} == {1}
    assert set(lengths[(starts < 300) | (starts > 600)]) == {9}
