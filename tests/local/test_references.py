"""The native local fits against lme4's and statsmodels'."""

import json

import numpy as np
import pandas as pd
import pytest

import gmfpca
from tests.helpers.flat_curves import flat_curves

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def correlations(left, right):
    return np.array([np.corrcoef(a, b)[0, 1] for a, b in zip(left.T, right.T, strict=True)])


def test_daytime_bins_agree_with_lme4_and_night_ones_are_not_inflated(shared):
    frame = pd.read_csv(shared / "data" / "nhanes_active_50plus.csv.gz", nrows=1204)
    curves = gmfpca.Curves(frame.filter(regex=r"^t\d+$").to_numpy(), frame["SEQN"])
    lme4 = pd.DataFrame(json.loads((shared / "reference" / "local_glmm_nhanes.json").read_text()))
    fits = gmfpca.local_fits(
        curves, "binomial", bin_width=30, periodic=True, centres=lme4["centre"]
    )
    lme4, day, night = lme4.set_index("centre"), [420, 720, 1260], [0, 180]
    agreement = correlations(fits.linear_predictor, np.column_stack(lme4["linear_predictor"]))
    assert agreement[2:].min() > 0.995
    columns = ["intercept", "subject_variance", "visit_variance"]
    np.testing.assert_allclose(fits.table.loc[day, columns], lme4.loc[day, columns], rtol=0.2)
    assert fits.table["converged"].all()
    assert (fits.table.loc[night, "visit_variance"] < lme4.loc[night, "visit_variance"] / 2).all()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("design", ["nested", "crossed"])
def test_nested_and_crossed_variances_agree_with_lme4(design, family):
    curves, options, estimates = flat_curves(design, family)
    table = gmfpca.local_fits(curves, **options, bin_width=40, centres=[20]).table
    lme4 = estimates["lme4"].filter(like="variance")
    found = [table[f"{name.split()[1]}_variance"].item() for name in lme4.index]
    # Taking crossed levels for independent leaves out a shift between them: up to one group in 20.
    np.testing.assert_allclose(found, lme4, rtol=0.05 if design == "crossed" else 0.02)
    assert table["intercept"].item() == pytest.approx(
        estimates["lme4"]["beta Intercept"], abs=0.005
    )


@pytest.mark.parametrize("design", ["nested", "crossed", "slopes"])
def test_the_engines_agree_in_any_design(design):
    curves, options, _ = flat_curves(design, "poisson")
    native, peer = both_engines(curves, **options, centres=[20])
    assert correlations(native.linear_predictor, peer.linear_predictor).min() > 0.99
    assert list(native.table) == list(peer.table)


def both_engines(curves, family, **options):
    options = {"bin_width": 8, "centres": [0, 40]} | options
    return [
        gmfpca.local_fits(curves, family, engine=engine, **options)
        for engine in ("native", "statsmodels")
    ]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("n_visits", [1, 4])
def test_the_engines_agree(family, n_visits):
    curves = gmfpca.simulate(family, n_subjects=50, n_visits=n_visits, n_points=101, seed=0).curves
    native, peer = both_engines(curves, family)
    assert correlations(native.linear_predictor, peer.linear_predictor).min() > 0.99
    # statsmodels' posterior ignores the correlation of a subject with its curves, and shrinks more.
    assert 0.8 < peer.linear_predictor.std() / native.linear_predictor.std() < 1.05
    assert peer.table["converged"].all()
    np.testing.assert_allclose(native.table["intercept"], peer.table["intercept"], atol=0.1)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_engines_agree_with_trials_exposure_gaps_and_visit_effects(family):
    rng = np.random.default_rng(1)
    subject, visit = np.divmod(rng.permutation(180)[:160], 3)
    predictor = (rng.normal(size=60)[subject] + rng.normal(0, 0.7, 160) + visit - 1)[:, None]
    if family == "binomial":
        size = {"trials": rng.integers(1, 4, (160, 50))}
        values = rng.binomial(size["trials"], 1 / (1 + np.exp(-predictor)))
    else:
        size, values = {"exposure": 0.01}, rng.poisson(np.exp(predictor), (160, 50))
    curves = gmfpca.Curves(values, subject, visit, **size).mask(rng.random((160, 50)) < 0.2)
    native, peer = both_engines(curves, family, visit_effects=True)
    assert correlations(native.linear_predictor, peer.linear_predictor).min() > 0.99
    assert np.abs(native.linear_predictor - peer.linear_predictor).mean() < 0.15


@pytest.mark.slow
def test_a_whole_fit_is_the_same_with_either_engine():
    curves = gmfpca.simulate(
        "poisson", n_subjects=20, n_visits=2, n_points=16, case=2, seed=0
    ).curves
    native, peer = (
        gmfpca.fit(curves, "poisson", n_components=2, local=engine)
        for engine in ("native", "statsmodels")
    )
    assert np.corrcoef(native.linear_predictor().flat, peer.linear_predictor().flat)[0, 1] > 0.99
