"""`sfpca` as a user meets it: against the truth, `mfpca` and dense versions."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import gmfpca
from gmfpca import Curves, FitWarning, InputError, sfpca

pytestmark = pytest.mark.filterwarnings("ignore:Neighbouring points stay correlated")

EIGENVALUES = 0.5 ** np.arange(4)


def true_functions(grid):
    turn = 2 * np.pi * grid
    levels = np.array(
        [
            [np.sin(turn), np.cos(turn), np.sin(2 * turn), np.cos(2 * turn)],
            [np.sin(3 * turn), np.cos(3 * turn), np.sin(4 * turn), np.ones_like(grid)],
            np.polynomial.legendre.legvander(2 * grid - 1, 3).T,
        ]
    )
    return levels / np.sqrt(np.mean(levels**2, axis=2, keepdims=True))


def white_scores(n, rng):
    """Draw scores whose sample covariance is exact, so that few groups still show the truth."""
    draws = rng.normal(size=(n, 4))
    if n > 4:
        draws = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(n - 1)
    return draws * np.sqrt(EIGENVALUES)


def simulate(shape, n_points=60, noise=0.0, keep=1.0, seed=0):
    """Draw the paper's curves: crossed for a pair of sizes, nested for three."""
    rng, grid = np.random.default_rng(seed), np.arange(1, n_points + 1) / n_points
    a, b = np.indices(shape).reshape(len(shape), -1)[:2]
    second = b if len(shape) == 2 else a * shape[1] + b
    scores = [white_scores(c.max() + 1, rng)[c] for c in (a, second, np.arange(len(a)))]
    values = 3 + grid + np.hstack(scores) @ np.vstack(true_functions(grid))
    values += rng.normal(0, np.sqrt(noise), values.shape)
    curves = Curves(values, a, grid=grid, covariates={"a": a, "b": b})
    return curves[rng.permutation(len(a))[: int(keep * len(a))]]


def cosines(first, second):
    return np.abs(np.mean(np.asarray(first) * np.asarray(second), axis=0))


def covariance(level):
    functions = level.eigenfunctions.to_numpy()
    return functions * level.eigenvalues.to_numpy() @ functions.T


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("design", "shape", "n_points", "smooth", "noise"),
    [
        ("a + b", (200, 20), 100, False, 0),
        ("a + b", (200, 20), 100, True, 0.25),
        ("a/b", (50, 5, 5), 1500, False, 0),
        ("a/b", (50, 5, 5), 1500, True, 1),
    ],
)
def test_the_papers_simulations_recover_their_components(design, shape, n_points, smooth, noise):
    curves = simulate(shape, n_points, noise)
    fit = sfpca(curves, design, n_components=4, smooth=smooth)
    for level, truth in zip(fit.levels.values(), true_functions(curves.grid), strict=True):
        assert cosines(level.eigenfunctions, truth.T).min() > 0.9
        np.testing.assert_allclose(level.eigenvalues, EIGENVALUES, rtol=0.15, atol=0.06)
    np.testing.assert_allclose(fit.variance_shares, 1 / 3, atol=0.02)
    assert fit.noise_variance == pytest.approx(noise, abs=0.02)
    assert fit.reliability == pytest.approx(5.625 / (5.625 + noise), abs=0.01)
    assert np.mean((fit.fitted() - curves.values) ** 2) < noise + 0.01


