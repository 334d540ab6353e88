"""The causes for which `mfpca`'s bands and eigenvalues could miss, one at a time."""

import numpy as np
import pytest

import gmfpca
from gmfpca.numerics.splines import Smoother

S = np.linspace(0, 1, 30)
WAVE = np.sqrt(2) * np.sin(3 * np.pi * S)


def draw(n_subjects, seed=0, gap=0):
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n_subjects), 4)
    scores = rng.normal(0, 0.3**0.5, len(subject))
    y = rng.normal(size=(n_subjects, 1))[subject] + np.outer(scores, WAVE)
    y += rng.normal(size=y.shape)
    after = np.arange(30) - rng.integers(31 - gap, size=(len(y), 1))
    y[(after >= 0) & (after < gap)] = np.nan
    table = {"dose": rng.normal(size=len(y)), "pair": subject < 2, "five": subject // 5 == 1}
    return gmfpca.Curves(y, subject, grid=S, covariates=table), scores


@pytest.mark.parametrize("method", [gmfpca.mfpca, lambda curves: gmfpca.sfpca(curves, "subject")])
def test_a_wiggly_eigenvalue_is_not_smoothed_away(method):
    curves, scores = draw(500)
    level = list(method(curves).levels.values())[1]
    assert level.eigenvalues.iloc[0] == pytest.approx(np.var(np.outer(scores, WAVE)), rel=0.05)
    assert np.corrcoef(level.eigenfunctions.iloc[:, 0], WAVE)[0, 1] ** 2 > 0.997


def test_imputed_cells_are_not_information():
    whole, gappy = (gmfpca.mfpca(draw(150, gap=gap)[0], formula="dose") for gap in (0, 15))
    seen = np.mean(~np.isnan(gappy.curves.values), axis=0)
    assert seen[12:18].max() < 0.25
    assert (gappy.se["dose"] / whole.se["dose"]).iloc[12:18].mean() > 1.15


def test_without_smoothing_the_standard_errors_are_cr2(monkeypatch):
    monkeypatch.setattr(
        "gmfpca.decomposition.effects.shrink", lambda _, energy, __: (1 + 0 * energy, 0 * energy)
    )
    curves = draw(20)[0]
    fit = gmfpca.mfpca(curves, formula="five", knots=6)
    basis, x = Smoother.on_grid(S, 6).orthonormal, np.c_[np.ones(80), curves.table["five"]]
    left = np.eye(80) - x @ np.linalg.pinv(x)
    residuals, moves = left @ curves.values @ basis @ basis.T, []
    for rows in np.split(np.arange(80), 20):
        values, axes = np.linalg.eigh(left[np.ix_(rows, rows)])
        moves.append(np.linalg.pinv(x)[:, rows] @ (axes / values**0.5) @ axes.T @ residuals[rows])
    np.testing.assert_allclose(fit.se.T, np.linalg.norm(moves, axis=0), rtol=0.003)


def test_a_group_of_two_gets_no_band_and_one_of_five_a_wide_one():
    with pytest.warns(gmfpca.FitWarning, match="Too few subjects inform 'pair[^,]* to support"):
        fit = gmfpca.mfpca(draw(60)[0], formula="pair + five")
    lower, upper = fit.bands(joint=False)
    _, pair, five = fit.se.columns
    assert fit.se[pair].isna().all() and lower[pair].isna().all()
    assert ((upper - lower) / fit.se / 2)[five].between(2.5, 2.8).all()  # t with 4 to 5


def test_visit_effects_have_the_errors_of_differences_within_subjects():
    fit = gmfpca.mfpca(draw(200)[0], visit_effects=True)
    names = [f"visit[{label}]" for label in fit.visit_effects]
    assert list(fit.se.columns) == ["Intercept", *names]
    lower, upper = fit.bands()
    np.testing.assert_allclose((lower + upper)[names] / 2, fit.visit_effects, atol=1e-12)
    unsmoothed = np.sqrt(1.3 * 3 / 4 / 200)  # the subjects' own variance cancels
    assert 0.2 * unsmoothed < fit.se[names].to_numpy().mean() < unsmoothed


def test_fit_withholds_the_same_band_and_leans_on_its_model_for_the_other():
    binary = draw(60)[0].threshold(0)
    with pytest.warns(gmfpca.FitWarning, match="Too few subjects inform 'pair[^,]* to support"):
        fit = gmfpca.fit(binary, "binomial", formula="pair + five", n_components=1, bin_width=0.2)
    _, pair, five = fit.se.columns
    assert fit.bands().upper[pair].isna().all()
    assert (
        (fit.bands(joint=False).upper[five] - fit.coefficients[five]) / fit.se[five]
    ).max() < 2.5
