"""Step 3 finds each level's covariance in nested and crossed designs, and with slopes."""

import numpy as np
import pytest
from scipy import special

import gmfpca

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")

TURN = 2 * np.pi * np.arange(40) / 40
SHAPES = np.sqrt(2) * np.array([np.sin(TURN), np.cos(TURN), np.sin(2 * TURN)])
FORMULAS = {
    "nested": "(1 | subject/session)",
    "crossed": "(1 | subject) + (1 | session)",
    "slopes": "(1 + years | subject)",
}


def simulate(design, rng):
    """Return a table and linear predictors. Each level has one function, and an SD of 1."""
    sizes = (40, 20, 1) if design == "crossed" else (120, 3, 3)
    subject, session, _ = np.indices(sizes).reshape(3, -1)[:, rng.random(np.prod(sizes)) < 0.85]
    years = rng.normal(size=len(subject))

    def scores(codes):
        drawn = rng.normal(size=codes.max() + 1)
        return ((drawn - drawn.mean()) / drawn.std())[codes, None]

    if design == "slopes":
        upper = scores(subject) * (0.8 * SHAPES[0] + 0.6 * years[:, None] * SHAPES[1])
    else:
        second = session if design == "crossed" else 3 * subject + session
        upper = scores(subject) * SHAPES[0] + scores(second) * SHAPES[1]
    predictor = upper + scores(np.arange(len(subject))) * SHAPES[2]
    return subject, {"session": session, "years": years}, predictor


def functions_of(fit):
    """Return the first function of each level and term."""
    parts = [[own.eigenfunctions, *own.slopes.values()] for own in fit.levels.values()]
    return np.array([own.iloc[:, 0] for level in parts for own in level])


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("design", FORMULAS)
def test_mfpca_finds_each_levels_function(design, missing):
    rng = np.random.default_rng(1)
    subject, table, predictor = simulate(design, rng)
    values = 5 + predictor + rng.normal(0, 0.5, predictor.shape)
    values[rng.random(values.shape) < missing] = np.nan
    curves = gmfpca.Curves(values, subject, covariates=table)
    fit = gmfpca.mfpca(curves, formula=FORMULAS[design], n_components=1, knots=12)
    sizes = [0.8, 0.6, 1] if design == "slopes" else 1
    # The smallest level has 20 groups, which makes errors of about a tenth.
    np.testing.assert_allclose(
        np.abs(np.mean(functions_of(fit) * SHAPES, axis=1)), sizes, atol=0.05
    )
    for level in fit.levels.values():
        assert level.eigenvalues.item() == pytest.approx(1, abs=0.15)
    assert fit.noise_variance == pytest.approx(0.25, rel=0.1)
    assert np.mean((fit.fitted() - 5 - predictor) ** 2) < 0.05


@pytest.mark.parametrize("design", FORMULAS)
@pytest.mark.slow
def test_the_papers_method_finds_each_levels_function(design):
    rng = np.random.default_rng(2)
    subject, table, predictor = simulate(design, rng)
    values = rng.binomial(5, special.expit(predictor)).astype(float)
    values[::7, 10:20] = np.nan
    curves = gmfpca.Curves(values, subject, covariates=table, trials=5)
    options = {"n_components": 1, "knots": 12, "calibrate": False, "refine": False}
    fit = gmfpca.fit(curves, "binomial", formula=FORMULAS[design], periodic=True, **options)
    found = functions_of(fit)
    assert np.abs(np.mean(found * SHAPES, axis=1) / found.std(axis=1)).min() > 0.95
    for name, level in fit.levels.items():
        assert level.eigenvalues.item() == pytest.approx(1, abs=0.2)
        assert f"{name}_variance" in fit.bins


@pytest.mark.parametrize("call", [gmfpca.fit, gmfpca.local_fits])
def test_a_slope_through_two_visits_is_refused(call):
    subject, years = np.divmod(np.arange(40), 2)
    values = np.random.default_rng(3).poisson(2, (40, 10))
    curves = gmfpca.Curves(values, subject, covariates={"years": years})
    with pytest.raises(gmfpca.InputError, match="'subject' and 'visit' cannot be told apart"):
        call(curves, "poisson", formula="(1 + years | subject)")
