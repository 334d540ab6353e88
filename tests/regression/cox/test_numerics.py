"""The partial likelihood, its smoothing and the measures, against R, statsmodels and loops."""

import itertools

import numpy as np
import pytest
from scipy import special
from statsmodels.duration.hazard_regression import PHReg

from gmfpca.regression.cox import measures, scalar, surface_error
from gmfpca.regression.cox.baseline import Baseline, Risk
from gmfpca.regression.cox.likelihood import PartialLikelihood, maximise
from gmfpca.regression.cox.risk_sets import RiskSets
from gmfpca.regression.cox.smoothing import fit_smooth, marginal_likelihood

# R 4, survival 3.5-3:
#   i <- 1:60; x <- sin(i); z <- as.numeric(i %% 3 == 0); event <- i %% 4 != 1
#   time <- floor(4 * exp(-0.6 * x - 0.5 * z) * (1.05 + cos(7 * i)))
#   fit <- coxph(Surv(time, event) ~ x + z, ties = ties, eps = 1e-12, toler.chol = 1e-14)
#   summary(survfit(fit, data.frame(x = 0, z = 0)), times = c(0, 1, 3, 8))$cumhaz
ROW = np.arange(1, 61)
X, Z = np.sin(ROW), 1.0 * (ROW % 3 == 0)
TIME, EVENT = np.floor(4 * np.exp(-0.6 * X - 0.5 * Z) * (1.05 + np.cos(7 * ROW))), ROW % 4 != 1
COXPH = {
    "efron": {
        "coefficients": [0.756103731097, 0.653585110957],
        "se": [0.254337433907, 0.337496661846],
        "log_likelihood": -137.876122531241,
        "hazard": [0.105775127854, 0.248852250855, 0.448232872251, 2.058892120061],
    },
    "breslow": {
        "coefficients": [0.685002625383, 0.589658713347],
        "se": [0.251270250406, 0.335882438046],
        "log_likelihood": -142.271884719744,
        "hazard": [0.103931042285, 0.239879363832, 0.429295013329, 1.822282295876],
    },
}


def unstratified(linear_predictor):
    return Risk.exact(linear_predictor, np.zeros(len(linear_predictor), int))


def cohort(n=150, columns=6, seed=0, ties="efron"):
    random = np.random.default_rng(seed)
    design = random.normal(size=(n, columns))
    time = np.ceil(5 * random.exponential(np.exp(-design @ (0.8 / np.arange(1, columns + 1)))))
    return RiskSets.of(time, random.random(n) < 0.7, ties), design - design.mean(axis=0)


@pytest.mark.parametrize("fit", [scalar.fit_native, scalar.fit_statsmodels])
@pytest.mark.parametrize("ties", COXPH)
def test_tied_fit_and_baseline_match_coxph(fit, ties):
    estimate, expected = fit(RiskSets.of(TIME, EVENT, ties), np.column_stack([X, Z])), COXPH[ties]
    np.testing.assert_allclose(estimate.coefficients, expected["coefficients"], rtol=1e-6)
    np.testing.assert_allclose(np.sqrt(np.diag(estimate.covariance)), expected["se"], rtol=1e-6)
    assert estimate.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-10)
    survival = estimate.baseline.survival(unstratified(np.zeros(1)), np.array([0, 1, 3, 8]))
    np.testing.assert_allclose(-np.log(survival[0]), expected["hazard"], rtol=1e-6)
    concordance = measures.concordance(RiskSets.of(TIME, EVENT), estimate.risk.linear_predictor)
    assert concordance == pytest.approx(0.644391408115)


# coxph(Surv(time, event) ~ x + z + strata(i %% 5 %/% 2), ...) as above, with its concordance and
# each stratum's hazard at times 0 and 3; then the same with weights = 1 + i %% 7, robust = TRUE.
STRATIFIED = {
    "efron": {
        "fit": [0.601331670, 0.608559900, 0.254039286, 0.338852033, -94.147508902, 0.610983982],
        "hazard": [0.093788912, 0.460613631, 0.088595497, 0.574987046, 0.205925537, 0.302533746],
        "weighted": [0.463767011, 0.630607674, 0.242946670, 0.295083130],
    },
    "breslow": {
        "fit": [0.550871142, 0.579186673, 0.252120432, 0.338485209, -97.929085448, 0.604118993],
        "hazard": [0.093083810, 0.442999693, 0.087863144, 0.541097294, 0.185254786, 0.283457761],
        "weighted": [0.436914367, 0.595379426, 0.225885180, 0.272375015],
    },
}


