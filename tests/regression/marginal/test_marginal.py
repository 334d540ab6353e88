"""The marginal model against a dense penalised GEE, and against a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from gmfpca import Curves, FitWarning, InputError, marginal
from gmfpca.inference import sandwich
from gmfpca.numerics.splines import Smoother, Splines
from gmfpca.numerics.workers import Workers
from gmfpca.plot.marginal import (
    marginal_covariance,
    marginal_groups,
    marginal_slices,
    marginal_surface,
)
from gmfpca.regression.marginal import equations
from gmfpca.regression.marginal.equations import WorkingCovariance
from gmfpca.regression.marginal.smoothing import LeastSquares
from gmfpca.regression.marginal.surfaces import SurfaceData

GRID = np.arange(1, 41) / 40
SMALL = {"knots": 9, "index_knots": 2, "n_jobs": 1}
AT = np.linspace(0.05, 0.95, 7)


def truth(term, x):
    return 2 - x + (np.cos if term == "Intercept" else np.sin)(2 * np.pi * GRID[:, None])


def simulate(n_subjects=60, seed=0, visits=(1, 5), noise=1.0):
    """Draw curves as the paper does, on a shorter grid."""
    rng = np.random.default_rng(seed)
    subject = rng.permutation(np.repeat(np.arange(n_subjects), rng.integers(*visits, n_subjects)))
    x, z = rng.random((2, len(subject)))
    waves = np.array([f(k * np.pi * GRID) for k in (2, 4) for f in (np.sin, np.cos)])
    values = (truth("Intercept", x) + z * truth("z", x)).T
    values += (rng.normal(0, 1.2, (n_subjects, 2)) @ waves[:2])[subject]
    values += rng.normal(size=(len(x), 2)) @ waves[2:] + rng.normal(0, noise, values.shape)
    return Curves(values, subject, grid=GRID, covariates={"x": x, "z": z})


def error(result, term):
    return np.mean((result.surface(term, AT).to_numpy() - truth(term, AT)) ** 2)


@pytest.fixture(scope="module")
def result():
    return marginal(simulate(), "x", "z", **SMALL)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("ranks", [(0, 0), (2, 0), (2, 3)])
def test_a_stage_equals_the_dense_penalised_gee(ranks, periodic, monkeypatch):
    monkeypatch.setattr(equations, "_CURVES_A_BLOCK", 7)
    monkeypatch.setattr(sandwich, "_TOLERANCE", 1e-9)
    monkeypatch.setattr(sandwich, "_MOST_TERMS", 2000)
    curves, rng = simulate(25), np.random.default_rng(1)
    values, subject = curves.values.copy(), curves.subject.to_numpy()
    values[::2][rng.random(values[::2].shape) < 0.3] = np.nan
    values[5] = np.nan
    x, z = curves.covariates.to_numpy().T
    covariates = np.column_stack([np.ones_like(z), (z - z.mean()) / z.std()])
    smoother, splines = Smoother.on_grid(GRID, 4, periodic), Splines.even(0, 1, 6)
    basis = smoother.orthonormal
    working = WorkingCovariance(*(rng.normal(size=(basis.shape[1], k)) for k in ranks), 0.7)
    with Workers(2) as workers:
        problem = SurfaceData.prepare(values, subject, x, covariates, smoother, splines, workers)
        stage = problem.solve(working, workers)
        roots = problem.errors(stage, workers)[0]

    between, within = (basis @ root @ root.T @ basis.T for root in working[:2])
    whitened = []
    for rows in (np.flatnonzero(subject == i) for i in range(25)):
        design = [np.kron(np.kron(covariates[r], splines.design(x[[r]])), basis) for r in rows]
        own = np.kron(np.eye(len(rows)), within + 0.7 * np.eye(len(GRID)))
        covariance = np.kron(np.ones((len(rows), len(rows))), between) + own
        y = values[rows].ravel()
        seen = ~np.isnan(y)
        root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
        whitened.append(np.linalg.solve(root, np.column_stack([np.vstack(design), y])[seen]))
    design, y = np.vstack(whitened)[:, :-1], np.vstack(whitened)[:, -1]
    along_grid = np.kron(np.eye(6), np.diag(smoother.roughness))
    along_index = np.kron(splines.penalty(), np.eye(basis.shape[1]))

    def dense_fit(weights):
        penalty = linalg.block_diag(
            *(a * along_grid + b * along_index for a, b in weights.reshape(2, 2))
        )
        inverse = np.linalg.inv(design.T @ design + penalty)
        estimate = inverse @ design.T @ y
        left = len(y) - np.sum(design @ inverse * design)
        scale = np.sum((y - design @ estimate) ** 2) / left
        return estimate, inverse, scale * penalty, len(y) * np.log(scale / left)

    estimate, inverse, middle, gcv = dense_fit(stage.solution.weights)
    np.testing.assert_allclose(stage.coefficients.ravel(), estimate, atol=1e-6)
    for factors in np.exp(np.vstack([np.eye(4), -np.eye(4)]) / 2):
        assert dense_fit(stage.solution.weights * factors)[3] > gcv - 0.02
    for own in (own for own in whitened if len(own)):
        leverage, axes = np.linalg.eigh(own[:, :-1] @ inverse @ own[:, :-1].T)
        residual = own[:, -1] - own[:, :-1] @ estimate
        score = own[:, :-1].T @ (axes / np.sqrt(1 - leverage) @ axes.T @ residual)
        middle += np.outer(score, score)
    weights, steps = stage.solution.weights, np.exp(1e-3 * np.eye(4))
    moves = np.array([dense_fit(weights * s)[0] - dense_fit(weights / s)[0] for s in steps]) / 2e-3
    curvatures, axes = np.linalg.eigh(stage.equations.derivatives(stage.solution)[1])
    of_weights = axes / (np.maximum(curvatures / 2, 0) + 0.1) @ axes.T
    expected = inverse @ middle @ inverse + moves.T @ of_weights @ moves
    for term, own in enumerate(np.split(np.arange(len(inverse)), 2)):
        root = roots[term].reshape(len(own), -1)
        np.testing.assert_allclose(root @ root.T, expected[np.ix_(own, own)], 1e-6, 1e-5)


@pytest.mark.slow
def test_the_second_stage_is_better_and_its_intervals_cover():
    rows = []
    for seed in range(25):
        fit = marginal(simulate(seed=seed), "x", "z", **SMALL)
        covered = []
        for term in fit.terms:
            lower, upper = (edge.to_numpy() for edge in fit.bands(term, AT, joint=False))
            covered.append(np.mean((lower <= truth(term, AT)) & (truth(term, AT) <= upper)))
        rows.append([error(fit.first_stage, "z"), error(fit, "z"), np.mean(covered)])
    first, second, coverage = np.mean(rows, axis=0)
    assert second < first / 4
    assert 0.92 < coverage < 0.98


def test_a_surface_that_bends_in_the_index_is_found_through_gaps():
    curves, rng = simulate(300, noise=0.5), np.random.default_rng(2)
    x = curves.table["x"].to_numpy()
    group = np.array(list("abc"))[curves.subject % 3]
    bend = np.sin(2 * np.pi * x)[:, None] * (group == "c")[:, None] * (1 + GRID)
    curves = Curves(
        curves.values + bend,
        curves.subject,
        grid=GRID,
        covariates=curves.covariates.assign(group=group),
    )
    curves = curves.mask((rng.uniform(0.5, 1.5, (len(x), 1)) < GRID) | (GRID == 0.25))
    fit = marginal(curves, "x", "z + group", knots=9, index_knots=4)
    assert fit.terms == ["Intercept", "z", "group[T.b]", "group[T.c]"]
    expected = np.sin(2 * np.pi * AT) * (1 + GRID[:, None])
    assert np.mean((fit.surface("group[T.c]", AT).to_numpy() - expected) ** 2) < 0.05
    assert error(fit, "z") < 0.02


def test_units_origins_and_order_change_nothing(result):
    curves = simulate()[::-1]
    table = {"x": 20 + 60 * curves.table["x"], "z": 100 + 10 * curves.table["z"]}
    moved = Curves(1e-6 * curves.values + 1, curves.subject, grid=GRID, covariates=table)
    other = marginal(moved, table["x"].to_numpy(), "z", **SMALL | {"n_jobs": 2})
    np.testing.assert_allclose(
        1e7 * other.surface("z", 20 + 60 * AT), result.surface("z", AT), atol=5e-3
    )
    np.testing.assert_allclose(1e7 * other.se("z", 20 + 60 * AT), result.se("z", AT), rtol=0.02)


def test_one_curve_a_subject_and_no_covariate():
    fit = marginal(simulate(300, visits=(1, 2)), "x", periodic=True, **SMALL)
    expected = truth("Intercept", AT) + truth("z", AT) / 2
    assert fit.terms == ["Intercept"]
    assert np.mean((fit.surface(at=AT).to_numpy() - expected) ** 2) < 0.05


def test_noiseless_curves_and_an_index_of_two_values():
    curves = simulate(noise=0)
    assert error(marginal(curves, "x", "z", **SMALL), "z") < 0.02
    late = curves.table["x"] > 0.5
    fit = marginal(curves, late, "z", **SMALL)
    assert (
        np.mean((fit.surface("z", [0, 1]).to_numpy() - truth("z", np.array([0.25, 0.75]))) ** 2)
        < 0.2
    )


def test_results_are_labelled_and_bands_are_ordered(result):
    surface = result.surface("z", [0.2, 0.6])
    assert surface.index.equals(pd.Index(GRID)) and list(surface.columns) == [0.2, 0.6]
    assert surface.columns.name == "x"
    assert result.se("z", 0.5).shape == (40, 1) and result.surface().shape == (40, 41)
    widths = [
        np.subtract(*result.bands("z", at, **options)[::-1])[0.6] / result.se("z", 0.6)[0.6] / 2
        for at, options in [(0.6, {"joint": False}), (0.6, {}), ([0.1, 0.6], {})]
    ]
    assert widths[0].between(2.0017, 2.1).all()  # Student's t, under 58 degrees of freedom
    assert np.all(widths[0] < widths[1]) and np.all(widths[1] < widths[2])
    assert "Working variances: subject" in result.summary()
    assert "independence" in result.first_stage.summary()


def test_a_surface_continues_in_a_line_just_beyond_the_data(result):
    first = result.first_stage
    for end, step in zip(first.index_range, (-1e-4, 1e-4), strict=True):
        inside, edge, far = first.surface("z", end + step * np.array([-1, 0, 500])).to_numpy().T
        np.testing.assert_allclose(far - edge, 500 * (edge - inside), atol=0.01)
    for at in (1.5, np.nan):
        with pytest.raises(InputError, match="x was observed from"):
            result.surface("z", at)
    with pytest.raises(InputError, match="choose 'Intercept' or 'z'"):
        result.se("BMI", 0.5)


def test_few_subjects_and_empty_curves_warn():
    curves = simulate(12, visits=(3, 5))
    with pytest.warns(FitWarning) as caught:
        fit = marginal(curves.mask(np.arange(len(curves))[:, None] == 3), "x", **SMALL)
    assert fit.warnings == tuple(str(warning.message) for warning in caught)
    assert "row 3" in fit.warnings[0] and "12 subjects" in fit.warnings[-1]


@pytest.mark.parametrize(
    ("index", "formula", "options", "message"),
    [
        ("age", None, {}, "index='age' is not a column"),
        ("gap", None, {}, "'gap' is missing or infinite in 1 rows, first in row 2"),
        ("x", "gap", {}, "'gap' is missing in 1 rows"),
        ("text", None, {}, "index 'text'"),
        ("same", None, {}, "give one that varies"),
        ([1, 2], None, {}, "one number for each"),
        ("x", "x + z", {}, "already varies with 'x'"),
        ("x", "0", {}, "no term"),
        ("x", "z", {"index_knots": 0}, "index_knots=0"),
    ],
)
def test_bad_input_is_refused(index, formula, options, message):
    curves = simulate(10)
    table = curves.covariates.assign(gap=lambda t: t["z"].mask(t.index == 2), text="a", same=1)
    with pytest.raises(InputError, match=message):
        marginal(Curves(curves.values, curves.subject, covariates=table), index, formula, **options)


def test_data_that_cannot_fix_a_surface_are_refused():
    curves = simulate(30)
    with pytest.raises(InputError, match="do not determine"):
        marginal(curves.mask(GRID != 0.5), "x", **SMALL)
    with pytest.raises(InputError, match="do not vary"):
        marginal(curves.with_values(np.full(curves.values.shape, 0.3)), "x", **SMALL)


def test_plots_show_the_surfaces(result):
    import matplotlib.pyplot as plt

    axes = marginal_surface(result)
    drawn = axes[1].collections[0].get_array().reshape(-1, len(GRID))
    np.testing.assert_allclose(drawn[[0, -1]].T, result.surface("z", result.index_range))
    axis = plt.subplots()[1]
    assert marginal_slices(result, "z", [0.2, 0.8], ax=axis) is axis
    np.testing.assert_allclose(axis.lines[1].get_ydata(), result.surface("z", 0.8)[0.8])
    assert len(axis.collections) == 2
    plt.close("all")


def test_a_sum_of_terms_is_the_intercept_of_shifted_covariates():
    curves = simulate()
    moved = curves.covariates.assign(z=curves.covariates["z"] - 2)
    shifted = Curves(curves.values, curves.subject, grid=curves.grid, covariates=moved)
    one, other = (marginal(c, "x", "z", **SMALL) for c in (curves, shifted))
    for member in ("surface", "se"):
        found = getattr(one, member)({"Intercept": 1, "z": 2})
        np.testing.assert_allclose(found, getattr(other, member)(), rtol=2e-3, atol=2e-3)
    with pytest.raises(InputError, match="not all zero"):
        one.surface({"z": 0})


def test_groups_contrasts_and_covariances_are_drawn(result):
    low, high, contrast = marginal_groups(result, {"a": {"z": -1}, "b": {"z": 2}}, 0.5)
    mean, slope = (result.surface(term, 0.5).iloc[:, 0] for term in ("Intercept", "z"))
    drawn = [axis.lines[0].get_ydata() for axis in (low, high, contrast)]
    np.testing.assert_allclose(drawn, [mean - slope, mean + 2 * slope, 3 * slope], atol=1e-9)
    top = contrast.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(3 * result.bands("z", 0.5, joint=False).upper.max().item())
    maps = marginal_covariance(result)
    for axis, level in zip(maps, result.working_covariance.levels.values(), strict=True):
        variance = level.eigenfunctions**2 @ level.eigenvalues
        np.testing.assert_allclose(np.diag(axis.collections[0].get_array()), variance)


def test_gcv_derivatives_equal_finite_differences():
    rng = np.random.default_rng(3)
    design, y, at = rng.normal(size=(40, 8)), rng.normal(size=40), rng.normal(2, 1, 3)
    problem = LeastSquares(design.T @ design, design.T @ y, y @ y, 40, rng.random((3, 8)))
    gradient, hessian = problem.derivatives(problem.solve(np.exp(at)))
    for k, step in enumerate(1e-5 * np.eye(3)):
        up, down = problem.solve(np.exp(at + step)), problem.solve(np.exp(at - step))
        assert (problem.gcv(up) - problem.gcv(down)) / 2e-5 == pytest.approx(gradient[k], abs=1e-6)
        bend = (problem.derivatives(up)[0] - problem.derivatives(down)[0]) / 2e-5
        np.testing.assert_allclose(bend, hessian[k], atol=1e-6)


def test_bands_widen_where_few_subjects_inform_the_index():
    curves = simulate(40)
    subject = curves.subject.to_numpy()
    age = np.where(subject < 2, 3 + subject / 10, subject / 40)  # two subjects far from the rest
    with pytest.warns(FitWarning, match="Too few subjects inform 'Intercept'"):
        result = marginal(curves, age, **SMALL)
    lower, upper = result.bands(at=[0, 0.5, 3], joint=False)
    multipliers = ((upper - lower) / result.se(at=[0, 0.5, 3]) / 2).mean()
    assert 2.02 < multipliers[0.5] < multipliers[0] and lower[3].isna().all()