@pytest.mark.parametrize("n_points", [12, 200])
def test_unsmoothed_components_are_those_of_the_pair_sums(n_points):
    """With 200 points the 27 curves go through the lossless projection."""
    rng = np.random.default_rng(1)
    grid = np.cumsum(rng.uniform(0.5, 2, n_points))
    curves = simulate((6, 6), n_points, 1, keep=0.75)
    curves = Curves(curves.values, curves.subject, grid=grid, covariates=curves.covariates)
    fit = sfpca(curves, "a + b", explained=1.0, smooth=False)
    same_a, same_b = (np.equal.outer(*[curves.table[name].to_numpy()] * 2) for name in "ab")

    def half_mean(pairs):
        differences = np.subtract(*curves.values[np.array(np.nonzero(pairs))])
        return differences.T @ differences / len(differences) / 2

    neither, only_a, only_b = map(
        half_mean, [~same_a & ~same_b, same_a & ~same_b, same_b & ~same_a]
    )
    expected = {"a": neither - only_a, "b": neither - only_b, "curve": only_a + only_b - neither}
    root = np.sqrt(gmfpca.numerics.splines.grid_weights(grid))
    for name, level in fit.levels.items():
        eigenvalues, vectors = np.linalg.eigh(expected[name] * np.outer(root, root))
        positive = vectors * np.maximum(eigenvalues, 0) @ vectors.T / np.outer(root, root)
        np.testing.assert_allclose(covariance(level), positive, atol=1e-8)
    np.testing.assert_allclose(fit.mean, curves.values.mean(axis=0))


def assert_agrees_with_mfpca(curves):
    structured, multilevel = (
        sfpca(curves, "subject/visit", n_components=4),
        gmfpca.mfpca(curves, n_components=4),
    )
    assert list(structured.levels) == ["subject", "curve"]
    for ours, theirs in zip(structured.levels.values(), multilevel.levels.values(), strict=True):
        assert cosines(ours.eigenfunctions, theirs.eigenfunctions).min() > 0.995
        np.testing.assert_allclose(ours.eigenvalues, theirs.eigenvalues, rtol=0.03)
        assert ours.scores.index.equals(theirs.scores.index)
        assert ours.scores.corrwith(theirs.scores).min() > 0.99
    np.testing.assert_allclose(
        structured.mean, multilevel.mean, atol=0.01 * np.nanstd(curves.values)
    )


@pytest.mark.parametrize("missing", [False, True])
def test_two_nested_levels_agree_with_mfpca(missing):
    curves = simulate((300, 1, 4), noise=0.2, keep=0.8)
    # Give the subject level distinct eigenvalues, so that its eigenfunctions are well defined.
    first = true_functions(curves.grid)[0]
    extra = np.random.default_rng(5).normal(size=(300, 4)) * [3, 2, 1.5, 1] @ first
    curves = curves.with_values(curves.values + extra[curves.subject])
    if missing:
        curves = curves.mask((curves.subject.to_numpy()[:, None] % 4 == 0) & (curves.grid > 0.8))
    assert_agrees_with_mfpca(curves)


def test_two_nested_levels_agree_with_mfpca_on_dti(shared):
    assert_agrees_with_mfpca(gmfpca.read_curves(shared / "data" / "dti.csv.gz", subject="id"))


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize(("design", "shape"), [("a + b", (60, 20)), ("a/b", (80, 4, 4))])
def test_missing_cells_leave_the_covariances_in_place(design, shape, smooth):
    curves, rng = simulate(shape, noise=0.25), np.random.default_rng(2)
    hidden = rng.random(curves.values.shape) < 0.1
    hidden |= curves.grid > rng.uniform(0.6, 1.4, (len(curves), 1))  # curves that end early
    hidden |= (curves.subject.to_numpy()[:, None] % 3 == 0) & (curves.grid < 0.15)
    whole, fit = (
        sfpca(c, design, n_components=4, smooth=smooth) for c in (curves, curves.mask(hidden))
    )
    for name, level in fit.levels.items():
        assert relative_error(covariance(level), covariance(whole.levels[name])) < 0.08
    assert fit.noise_variance == pytest.approx(whole.noise_variance, rel=0.1)
    assert np.mean((fit.fitted() - curves.values)[hidden] ** 2) < 0.8


