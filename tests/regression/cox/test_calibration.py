"""The allowance for the features' error, against dense algebra and known truths."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gmfpca
from gmfpca.regression.cox import spread
from gmfpca.regression.cox.calibration import Calibration
from gmfpca.regression.cox.evidence import Evidence, Posteriors
from gmfpca.regression.cox.frailty import UncertainDesign, fit_uncertain
from gmfpca.regression.cox.risk_sets import RiskSets
from gmfpca.regression.cox.wald import Wald
from tests.helpers.cox import EIGENVALUES, LOADINGS, exact_fit, followed, true_scores

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning", "error::RuntimeWarning")


def cox(fit, formula="z", **options):
    return gmfpca.score_cox(fit, "time", "event", formula, **options)


@pytest.fixture(scope="module")
def fit():
    """The first score has log hazard ratio 1; z has none, but goes with that score."""
    random = np.random.default_rng(0)
    scores = true_scores(random, 4000)
    z = 0.6 * scores[:, 0] + 0.8 * random.normal(size=4000)
    table = followed(random, scores[:, 0], z=z, site=np.arange(4000) % 5)
    return exact_fit(random, scores, table, visits=1 + np.arange(4000) % 3)


def test_the_likelihood_of_a_spread_is_that_of_the_curves(fit):
    found = Posteriors.of(fit, np.array([2]), list(fit.features())).visits[0].log_likelihood()[0]
    shared = LOADINGS["subject"].T * EIGENVALUES["subject"] @ LOADINGS["subject"]
    own = LOADINGS["visit"].T * EIGENVALUES["visit"] @ LOADINGS["visit"]

    def density(ratio):
        covariance = np.kron(np.ones((3, 3)), shared) + np.kron(np.eye(3), ratio * own)
        values = fit.curves.values[fit.curves.subject == 2].ravel()
        return stats.multivariate_normal.logpdf(values, cov=covariance + 0.3 * np.eye(9))

    expected = [density(ratio) - density(1) for ratio in np.exp(spread._LOG_RATIOS)]
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_true_effects_are_recovered_and_leave_nothing_in_a_covariate(fit):
    table = cox(fit, features="subject").table
    assert table.loc["subject_1", "coefficient"] == pytest.approx(1, abs=0.1)
    assert table.loc["z", "p_value"] > 0.05
    plain = cox(fit, features="subject", calibrate=False).table
    assert plain.loc["subject_1", "coefficient"] < 0.85 and plain.loc["z", "p_value"] < 1e-6


def test_variability_is_not_the_amount_of_data():
    random = np.random.default_rng(1)
    frailty = random.normal(size=3000)
    weak = special.ndtr(frailty)
    visits, noise = np.ceil(7 - 5.5 * weak).astype(int), 0.2 / (1 - 0.8 * weak)
    table = followed(random, frailty)
    fit = exact_fit(random, true_scores(random, 3000), table, visits, noise)
    calibrated, plain = cox(fit, None), cox(fit, None, calibrate=False)
    assert abs(np.corrcoef(calibrated.features["visit_1_sd"], weak)[0, 1]) < 0.04
    assert calibrated.table.loc["visit_1_sd", "p_value"] > 0.05
    assert "barely differ beyond noise in visit_1_sd" in calibrated.headline()[-1]
    assert plain.table.loc["visit_1_sd", "p_value"] < 1e-9


def test_variability_that_matters_is_found_at_its_size():
    random = np.random.default_rng(2)
    sd = 0.8 * np.exp(0.4 * random.normal(size=3000))
    fit = exact_fit(random, true_scores(random, 3000), followed(random, sd), visits=6, sd=sd)
    result = cox(fit, None)
    row, plain = (r.table.loc["visit_1_sd"] for r in (result, cox(fit, None, calibrate=False)))
    assert row["coefficient"] == pytest.approx(1, abs=0.2)
    assert stats.norm.isf(row["p_value"]) > 0.9 * stats.norm.isf(plain["p_value"])
    explained = np.corrcoef(result.features["visit_1_sd"], sd)[0, 1] ** 2
    assert result.reliability["visit_1_sd"] == pytest.approx(explained, abs=0.06)


def test_a_subject_moves_the_calibration_as_its_influence_says():
    random = np.random.default_rng(3)
    covariates = np.column_stack([np.ones(2000), random.normal(size=2000)])
    noisy = covariates[:, 1:] + random.normal(size=(2000, 2)) * np.sqrt(1 + 1 / 2)
    evidence = Evidence(np.tile(2 * np.eye(2), (2000, 1, 1)), 2 * noisy)
    pull, weight = noisy[:, ::-1] ** 3, np.ones(2000)

    def total(weight):
        model = Calibration.learn(evidence, covariates, weight)
        return np.sum(pull * model.posterior(evidence, covariates)[0])

    found = Calibration.learn(evidence, covariates, weight)
    influence = found.influences(evidence, covariates, weight, [pull])[7, 0]
    assert total(weight + (np.arange(2000) == 7)) - total(weight) == pytest.approx(influence, 0.02)


def test_the_frailty_equations_move_as_their_derivatives_say(monkeypatch):
    monkeypatch.setattr(UncertainDesign, "real_share", lambda *_: 1.0)
    random = np.random.default_rng(4)
    columns, error = random.normal(size=(300, 2)), random.uniform(0.1, 0.8, (300, 1, 1))
    table = followed(random, columns[:, 0] + np.sqrt(error[:, 0, 0]) * random.normal(size=300))
    one = 0.01 * (np.arange(300) == np.flatnonzero(table["event"])[0])

    def solve(weight):
        sets = RiskSets.of(table["time"], table["event"], weight=weight)
        return fit_uncertain(sets, UncertainDesign(columns, np.array([[[1.0], [0]]]), error))

    found = solve(np.ones(300))
    moved = solve(1 + one).estimate.coefficients - found.estimate.coefficients
    np.testing.assert_allclose(moved, one @ found.linearised.influences, rtol=0.02, atol=1e-6)


def test_limits_exclude_zero_just_when_the_test_does():
    coefficients = np.linspace(-8, 8, 161) + 1e-3
    wald = Wald(np.eye(161), np.ones(161), np.full(161, 0.7))
    lower, upper = wald.limits(coefficients, 0.95)
    np.testing.assert_array_equal((lower > 0) | (upper < 0), wald.p_values(coefficients) < 0.05)


def test_new_subjects_are_calibrated_as_the_fitted_ones(fit):
    result = cox(fit, "z * subject_1 + strata(site)", per_sd=True)
    assert result.counts.tolist() == [4000, 0, 0, 0]
    pd.testing.assert_series_equal(result.predict(fit), result.linear_predictor, atol=1e-9)
    survival = result.survival(fit, [0.5])
    pd.testing.assert_frame_equal(survival, result.survival(times=[0.5]), atol=1e-6)
    # Averaging over the error in each subject's hazard gives the share that does survive.
    time, event = result.follow_up["time"], result.follow_up["event"]
    observed = stats.ecdf(stats.CensoredData.right_censored(time, ~event))
    assert survival.mean().item() == pytest.approx(observed.sf.evaluate(0.5), abs=0.004)


def test_designs_that_cannot_support_a_test_say_so():
    random = np.random.default_rng(5)
    scores = true_scores(random, 200)
    table = followed(random, scores[:, 0], pair=np.arange(200) < 2, five=np.arange(200) >= 195)
    table["event"] |= table["pair"] | table["five"]
    with pytest.warns(gmfpca.FitWarning, match="Too few subjects inform 'pair' to"):
        result = cox(exact_fit(random, scores, table), "pair + five")
    assert result.table["p_value"].isna().tolist() == [True, False, False, False, False]
    ax = gmfpca.plot.hazard_ratios(result)
    plt.close(ax.figure)
    assert [label.get_text() for label in ax.get_yticklabels()][:2] == ["pair (no test)", "five"]
    faint = exact_fit(random, scores, table, visits=2, noise=10)
    with pytest.warns(gmfpca.FitWarning, match="too little about .* visit_1_sd"):
        assert "visit_1_sd" not in cox(faint, None).coefficients
    with pytest.raises(gmfpca.InputError, match="too little about"):
        cox(faint, None, features=["visit_1_sd"])
