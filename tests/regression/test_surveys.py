"""Survey designs in `fui` and `marginal`: against svyglm, and against repeated subjects."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gmfpca
from gmfpca import Survey
from gmfpca.families import get_family
from gmfpca.inference.survey import SampleDesign
from gmfpca.numerics.splines import Smoother, Splines
from gmfpca.numerics.workers import Workers
from gmfpca.regression.marginal.equations import WorkingCovariance
from gmfpca.regression.marginal.surfaces import SurfaceData

R = json.loads((Path(__file__).parents[1] / "fixtures/inference/svyglm.json").read_text())
SURVEY, GRID = Survey("w", "stratum", "psu"), np.linspace(0, 1, 12)
SMALL = {"knots": 4, "index_knots": 1}


def sample(family="gaussian", n_subjects=120):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(n_subjects), 4)
    table = {"w": subject % 4, "stratum": subject // 20, "psu": subject // 5 % 4, "one": 7.0}
    table |= {"x": rng.normal(size=len(subject)), "age": rng.random(n_subjects)[subject]}
    level = rng.normal(0, 0.6, n_subjects) + rng.normal(0, 0.5, n_subjects // 5).repeat(5)
    eta = (level[subject] + table["w"] / 3)[:, None] + np.outer(table["x"], GRID / 2)
    law = get_family(family)
    values = law.draw(rng, law.inverse_link(eta), 1, 2.0)
    return gmfpca.Curves(values, subject, grid=GRID, covariates=pd.DataFrame(table))


def repeated(curves):
    rows = np.repeat(np.arange(len(curves)), curves.table["w"])
    subject = curves.subject[rows] * 4 + pd.Series(rows).groupby(rows).cumcount().to_numpy()
    table = curves.covariates.iloc[rows].reset_index(drop=True)
    return gmfpca.Curves(curves.values[rows], subject, grid=GRID, covariates=table)


@pytest.mark.filterwarnings("ignore:The counts vary")
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_one_curve_a_subject_equals_svyglm(family):
    curves = gmfpca.Curves(R[family]["values"], np.arange(160), covariates=R["data"])
    fit = gmfpca.fui(curves, "x", family, survey=SURVEY)
    np.testing.assert_allclose(fit.raw, R[family]["estimates"], atol=1e-5)
    np.testing.assert_allclose(fit.se, R[family]["se"], rtol=0.01)
    assert fit.diagnostics["degrees_of_freedom"]["x"] == pytest.approx(15)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative_binomial"])
def test_fuis_whole_weights_are_repeated_subjects(family):
    curves, formula = sample(family), "x + (1 | subject)"
    fit, copies = gmfpca.fui(curves, formula, family, survey=SURVEY), repeated(curves)
    plain = gmfpca.fui(copies, formula, family)
    np.testing.assert_allclose(fit.raw, plain.raw, atol=1e-3)
    # REML's allowance for the fixed terms depends on the number of subjects.
    np.testing.assert_allclose(fit.variances, plain.variances, rtol=0.02, atol=3e-3)
    effects = fit.random_effects(smooth=False)
    np.testing.assert_allclose(effects.loc[1], plain.random_effects(smooth=False).loc[4], atol=0.01)
    assert effects.loc[::4].abs().to_numpy().mean() > 0.1  # those of weight zero are scored


def test_equal_and_rescaled_weights_change_no_estimate():
    curves = sample()
    rescaled = curves._replace(covariates=curves.covariates.assign(w=curves.table["w"] * 1e4))
    for run, estimate, se in [
        (
            lambda c, s: gmfpca.fui(c, "x + (1 | subject)", survey=s),
            lambda f: f.coefficients,
            lambda f: f.se,
        ),
        (
            lambda c, s: gmfpca.marginal(c, "age", survey=s, **SMALL),
            lambda f: f.surface(at=0.5),
            lambda f: f.se(),
        ),
    ]:
        equal, plain = run(curves, Survey("one")), run(curves, None)
        np.testing.assert_allclose(estimate(equal), estimate(plain), atol=1e-6)
        first, second = run(curves, SURVEY), run(rescaled, SURVEY)
        np.testing.assert_allclose(se(first), se(second), rtol=1e-5)
        assert np.mean(np.array(estimate(first) - estimate(plain))[:, 0]) > 0.05


def test_fuis_resamples_follow_the_design():
    curves, formula = sample(), "x + (1 | subject)"
    analytic = gmfpca.fui(curves, formula, survey=SURVEY)
    resampled = gmfpca.fui(curves, formula, survey=SURVEY, n_boot=150, seed=1)
    np.testing.assert_allclose((resampled.se / analytic.se).mean(), 1, atol=0.12)
    assert analytic.diagnostics["degrees_of_freedom"]["x"] == pytest.approx(24 - 6)
    with pytest.raises(gmfpca.InputError, match="joins several subjects"):
        gmfpca.fui(curves, "x + (1 | stratum/subject)", survey=SURVEY)


def test_marginals_weights_are_repeated_subjects_and_its_errors_the_designs():
    curves, rng = sample(), np.random.default_rng(1)
    smoother, splines = Smoother.on_grid(GRID, 3), Splines.even(0, 1, 4)
    working, design = (
        WorkingCovariance(*rng.normal(size=(2, 6, 2)), 0.7),
        SampleDesign.of(SURVEY, curves),
    )

    def solve(curves, design):
        covariates, subject = np.c_[np.ones(len(curves)), curves.table["x"]], curves.subject
        shared = curves.table["age"].to_numpy(), covariates, smoother, splines, workers, design
        problem = SurfaceData.prepare(curves.values, subject.factorize()[0], *shared)
        return problem, problem.solve(working, workers)

    with Workers(1) as workers:
        weighted, copies = solve(curves, design)[1], solve(repeated(curves), None)[1]
    scale = design.effective_weight.max() / 3
    assert weighted.equations.n_observations == pytest.approx(
        scale * copies.equations.n_observations
    )
    same = weighted.equations.solve(scale * copies.solution.weights).coefficients
    np.testing.assert_allclose(same[24:], copies.solution.coefficients[24:], atol=1e-6)

    # With one age for each unit, whose subjects share a level, the units are what counts.
    table = curves.covariates.assign(age=(curves.subject // 5 * 7 % 24).to_numpy())
    shifted = curves.values + rng.normal(0, 3, 24).repeat(20)[:, None]
    clustered = curves._replace(values=shifted, covariates=table)
    by_unit, by_subject = (
        gmfpca.marginal(clustered, "age", survey=survey, **SMALL).se(at=12).to_numpy().mean()
        for survey in (SURVEY, Survey("w"))
    )
    assert 1.5 < by_unit / by_subject < 2.6
