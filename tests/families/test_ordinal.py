"""Ordered classes: against the binomial, R's clmm and known truths, and through every use."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import gmfpca
from benchmarks.truths import mse, oracle, with_bouts
from gmfpca import Curves, InputError
from tests.helpers.equality import assert_same
from tests.helpers.sampling import Classes

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning", "error::RuntimeWarning")
CUTS = np.array([0, 1.0, 3.0])
NAMES = ["still", "light", "brisk", "hard"]


@cache
def study(n_points=60):
    size = {"n_subjects": 100, "n_visits": 4, "n_points": n_points}
    return gmfpca.simulate("ordinal", **size, case=2, intercept=0.5, cutpoints=CUTS, seed=0)


@cache
def fitted():
    made = study().curves
    return gmfpca.fit(Curves(made.values, made.subject, grid=made.grid, classes=NAMES), "ordinal")


def covered(fit, truth):
    lower, upper = fit.intervals(link=True)
    return np.mean((lower < truth.linear_predictor()) & (truth.linear_predictor() < upper))


@pytest.mark.parametrize("options", [{}, {"calibrate": False, "refine": False, "n_components": 2}])
def test_two_classes_are_the_binomial(options):
    curves = study().curves.threshold(1)
    curves = curves.mask(np.random.default_rng(0).random(curves.values.shape) < 0.1)
    one, other = (gmfpca.fit(curves, family, **options) for family in ("ordinal", "binomial"))
    np.testing.assert_allclose(one.intervals(link=True), other.intervals(link=True), atol=1e-5)
    np.testing.assert_allclose(one.probabilities()[:, :, 1], other.fitted(), atol=1e-5)
    assert one.cutpoints.tolist() == [0]


def test_a_bin_agrees_with_clmm():
    clmm = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "clmm.csv")
    curves = Curves(clmm.filter(like="t."), clmm["subject"])
    found = gmfpca.local_fits(curves, "ordinal", bin_width=10, centres=[5]).linear_predictor[:, 0]
    assert np.corrcoef(found, clmm["predictor"])[0, 1] > 0.99
    assert np.abs(found - clmm["predictor"]).mean() < 0.05
    whole = gmfpca.fit(curves, "ordinal", bin_width=10)
    np.testing.assert_allclose(whole.cutpoints[1:], clmm.loc[0, ["second", "third"]], rtol=0.02)


def test_a_known_truth_is_recovered():
    fit, truth = fitted(), study().truth
    np.testing.assert_allclose(fit.cutpoints, CUTS, atol=0.06)
    assert mse(fit, truth) < 1.06 * mse(oracle(fit, truth), truth)
    assert 0.91 < covered(fit, truth) < 0.97
    assert fit.inflation == 1 and not fit.warnings


def test_intervals_cover_with_bouts():
    made = with_bouts(study(288), 0.8, seed=0, cutpoints=CUTS)
    fit = gmfpca.fit(made.curves, "ordinal")
    np.testing.assert_allclose(fit.cutpoints, CUTS, rtol=0.06)
    assert fit.inflation > 2 and 0.91 < covered(fit, made.truth) < 0.97


def test_reversed_classes_mirror_the_fit():
    fit, mirrored = (
        fitted(),
        gmfpca.fit(study().curves.with_values(3 - study().curves.values), "ordinal"),
    )
    np.testing.assert_allclose(mirrored.probabilities()[..., ::-1], fit.probabilities(), atol=0.01)


def test_probabilities_average_the_classes_over_the_posterior():
    fit = gmfpca.fit(study().curves[:80], "ordinal", n_components=2, calibrate=False)
    lower, upper = fit.intervals(2 * special.ndtr(1) - 1, link=True)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    at = fit.linear_predictor() + np.multiply.outer(nodes, (upper - lower) / 2)
    wanted = np.tensordot(weights / weights.sum(), Classes(at, fit.cutpoints).shares, 1)
    np.testing.assert_allclose(fit.probabilities(), wanted, atol=1e-3)
    np.testing.assert_allclose(fit.probabilities([3, 1]) @ np.arange(4), fit.fitted([3, 1]))


def test_a_covariate_effect_is_found_in_an_informative_survey():
    rng, s = np.random.default_rng(0), np.linspace(0, 1, 40)
    subject, x, own = np.repeat(np.arange(400), 2), *rng.normal(size=(2, 400))
    eta = (np.outer(x, np.cos(np.pi * s)) + own[:, None])[subject] + rng.normal(0, 0.5, (800, 1))
    chance = np.where(own > 0, 0.9, 0.3)
    table = {"x": x[subject], "weight": 1 / chance[subject]}
    curves = Curves(Classes(eta, CUTS).rvs(rng), subject, grid=s, covariates=table)
    curves = curves[(rng.random(400) < chance)[subject]]
    fit = gmfpca.fit(curves, "ordinal", formula="x", survey=gmfpca.Survey("weight"))
    lower, upper = fit.bands()
    for term, true in {"Intercept": 0, "x": np.cos(np.pi * s)}.items():
        assert ((lower[term] < true) & (true < upper[term])).all()
    np.testing.assert_allclose(fit.cutpoints, CUTS, atol=0.08)
    assert gmfpca.fit(curves, "ordinal", formula="x").mean.mean() > 0.3


def test_prediction_rotation_and_saving_keep_the_probabilities(tmp_path):
    fit = fitted()
    for same in (gmfpca.predict(fit, fit.curves), gmfpca.rotate(fit)):
        np.testing.assert_allclose(same.probabilities(), fit.probabilities(), atol=2e-3)
    gmfpca.save(fit, tmp_path / "fit.nc")
    assert_same(gmfpca.load(tmp_path / "fit.nc"), fit)
    gmfpca.export(fit, tmp_path)
    table = pd.read_csv(tmp_path / "cutpoints.csv")
    assert table["above"].tolist() == NAMES[1:]
    np.testing.assert_allclose(table["cutpoint"], fit.cutpoints)


def test_imputed_cells_take_the_classes_shares():
    fit, hidden = fitted(), np.zeros((400, 60), bool)
    hidden[::2, 10:25] = hidden[1::4, 40:] = True
    filled = gmfpca.impute(gmfpca.predict(fit, fit.curves.mask(hidden)), 5, seed=0)
    drawn = np.array([curves.values[hidden] for curves in filled])
    for k in range(4):
        assert np.mean(drawn == k) == pytest.approx(
            np.mean(fit.curves.values[hidden] == k), abs=0.025
        )
    assert np.corrcoef(drawn.mean(axis=0), fit.curves.values[hidden])[0, 1] > 0.4
    assert filled[0].classes == tuple(NAMES)


@pytest.mark.slow
def test_the_bootstrap_and_the_bin_widths_take_classes():
    curves, options = study().curves[:160], {"n_components": 1, "knots": 8}
    comparison = gmfpca.compare_bin_widths(curves, "ordinal", [4, 8], **options)
    assert comparison.table["held_out_loss"].between(0.8, np.log(4)).all()
    fit = comparison.fits[4]
    lower, upper = gmfpca.bootstrap(fit, n_boot=20, seed=0).mean_bands(joint=False)
    assert ((lower < fit.mean) & (fit.mean < upper)).all()


def test_odds_that_are_not_proportional_are_found():
    made, rng = study(), np.random.default_rng(0)
    latent = rng.logistic(made.truth.linear_predictor())
    gap = np.where(made.curves.grid < 0.5, 0.5, 3.0)
    curves = made.curves.with_values(1.0 * (latent > 0) + (latent > gap))
    with pytest.warns(gmfpca.FitWarning, match="odds are not proportional"):
        shares = gmfpca.check_model(gmfpca.fit(curves, "ordinal")).by_class
    np.testing.assert_allclose(shares["observed", "class 1"], np.mean(curves.values == 1, axis=0))
    sound = gmfpca.check_model(fitted()).by_class
    assert (sound["observed"] - sound["fitted"]).abs().max(axis=None) < 0.08


def test_the_stacked_plot_shows_the_mean_probabilities():
    axes = gmfpca.plot.probabilities(fitted())
    highest = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert len(axes.collections) == 4
    assert highest.max() == pytest.approx(fitted().probabilities()[..., 3].mean(0).max(), abs=1e-3)


def test_ordered_categoricals_read_as_their_codes(tmp_path):
    made, kind = study().curves[:8], pd.CategoricalDtype(NAMES, ordered=True)
    made = made.mask(np.eye(8, 60, dtype=bool))
    wide = pd.DataFrame(made.values).map(dict(enumerate(NAMES)).get).astype(kind).add_prefix("t")
    labelled = wide.assign(id=made.subject, day=np.arange(8))
    long = labelled.melt(["id", "day"], var_name="time").assign(time=np.repeat(np.arange(60), 8))
    labelled.to_parquet(tmp_path / "wide.parquet")
    for curves in (
        Curves(wide, made.subject),
        Curves.from_frame(labelled, "id", "day"),
        Curves.from_frame(long, "id", "day", time="time", value="value"),
        gmfpca.read_curves(tmp_path / "wide.parquet", "id", "day"),
    ):
        np.testing.assert_array_equal(curves.values, made.values)
        assert curves.classes == tuple(NAMES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.with_values(c.values + 1), "Class 0 has no cell"),
        (
            lambda c: c.with_values(np.where(c.values == 3, 9, c.values)),
            "Class 3 has no cell.*stray",
        ),
        (lambda c: c.with_values(np.where(c.values == 3, 999, c.values)), "999.*missing"),
        (lambda c: c.with_values(c.values - 1), "whole numbers"),
        (lambda c: c.with_values(c.values / 2), "whole numbers.*classify"),
        (lambda c: c.classify([1, 2, 50]), r"Class 3 \(50 or more\) has no cell.*other cuts"),
        (lambda c: Curves(c.values, c.subject, classes=NAMES[:3]), "numbered 0 to 2"),
    ],
)
def test_an_empty_class_or_a_stray_code_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        gmfpca.fit(change(study().curves), "ordinal")


def test_new_curves_may_lack_a_class_but_not_add_one():
    fit = fitted()
    calm = Curves(np.minimum(fit.curves.values[:4], 1), [0] * 4, grid=fit.curves.grid)
    assert gmfpca.predict(fit, calm).probabilities().shape == (4, 60, 4)
    with pytest.raises(InputError, match="knows the classes 0 to 3"):
        gmfpca.predict(fit, calm.with_values(4 * calm.values))
    with pytest.raises(InputError, match="classes"):
        gmfpca.predict(fit, calm.classify([1, 2, 3]))