@pytest.mark.parametrize("ties", STRATIFIED)
def test_strata_and_weights_match_coxph(ties):
    expected, design = STRATIFIED[ties], np.column_stack([X, Z])
    sets = RiskSets.of(TIME, EVENT, ties, ROW % 5 // 2)
    for fit in (scalar.fit_native, scalar.fit_statsmodels):
        found = fit(sets, design)
        measured = found.log_likelihood, measures.concordance(sets, found.risk.linear_predictor)
        numbers = [*found.coefficients, *np.sqrt(np.diag(found.covariance)), *measured]
        np.testing.assert_allclose(numbers, expected["fit"], rtol=1e-5)
    survival = found.baseline.survival(Risk.exact(np.zeros(3), np.arange(3)), np.array([0, 3]))
    np.testing.assert_allclose(-np.log(survival).ravel(), expected["hazard"], rtol=1e-5)
    sets = RiskSets.of(TIME, EVENT, ties, ROW % 5 // 2, 1.0 + ROW % 7)
    found = scalar.fit_native(sets, design)
    numbers = [*found.coefficients, *np.linalg.norm(found.influences(sets, design), axis=0)]
    np.testing.assert_allclose(numbers, expected["weighted"], rtol=1e-5)


def test_stepwise_follows_r():
    # w <- cos(3 * i); g <- factor(i %% 5); v <- sin(2.5 * i) + x
    # step(coxph(Surv(time, event) ~ x + z + w + g + v + x:w), direction = "both")$anova
    w, g = np.cos(3 * ROW), np.eye(5)[ROW % 5, 1:]
    design = np.column_stack([X, Z, w, g, np.sin(2.5 * ROW) + X, X * w])
    terms = {"x": [0], "z": [1], "w": [2], "g": [3, 4, 5, 6], "v": [7], "x:w": [8]}
    needs = {term: set() for term in terms} | {"x:w": {"x", "w"}}
    steps = scalar.select_stepwise(RiskSets.of(TIME, EVENT), design, terms, needs)
    assert [step.change for step in steps] == ["start", "- g", "- v", "- x:w", "- w"]
    expected = [293.426980414, 285.526490663, 283.527036401, 281.527789793, 279.752245062]
    np.testing.assert_allclose([step.aic for step in steps], expected, rtol=1e-9)


@pytest.mark.parametrize("ties", COXPH)
def test_derivatives_match_statsmodels(ties):
    sets, design = cohort(ties=ties)
    at = np.linspace(-0.5, 0.5, design.shape[1])
    model = PHReg(sets.time, design, status=sets.event.astype(int), ties=ties)
    likelihood = PartialLikelihood(sets, design @ at)
    score, information = likelihood.derivatives(design)
    assert likelihood.value == pytest.approx(model.loglike(at))
    np.testing.assert_allclose(score, model.score(at))
    np.testing.assert_allclose(information, -model.hessian(at))


ROUGHNESS = np.array([[0, 0, 1, 4, 0, 9], [0, 2, 0, 1, 5, 3]], dtype=float)


def test_marginal_likelihood_matches_quadrature():
    sets, design = cohort(columns=1)
    nodes, precision = np.linspace(-1, 2, 601), 30.0
    likelihood = np.array([PartialLikelihood(sets, design[:, 0] * b).value for b in nodes])
    prior = np.sqrt(precision / (2 * np.pi)) * np.exp(-precision * nodes**2 / 2)
    exact = np.log(np.exp(likelihood - likelihood.max()) @ prior * 0.005) + likelihood.max()
    laplace = marginal_likelihood(sets, design, np.ones((1, 1)), np.log([precision]))[0]
    assert laplace == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("ties", COXPH)
def test_marginal_likelihood_gradient_matches_differences(ties):
    sets, design = cohort(ties=ties)
    row = np.arange(len(design))
    sets = RiskSets.of(sets.time, sets.event, ties, stratum=row % 3, weight=1.0 + row % 4)

    def at(point):
        return marginal_likelihood(sets, design, ROUGHNESS, point)

    point = np.array([1.0, 2.0])
    differences = [(at(point + h)[0] - at(point - h)[0]) / 2e-3 for h in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(at(point)[1], differences, atol=1e-4)


def test_smoothing_reaches_the_best_of_a_grid():
    sets, design = cohort(seed=3)
    roughness = ROUGHNESS[1:]
    grid = [
        marginal_likelihood(sets, design, roughness, x) for x in np.arange(-2, 8, 0.05)[:, None]
    ]
    best = max(grid, key=lambda found: found[0])[2]
    fit = fit_smooth(sets, design, roughness)
    assert fit.converged
    np.testing.assert_allclose(fit.coefficients, best.coefficients, atol=3e-3)


@pytest.mark.parametrize("roughness", [ROUGHNESS[:1], ROUGHNESS])
def test_the_average_over_smoothing_matches_a_loop(roughness):
    sets, design = cohort()
    fit = fit_smooth(sets, design, roughness)
    information, meat = fit.information, 1.5 * fit.information + 1
    pull, steps = np.linalg.solve(fit.covariance, fit.coefficients), [0.25, 1.0][: len(roughness)]
    grids = [surface_error._candidates(information, roughness, *each) for each in enumerate(steps)]
    logs, means, covariances = [], [], []
    for point in itertools.product(*(np.column_stack(grid) for grid in grids)):
        weights, log_priors = np.transpose(point)
        penalty = weights @ roughness
        inverse = np.linalg.inv(information + np.diag(penalty))
        determinants = np.linalg.slogdet(inverse)[1] + np.log(penalty[penalty > 0]).sum()
        logs.append((pull @ inverse @ pull + determinants) / 2 + log_priors.sum())
        means.append(inverse @ pull)
        covariances.append(inverse @ (meat + np.diag(penalty)) @ inverse)
    mass = special.softmax(logs)
    shift, covariance = surface_error.average_over_smoothing(fit, roughness, meat)
    np.testing.assert_allclose(fit.coefficients + shift, mass @ means, atol=1e-6)
    between = np.cov(means, rowvar=False, aweights=mass, ddof=0)
    np.testing.assert_allclose(covariance, np.tensordot(mass, covariances, 1) + between, atol=1e-7)


def test_a_category_without_events_is_undetermined():
    sets, design = cohort(columns=2)
    spared = 1.0 * (~sets.event & (np.arange(len(design)) % 4 == 0))
    estimate = scalar.fit_statsmodels(sets, np.column_stack([design, spared]))
    assert estimate.undetermined.tolist() == [False, False, True]


def test_perfect_ordering_is_never_reported_as_a_clean_fit():
    time = np.arange(1.0, 201)
    fit = maximise(RiskSets.of(time, np.ones(200, bool)), ((100 - time) / time.std())[:, None])
    assert fit.undetermined.any() or not fit.converged


@pytest.mark.parametrize("n", [2, 7, 64, 201])
def test_concordance_matches_all_pairs(n):
    random = np.random.default_rng(n)
    time, risk = random.integers(1, 9, (2, n)).astype(float)
    event = random.random(n) < 0.6
    time[0], event[0] = 0, True
    later = (time[:, None] < time) | ((time[:, None] == time) & ~event)
    agreement = (1 + np.sign(risk[:, None] - risk)) / 2
    expected = agreement[event[:, None] & later].mean()
    assert measures.concordance(RiskSets.of(time, event), risk) == pytest.approx(expected)


def test_brier_score_of_a_small_case():
    # Censoring at 2 leaves 2/3 uncensored: the event at that time precedes it.
    sets = RiskSets.of(np.array([1.0, 2, 2, 3, 4]), np.array([True, True, False, True, False]))
    baseline = Baseline(np.zeros(3), np.array([1.0, 2, 3]), np.log(-np.log([0.8, 0.6, 0.3])))
    by_interval = [0, 0.8**2 + 4 * 0.2**2, 2 * 0.6**2 + 2 * 1.5 * 0.4**2]
    by_interval.append(2 * 0.3**2 + 1.5 * 0.3**2 + 1.5 * 0.7**2)
    score = measures.brier_score(sets, unstratified(np.zeros(5)), baseline, 4.0)
    assert score == pytest.approx(np.mean(by_interval) / 5)


def test_weights_recover_the_uncensored_brier_score():
    random = np.random.default_rng(0)
    risk = random.normal(size=20_000)
    failure, censoring = random.exponential(np.exp(-risk)), random.uniform(0, 2, len(risk))
    times = np.linspace(0.001, 1.5, 300)
    survival = np.exp(-np.exp(risk[:, None]) * times)
    sets = RiskSets.of(np.minimum(failure, censoring), failure < censoring)
    baseline = Baseline(0 * times, times, np.log(times))
    score = measures.brier_score(sets, unstratified(risk), baseline, 1.5)
    assert score == pytest.approx(np.mean(survival * (1 - survival)), rel=0.02)


def test_folds_share_the_events_evenly():
    event = np.arange(103) % 5 == 0
    fold = measures.assign_folds(event, 4, np.random.SeedSequence(0))
    assert np.ptp(np.bincount(fold)) <= 1
    assert np.ptp(np.bincount(fold[event])) <= 1
