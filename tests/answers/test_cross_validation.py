import numpy as np
import pytest
from scipy import special, stats

import gmfpca
from gmfpca import InputError
from gmfpca.answers.cross_validation import window_folds
from gmfpca.answers.held_out import log_predictive
from gmfpca.families import get_family

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def simulated(family):
    return gmfpca.simulate(family, n_subjects=40, n_visits=3, n_points=30, seed=0).curves


def test_every_fold_hides_two_whole_windows_of_each_curve():
    fold = window_folds((50, 100), 5, np.random.default_rng(0))
    assert (np.sum(fold != np.roll(fold, 1, axis=1), axis=1) == 10).all()
    assert all((np.sum(fold == k, axis=1) == 20).all() for k in range(5))
    assert len(np.unique(fold, axis=0)) > 20


@pytest.mark.parametrize(
    ("name", "y", "density"),
    [
        ("poisson", [0, 3, 5000], lambda y, at: stats.poisson.logpmf(y, np.exp(at))),
        ("binomial", [0, 1, 1], lambda y, at: stats.bernoulli.logpmf(y, special.expit(at))),
        ("gaussian", [-1, 3, 9], lambda y, at: stats.norm.logpdf(y, at, np.sqrt(2))),
    ],
)
def test_the_predictive_density_is_the_integral(name, y, density):
    y, mean, sd = np.array(y, float), np.array([1.0, -1, 2]), np.array([0.3, 1, 1.5])
    at, step = np.linspace(-14, 14, 20001, retstep=True)
    terms = density(y, at[:, None]) + stats.norm.logpdf(at[:, None], mean, sd)
    found = log_predictive(get_family(name), 2.0, y, np.ones(3), mean, sd)
    np.testing.assert_allclose(found, special.logsumexp(terms, axis=0) + np.log(step), atol=1e-3)


@pytest.mark.slow
def test_it_picks_the_true_number_of_components():
    models = {k: {"family": "gaussian", "n_components": k, "knots": 15} for k in (1, 4)}
    table = gmfpca.cross_validate(simulated("gaussian"), models, seed=1, folds=3)
    assert table["difference"][4] == 0 < 3 * table["difference_se"][1] < table["difference"][1]
    # No model predicts unseen cells better than their noise allows.
    assert table["loss"][4] > stats.norm.entropy()
    assert table.equals(gmfpca.cross_validate(simulated("gaussian"), models, seed=1, folds=3))


@pytest.mark.slow
def test_it_picks_the_true_family_and_compares_unlike_ones_by_squares():
    rng = np.random.default_rng(0)
    values = rng.poisson(rng.gamma(1, np.exp(rng.normal(2, 0.5, (60, 1))), (60, 20)))
    curves, options = gmfpca.Curves(values, np.arange(60)), {"n_components": 1, "knots": 4}
    models = {name: {"family": name, **options} for name in ("poisson", "negative_binomial")}
    table = gmfpca.cross_validate(curves, models, seed=1, folds=2)
    assert table["loss"].idxmin() == "negative_binomial" and set(table["measure"]) == {"log"}
    models["poisson"]["family"] = "gaussian"
    table = gmfpca.cross_validate(curves, models, seed=1, folds=2)
    assert set(table["measure"]) == {"squared"}
    assert values.var(axis=1).mean() < table["loss"].min() < values.var()


def test_bad_arguments():
    for models, options, message in [
        (["poisson"], {}, "models is a list"),
        ({}, {}, "is empty"),
        ({"a": {}}, {}, "Model 'a'.*family"),
        ({"a": {"family": "poisson", "knot": 3}}, {}, "Model 'a'.*knot"),
        ({"a": {"family": "binomial"}}, {}, "Model 'a'.*0 or 1"),
        ({"a": {"family": "quasi_poisson"}}, {"loss": "log"}, "has no density"),
        ({"a": {"family": "poisson"}}, {"folds": 31}, "exceeds the 30"),
    ]:
        with pytest.raises(InputError, match=message):
            gmfpca.cross_validate(simulated("poisson"), models, **options)