@pytest.mark.parametrize("smooth", [True, False])
def test_scores_are_the_dense_best_linear_predictions(smooth):
    curves = simulate((7, 6), 15, 0.5, keep=0.8)
    hidden = np.random.default_rng(3).random(curves.values.shape) < 0.2
    hidden[4] = True
    with pytest.warns(FitWarning, match="no observed value"):
        fit = sfpca(curves.mask(hidden), "a + b", n_components=[2, 1, 3], smooth=smooth)
    levels = fit.levels.values()
    groups = [fit.levels[name].scores.index.get_indexer(curves.table[name]) for name in "ab"]
    design = np.hstack(
        [
            np.kron(np.eye(codes.max() + 1)[codes], level.eigenfunctions)
            for codes, level in zip([*groups, np.arange(len(curves))], levels, strict=True)
        ]
    )[~hidden.ravel()]
    prior = np.concatenate([np.tile(level.eigenvalues, len(level.scores)) for level in levels])
    posterior = linalg.inv(design.T @ design / fit.noise_variance + np.diag(1 / prior))
    mean = (
        posterior @ design.T @ (curves.values - fit.mean.to_numpy())[~hidden] / fit.noise_variance
    )
    np.testing.assert_allclose(
        np.concatenate([np.ravel(lv.scores) for lv in levels]), mean, atol=1e-8
    )
    sd = np.concatenate([np.ravel(level.score_sd) for level in levels])
    np.testing.assert_allclose(sd, np.sqrt(np.diag(posterior)), atol=1e-8)


@pytest.mark.parametrize("smooth", [True, False])
def test_order_scale_offset_and_threads_change_nothing(smooth):
    curves = simulate((12, 3, 3), 150, 0.5, keep=0.8)
    curves = curves.mask(np.random.default_rng(4).random(curves.values.shape) < 0.05)
    fit = sfpca(curves, "a/b", n_components=3, smooth=smooth, n_jobs=1)
    changed = curves[::-1].with_values(1e-6 * curves.values[::-1])
    other = sfpca(changed, "a/b", n_components=3, smooth=smooth, n_jobs=2)
    for name, level in fit.levels.items():
        found = other.levels[name].scores.loc[level.scores.index]
        np.testing.assert_allclose(1e6 * found, level.scores, atol=1e-4)
    shifted = sfpca(curves.with_values(curves.values + 1e6), "a/b", n_components=3, smooth=smooth)
    np.testing.assert_allclose(
        shifted.levels["a"].eigenvalues, fit.levels["a"].eigenvalues, rtol=0.01
    )


def test_levels_are_labelled_by_term():
    curves = simulate((6, 4, 3), noise=0.5)
    table = pd.DataFrame(
        {
            "mouse id": "m" + curves.table["a"].astype(str),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(curves.table["b"], "D"),
        }
    )
    curves = Curves(np.round(10 * curves.values).astype(np.int16), curves.subject, covariates=table)
    fit = sfpca(
        curves, "`mouse id`/day/visit", n_components={"mouse id": 1, "curve": 2}, periodic=True
    )
    assert list(fit.levels) == ["mouse id", "mouse id:day", "curve"]
    assert list(fit.levels["mouse id"].scores.index) == list(table["mouse id"].unique())
    days = list(table.drop_duplicates().itertuples(index=False, name=None))
    assert list(fit.levels["mouse id:day"].scores.index) == days
    assert fit.levels["curve"].scores.shape == (72, 2)
    assert json.loads(json.dumps([fit.settings, fit.diagnostics])) == [
        fit.settings,
        fit.diagnostics,
    ]
    assert "Level mouse id:day" in fit.summary()


@pytest.mark.parametrize("design", ["curve", "1", "subject"])
def test_one_level_is_ordinary_pca(design):
    values = simulate((10, 5), 20, 1).values
    fit = sfpca(Curves(values, np.arange(50)), design, n_components=5, smooth=False)
    expected = np.linalg.eigvalsh(np.cov(values.T))[::-1][:5] / 20
    np.testing.assert_allclose(fit.levels["curve"].eigenvalues, expected)


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize("n_points", [4, 7, 60])
def test_short_grids_and_unobserved_points(n_points, smooth):
    curves = simulate((10, 8), n_points, 0.5).mask(np.arange(n_points) == 2)
    fit = sfpca(curves, "a + b", n_components=1, smooth=smooth)
    assert np.isfinite(fit.fitted()).all()
    assert np.nanmean((fit.fitted() - curves.values) ** 2) < 0.8 * np.nanvar(curves.values)


