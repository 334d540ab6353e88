"""The likelihood of groups with few events, against dense integration over their effects."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special

import gmfpca
from gmfpca.families import get_family
from gmfpca.regression.fui.estimates import Block
from gmfpca.regression.fui.fitting import fit_block, refit_block
from gmfpca.regression.fui.generalized import dispersion_of, marginal_loss
from gmfpca.regression.fui.model import Model

pytestmark = pytest.mark.filterwarnings("error")

CASES = [
    (kind, effects)
    for kind in ("binary", "binomial", "poisson", "negative_binomial")
    for effects in ("intercept", "slope", "visit")
    if (kind, effects) not in {("binary", "visit"), ("negative_binomial", "visit")}
]


class Rare:
    """Subjects with four curves at one point, some missing, and their exact loss."""

    def __init__(self, kind, effects, n_subjects):
        rng, self.effects = np.random.default_rng(1), effects
        self.family = get_family(kind.replace("binary", "binomial"))
        subject = np.arange(4 * n_subjects) // 4
        x = np.column_stack([np.ones(len(subject)), rng.normal(size=len(subject))])
        random, codes = {
            "intercept": ([x[:, :1]], [subject]),
            "slope": ([x], [subject]),
            "visit": ([x[:, :1]] * 2, [subject, np.arange(len(subject))]),
        }[effects]
        self.model = Model.build(x, random, codes, kind == "negative_binomial")
        self.size = rng.choice([0, 1, 1, 1, 1, 1 if kind == "binary" else 2], (len(x), 1)) * 1.0
        eta = x @ [-3, 0.3] + rng.normal(0, 1.5, n_subjects)[subject]
        eta += rng.normal(0, 0.6, len(x)) * (effects == "visit")
        eta += rng.normal(0, 0.6, n_subjects)[subject] * x[:, 1] * (effects == "slope")
        rate = self.family.inverse_link(eta[:, None])
        self.y = self.family.draw(rng, rate, np.maximum(self.size, 1), 2.0) * (self.size > 0) * 1.0
        self.block = Block(np.where(self.size > 0, self.y, np.nan), self.size)

    def exact(self, parameters, counts=1.0):
        model, y, size = self.model, self.y[:, :, None], self.size[:, :, None]
        nodes = np.linspace(-6, 6, 201 if self.effects == "intercept" else 41)
        log_mass = special.log_softmax(-(nodes**2) / 2)
        loading = model.random @ model.factor(parameters[None, 2:])[:, :, 0]
        eta = (model.fixed @ parameters[:2])[:, None, None] + loading[:, :1, None] * nodes[:, None]
        if self.effects != "intercept":
            eta = eta + loading[:, 1:, None] * nodes
        if self.family.bounded:
            cells = y * eta - size * np.logaddexp(0, eta)
        elif model.dispersed:
            theta = dispersion_of(parameters[-1])
            cells = special.gammaln(y + theta) - special.gammaln(theta) + theta * np.log(theta)
            cells = cells + y * eta - (y + theta) * np.log(theta + size * np.exp(eta))
        else:
            cells = y * eta - size * np.exp(eta)
        if self.effects == "visit":
            cells = special.logsumexp(cells + log_mass, axis=2, keepdims=True)
        subjects = cells.reshape(-1, 4, *cells.shape[1:]).sum(axis=1) + log_mass[:, None]
        subjects += log_mass if self.effects == "slope" else 0
        return -np.sum(counts * special.logsumexp(subjects, axis=(1, 2)))


@pytest.mark.parametrize(("kind", "effects"), CASES)
def test_the_gradient_is_that_of_the_loss_and_near_the_exact_one(kind, effects):
    case, point = Rare(kind, effects, 120), np.arange(1)
    theta = {"intercept": [1.5], "slope": [1.5, 0.2, 0.6], "visit": [1.5, 0.6]}[effects]
    at = np.array([-3, 0.3, *theta, *[0.7] * case.model.dispersed])
    loss = marginal_loss(case.model, case.family, case.y, case.size)
    gradient = loss(at[None], point)[1][0]
    own = optimize.approx_fprime(at, lambda p: loss(p[None], point)[0][0], 1e-4)
    np.testing.assert_allclose(gradient, own, atol=0.01 * np.abs(own).max())

    exact = optimize.approx_fprime(at, case.exact, 1e-6)
    laplace = marginal_loss(replace(case.model, laplace=True), case.family, case.y, case.size)
    errors = [np.abs(g - exact).max() for g in (gradient, laplace(at[None], point)[1][0])]
    assert errors[0] < errors[1] * (0.002 if effects == "intercept" else 0.7)


@pytest.mark.parametrize("kind", ["binary", "poisson", "negative_binomial"])
def test_fits_and_resamples_maximise_the_exact_likelihood(kind):
    case = Rare(kind, "intercept", 300)
    counts = np.random.default_rng(0).multinomial(300, np.full(300, 1 / 300)) * 1.0
    fit = fit_block(case.block, case.model, case.family)
    resampled, failures = refit_block((case.block, fit), counts[None], case.model, case.family)
    assert fit.converged.all() and not failures
    for beta, weight in ((fit.beta[0], 1.0), (resampled[0, 0], counts)):
        start = np.array([-3, 0.3, 1.5, *[0.7] * case.model.dispersed])
        exact = optimize.minimize(case.exact, start, (weight,), tol=1e-3).x
        np.testing.assert_allclose(beta, exact[:2], atol=0.005)


@pytest.mark.parametrize(
    ("family", "random"),
    [
        ("binomial", "(1 | subject)"),
        ("binomial", "(1 + x | subject)"),
        ("poisson", "(1 | subject) + (1 | subject:visit)"),
    ],
)
def test_the_intercepts_band_covers_where_laplaces_does_not(family, random):
    rng, subject, law = np.random.default_rng(0), np.arange(1600) // 4, get_family(family)
    eta = rng.normal(-3.5, 1.6, (400, 12))[subject]
    values = law.draw(rng, law.inverse_link(eta), np.ones(eta.shape), 1.0)
    curves = gmfpca.Curves(values, subject, covariates={"x": rng.normal(size=1600)})
    lower, upper = gmfpca.fui(curves, f"x + {random}", family, n_jobs=1).bands()
    assert (lower["Intercept"] < -3.5).all() and (upper["Intercept"] > -3.5).all()
    with pytest.warns(gmfpca.FitWarning, match="The Laplace approximation inflates"):
        biased = gmfpca.fui(curves, f"x + {random}", family, laplace=True, n_jobs=1)
    assert biased.raw["Intercept"].mean() < -4


@pytest.mark.parametrize("random", ["(1 | subject)", "(1 | subject) + (1 | subject:visit)"])
def test_large_counts_agree_with_laplace(random):
    rng, subject = np.random.default_rng(0), np.arange(200) // 4
    eta = rng.normal(9, 1, (50, 4))[subject] + rng.normal(0, 0.5 * ("visit" in random), (200, 4))
    curves = gmfpca.Curves(rng.poisson(np.exp(eta)), subject)
    ours, laplace = (gmfpca.fui(curves, random, "poisson", laplace=b) for b in (False, True))
    np.testing.assert_allclose(ours.raw, laplace.raw, atol=1e-4)
    np.testing.assert_allclose(ours.se, laplace.se, rtol=0.01)


def test_the_remaining_bias_of_several_effects_is_reported_in_a_large_study():
    rng, subject = np.random.default_rng(0), np.arange(2400) // 4
    values = rng.logistic(size=(2400, 4)) < rng.normal(-4, 2.2, (600, 4))[subject]
    curves = gmfpca.Curves(values, subject, covariates={"x": rng.normal(size=2400)})
    with pytest.warns(gmfpca.FitWarning, match="With several random effects"):
        gmfpca.fui(curves, "x + (1 + x | subject)", "binomial", n_jobs=1)
