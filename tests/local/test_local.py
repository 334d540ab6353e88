"""Steps 1 and 2 against dense versions of the same mathematics."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import gmfpca
from gmfpca.families import get_family
from gmfpca.fitting.study import observations
from gmfpca.local.bins import Bins, bin_totals
from gmfpca.local.pilot import pilot_estimates
from gmfpca.local.variational import FIXED_PRIOR_SD
from gmfpca.numerics.workers import Workers

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def arranged(curves, family):
    return observations(curves, get_family(family), np.ones((len(curves), 1)))


def flat_curves(family, sizes, n_points=9, intercept=-0.5, variances=(0.8, 0.5), seed=0):
    """Shuffled curves whose linear predictors are constant, with gaps and trials or exposure."""
    rng = np.random.default_rng(seed)
    subject = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x = rng.normal(size=len(subject))
    predictor = intercept + 0.5 * x + rng.normal(0, variances[0] ** 0.5, len(sizes))[subject]
    predictor += rng.normal(0, variances[1] ** 0.5, len(subject))
    chosen, shape = get_family(family), (len(subject), n_points)
    size = rng.integers(1, 4, shape) if family == "binomial" else rng.uniform(0.5, 2, shape)
    values = chosen.draw(rng, chosen.inverse_link(predictor)[:, None], size, 3.0).astype(float)
    values[rng.random(shape) < 0.15] = np.nan
    return gmfpca.Curves(values, subject, covariates={"x": x}, **{chosen.size_name: size})


@pytest.mark.parametrize(
    ("n_points", "width", "reach"),
    [(1440, 30, 15), (100, 5, 3), (101, 0.05, 3), (200, 0.07, 7), (7, 0.05, 1), (9, 1, 1)],
)
def test_a_bin_reaches_half_its_width_rounded_up(n_points, width, reach):
    assert Bins.of(n_points, width, False).reach == reach


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("width", [1, 6, 22, 23])
@pytest.mark.parametrize("centres", [None, [22, 0, 1, 11, 11, 5]])
def test_bin_totals_are_sums_over_each_bins_points(periodic, width, centres):
    curves = flat_curves("poisson", [3] * 100, n_points=23)
    data, bins = arranged(curves, "poisson"), Bins.of(23, width, periodic, centres)
    runs = [
        bin_totals(data.points(run.window()), run, get_family("poisson"), 1.0)
        for run in bins.chunks(len(data))
    ]
    distance = np.abs(bins.centres[:, None] - np.arange(23))
    inside = (np.minimum(distance, 23 - distance) if periodic else distance) <= bins.reach
    values, exposure = curves.values[data.rows], curves.exposure[data.rows]
    total, size = inside @ np.nan_to_num(values).T, inside @ (exposure * ~np.isnan(values)).T
    np.testing.assert_array_equal(np.vstack([run.total[0] for run in runs]), total)
    np.testing.assert_allclose(np.vstack([run.size[0] for run in runs]), size, rtol=1e-6)


def test_negative_binomial_totals_have_the_likelihood_of_their_cells():
    cells, theta = np.array([[0, 7, np.nan, 2, 30.0], [1, 1, 0, 0, 4]]), 1.7
    curves = gmfpca.Curves(cells, [1, 2], exposure=2.5)
    data, bins = arranged(curves, "negative_binomial"), Bins.of(5, 4, False, [2])
    totals = bin_totals(data, bins, get_family("negative_binomial"), theta)
    predictors = np.linspace(-2, 2, 5)[:, None]
    log_odds = predictors + totals.offset[0]
    reduced = totals.total[0] * log_odds - totals.size[0] * np.logaddexp(0, log_odds)
    chance = theta / (theta + 2.5 * np.exp(predictors[:, :, None]))
    full = np.nansum(stats.nbinom.logpmf(cells, theta, chance), axis=2)
    np.testing.assert_allclose(np.diff(reduced, axis=0), np.diff(full, axis=0), atol=1e-4)


def test_the_pilot_finds_the_overall_rate_and_the_dispersion():
    curves, family = flat_curves("negative_binomial", [4] * 200, 60, 1.0), "negative_binomial"
    blocks = arranged(curves, family).blocks()
    level, dispersion = pilot_estimates(blocks, get_family(family), 2, Workers(1))
    rate = np.nansum(curves.values) / curves.exposure[~np.isnan(curves.values)].sum()
    assert level == pytest.approx(np.log(rate), abs=1e-4)
    assert dispersion == pytest.approx(3, rel=0.15)


def dense_variational_fit(total, size, fixed, blocks, family):
    """Maximise the evidence bound over a normal with a full covariance of all random effects."""
    random = np.hstack(blocks)
    level_of = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    both, n_fixed = np.hstack([fixed, random]), fixed.shape[1]
    nodes, weights = special.roots_hermitenorm(40)
    weights = weights / weights.sum()
    centre = np.zeros(both.shape[1])
    rate = (total.sum() + 0.5) / (size.sum() + (family == "binomial"))
    centre[0] = special.logit(rate) if family == "binomial" else np.log(rate)
    mean, sd = centre.copy(), np.full(len(total), 0.3)

    def negative_bound(log_variances):
        prior = np.append(np.full(n_fixed, FIXED_PRIOR_SD**-2), np.exp(-log_variances)[level_of])
        for _ in range(500):
            at = (both @ mean)[:, None] + sd[:, None] * nodes
            rate = special.expit(at) if family == "binomial" else np.exp(at)
            slope = size * ((rate * (1 - rate) if family == "binomial" else rate) @ weights)
            hessian = both.T * slope @ both + np.diag(prior)
            gradient = both.T @ (total - size * (rate @ weights)) - prior * (mean - centre)
            step = np.linalg.solve(hessian, gradient)
            covariance = np.linalg.inv(hessian[n_fixed:, n_fixed:])
            change = np.sqrt(np.sum(random @ covariance * random, axis=1)) - sd
            mean[:] += step / max(1, np.abs(step).max())
            sd[:] += change / 2
            if max(np.abs(step).max(), np.abs(change).max()) < 1e-8:
                break
        cumulant = (np.logaddexp(0, at) if family == "binomial" else rate) @ weights
        squares = prior[n_fixed:] * (mean[n_fixed:] ** 2 + np.diag(covariance))
        bound = total @ (both @ mean) - size @ cumulant
        bound -= np.sum(prior * (mean - centre) ** 2, where=np.arange(len(mean)) < n_fixed) / 2
        bound += (np.linalg.slogdet(covariance * prior[n_fixed:])[1] - squares.sum()) / 2
        return -bound, np.bincount(level_of, 1 - squares) / 2

    start, bounds = np.full(len(blocks), -0.5), [(-8, 3)] * len(blocks)
    options = {"ftol": 0, "gtol": 1e-4}
    best = optimize.minimize(negative_bound, start, jac=True, bounds=bounds, options=options).x
    negative_bound(best)
    return both @ mean, np.exp(best)


@pytest.mark.parametrize(
    ("family", "sizes", "intercept"),
    [
        ("binomial", [1, 2, 3, 5] * 5, -0.5),
        ("binomial", [3] * 20, 3.0),
        ("binomial", [1] * 40, -0.5),
        ("poisson", [1, 2, 3, 5] * 5, -1.5),
        ("poisson", [3] * 15, 7.0),
        ("poisson", [1] * 40, 0.0),
    ],
)
def test_the_native_fit_maximises_the_dense_evidence_bound(family, sizes, intercept):
    curves = flat_curves(family, sizes, intercept=intercept)
    curves = curves.mask(np.outer(np.arange(len(curves)) == 3, np.ones(9, bool)))
    fits = gmfpca.local_fits(curves, family, bin_width=8, centres=[4], formula="x")
    size = getattr(curves, get_family(family).size_name) * ~np.isnan(curves.values)
    fixed = np.column_stack([np.ones(len(curves)), stats.zscore(curves.covariates["x"])])
    blocks = [np.eye(len(sizes))[curves.subject], *[np.eye(len(curves))] * (max(sizes) > 1)]
    predictor, variances = dense_variational_fit(
        np.nansum(curves.values, axis=1), size.sum(axis=1), fixed, blocks, family
    )
    np.testing.assert_allclose(fits.linear_predictor[:, 0], predictor, atol=2e-3)
    found = fits.table[["subject_variance", "visit_variance"]].to_numpy()[0]
    np.testing.assert_allclose(found, np.append(variances, 0)[:2], atol=3e-3)
    assert fits.table["converged"].all()
    assert fits.table["n_curves"].item() == len(curves) - 1


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_nested_levels_with_a_slope_maximise_the_dense_evidence_bound(family):
    rng = np.random.default_rng(1)
    subject, session = np.indices((8, 3, 3)).reshape(3, -1)[:2, rng.permutation(72)[:60]]
    x = stats.zscore(rng.normal(size=60))
    blocks = [
        np.eye(8)[subject],
        np.eye(8)[subject] * x[:, None],
        np.eye(24)[3 * subject + session],
    ]
    blocks.append(np.eye(60))
    random = np.hstack(blocks) @ rng.normal(0, 0.7, 100)
    chosen = get_family(family)
    values = chosen.draw(rng, chosen.inverse_link(random)[:, None], np.ones((60, 15), int), None)
    curves = gmfpca.Curves(values, subject, covariates={"x": 5 + 9 * x, "session": session})
    formula = "(1 + x | subject) + (1 | subject:session)"
    fits = gmfpca.local_fits(curves, family, bin_width=14, centres=[7], formula=formula)
    predictor, (intercept, slope, *lower) = dense_variational_fit(
        values.sum(axis=1), np.full(60, 15), np.ones((60, 1)), blocks, family
    )
    np.testing.assert_allclose(fits.linear_predictor[:, 0], predictor, atol=2e-3)
    found = fits.table[["subject_variance", "subject:session_variance", "curve_variance"]]
    np.testing.assert_allclose(found.iloc[0], [intercept + slope, *lower], atol=3e-3)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_a_large_bin_recovers_the_intercept_and_both_variances(family):
    curves = flat_curves(family, [4] * 2000, n_points=15)
    table = gmfpca.local_fits(curves, family, bin_width=14, centres=[7], formula="x").table
    found = table[["intercept", "subject_variance", "visit_variance"]].to_numpy()[0]
    np.testing.assert_allclose(found, [-0.5, 0.8, 0.5], atol=0.06)


@pytest.mark.parametrize(
    ("family", "intercept"), [("binomial", -3), ("poisson", 0), ("poisson", 8)]
)
def test_starting_from_the_neighbouring_bin_changes_nothing(family, intercept):
    shape = {"n_subjects": 60, "n_visits": 4, "n_points": 60}
    curves = gmfpca.simulate(family, **shape, intercept=intercept, seed=1).curves
    swept = gmfpca.local_fits(curves, family, bin_width=6)
    alone = gmfpca.local_fits(curves, family, bin_width=6, centres=[57, 44, 28, 13])
    assert swept.table["converged"].all()
    np.testing.assert_allclose(
        swept.linear_predictor[:, [57, 44, 28, 13]], alone.linear_predictor, atol=5e-3
    )
    np.testing.assert_array_equal(alone.table.index, curves.grid[[57, 44, 28, 13]])


def test_periodic_bins_turn_with_the_curves():
    curves = gmfpca.simulate("binomial", n_subjects=40, n_visits=3, n_points=40, seed=2).curves
    turned = curves.with_values(np.roll(curves.values, 13, axis=1))
    first, second = (
        gmfpca.local_fits(each, "binomial", bin_width=6, periodic=True).linear_predictor
        for each in (curves, turned)
    )
    np.testing.assert_allclose(np.roll(first, 13, axis=1), second, atol=5e-3)


@pytest.mark.parametrize("engine", ["native", "statsmodels"])
@pytest.mark.parametrize(("family", "value"), [("binomial", 0), ("binomial", 1), ("poisson", 0)])
def test_a_bin_of_one_outcome_is_finite_and_singular(engine, family, value):
    curves = gmfpca.simulate(family, n_subjects=15, n_visits=3, n_points=30, seed=3).curves
    curves = curves.with_values(np.where(np.arange(30) < 10, value, curves.values))
    with pytest.warns(gmfpca.FitWarning, match="1 of 1 bins are singular"):
        fits = gmfpca.local_fits(curves, family, bin_width=6, centres=[4], engine=engine)
    assert fits.table["converged"].all()
    toward_outcome = fits.linear_predictor[:, 0] * (1 if value else -1)
    assert np.all((toward_outcome > 5) & (toward_outcome < 20))


@pytest.mark.parametrize("engine", ["native", "statsmodels"])
def test_a_bin_without_observations_is_reported(engine):
    curves = gmfpca.simulate("binomial", n_subjects=15, n_visits=3, n_points=30, seed=3).curves
    curves = curves.mask(np.arange(30) < 10)
    with pytest.warns(gmfpca.FitWarning, match="1 of 2 bins hold no observation"):
        fits = gmfpca.local_fits(curves, "binomial", bin_width=6, centres=[4, 20], engine=engine)
    assert fits.table["n_curves"].tolist() == [0, 45]
    overall = special.logit(np.nanmean(curves.values))
    np.testing.assert_allclose(fits.linear_predictor[:, 0], overall, atol=0.01)


def test_a_level_without_variance_is_singular():
    values = np.random.default_rng(0).poisson(np.arange(1, 31)[:, None], (30, 9))
    twins = gmfpca.Curves(np.repeat(values, 2, axis=0), np.repeat(np.arange(30), 2))
    table = gmfpca.local_fits(twins, "poisson", bin_width=4).table
    assert table["singular"].all()
    assert (table["visit_variance"] == 0).all()
    assert (table["subject_variance"] > 0.4).all()


def test_a_bin_that_does_not_converge_is_reported(monkeypatch):
    monkeypatch.setattr("gmfpca.local.native.MAX_ITERATIONS", 1)
    with pytest.warns(gmfpca.FitWarning, match="9 of 9 bins did not converge"):
        fits = gmfpca.local_fits(flat_curves("poisson", [3] * 20), "poisson", bin_width=4)
    assert "0 converged" in repr(fits)