@pytest.mark.parametrize("smooth", [True, False])
def test_a_level_without_variation_is_empty_and_reported(smooth):
    curves = simulate((10, 1, 1))
    copies = Curves(np.repeat(curves.values, 3, axis=0), np.repeat(np.arange(10), 3))
    with pytest.warns(FitWarning, match="0 components at the curve level"):
        fit = sfpca(copies, "subject", explained=1.0, smooth=smooth)
    assert fit.levels["curve"].scores.shape == (30, 0)
    assert "0 components" in fit.warnings[0]
    np.testing.assert_allclose(fit.fitted(), copies.values, atol=0.05)


def test_too_many_components_warn():
    with pytest.warns(FitWarning, match="fewer than the 9 asked for"):
        fit = sfpca(simulate((5, 8), noise=1), "a + b", n_components={"a": 9})
    assert len(fit.levels["a"].eigenvalues) == 4


def test_a_very_large_crossing_keeps_its_scores_and_warns_about_their_sds(monkeypatch):
    curves = simulate((12, 10), noise=0.5, keep=0.7)
    exact = sfpca(curves, "a + b", n_components=3)
    monkeypatch.setattr("gmfpca.numerics.solver.crossed.MOST_WORK", 0)
    with pytest.warns(FitWarning, match="score_sd"):
        fit = sfpca(curves, "a + b", n_components=3)
    np.testing.assert_allclose(fit.levels["b"].scores, exact.levels["b"].scores, atol=1e-7)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ("a + b + twin", {}, "'a' and 'twin' cannot be told apart"),
        ("a/twin", {}, "'a' and 'a:twin' cannot be told apart"),
        ("a * b + row", {}, "'row' and 'a:b' cannot be told apart"),
        ("a + site", {}, "'site' has one group"),
        ("a + speaker", {}, "'speaker', which is not a column"),
        ("a + gap", {}, "'gap' is missing in row 3"),
        ("a + curve", {}, "rename the column"),
        ("a +", {}, "cannot be parsed"),
        ("y ~ a", {}, "right side only"),
        ("log(a)", {}, "not a column name"),
        (None, {}, "give a string"),
        ("a + b", {"n_components": (2, 2)}, "levels a, b, curve"),
        ("a + b", {"n_components": {"c": 2}}, "levels a, b, curve"),
        ("a + b", {"n_components": 0}, "n_components=0"),
        ("a + b", {"explained": 95}, "explained=95"),
        ("a + b", {"smooth": "no"}, "smooth='no'"),
    ],
)
def test_bad_designs_and_options_are_refused(design, options, message):
    curves = simulate((5, 4))
    a, b, row = curves.table["a"], curves.table["b"], np.arange(20)
    table = {
        "a": a,
        "b": b,
        "twin": -a,
        "row": row,
        "site": 0 * a,
        "gap": a.mask(row == 3),
        "curve": b,
    }
    with pytest.raises(InputError, match=message):
        sfpca(Curves(curves.values, a, covariates=table), design, **options)


def test_terms_that_only_jointly_repeat_each_other_are_refused():
    """In a 2 x 2 Latin square, every pair of curves shares exactly one of the three factors."""
    table = {"row": [0, 0, 1, 1], "column": [0, 1, 0, 1], "letter": [0, 1, 1, 0]}
    curves = Curves(simulate((2, 2)).values, range(4), covariates=table)
    with pytest.raises(InputError, match="'row', 'column', 'letter' and 'curve' cannot be told"):
        sfpca(curves, "row + column + letter")


def test_the_design_is_judged_on_the_curves_that_have_data():
    curves = simulate((6, 2))
    with pytest.raises(InputError, match="'a' and 'curve' cannot be told apart"):
        sfpca(curves.mask(curves.table[["b"]].to_numpy() == 1), "a")
    with pytest.raises(InputError, match="do not vary"):
        sfpca(curves.with_values(np.full((12, 60), 0.3)), "a")
