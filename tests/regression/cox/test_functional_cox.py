import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmfpca
from gmfpca.plot.cox import cox_density, cox_surface
from gmfpca.regression.cox import averages, measures
from gmfpca.regression.cox.risk_sets import RiskSets
from tests.helpers.cox import followed

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning", "error::RuntimeWarning")

TRANSFORMS = [
    *((name, None) for name in (None, "quantile", "standardised", "cumulative")),
    ("quantile", "age"),
    ("standardized", "age + sex"),
]


def cox(curves, *arguments, **options):
    return gmfpca.functional_cox(curves, "time", "event", *arguments, **options)


@pytest.fixture(scope="module")
def curves():
    """Skewed, partly tied curves whose distribution changes along the grid."""
    plain = gmfpca.simulate_survival("xs", n_subjects=400, n_points=24, seed=0).curves
    random = np.random.default_rng(1)
    table = plain.covariates.assign(
        age=random.uniform(50, 85, 400), sex=random.choice(["f", "m"], 400)
    )
    values = np.floor(np.exp(2 * plain.values) * (2 + plain.grid))
    return gmfpca.Curves(values, [f"s{i}" for i in range(400)], covariates=table)


@pytest.fixture(scope="module")
def result(curves):
    return cox(curves, "age + sex", transform="quantile")


@pytest.mark.parametrize(("model", "transform"), [("additive", "quantile"), ("linear", None)])
def test_nhanes_matches_mgcv(nhanes, shared, model, transform):
    reference = json.loads((shared / "reference" / "cox_nhanes.json").read_text())
    options = {"model": model, "transform": transform, "periodic": True, "ties": "breslow"}
    fit = gmfpca.functional_cox(nhanes, "permth_exm", "mortstat", "age + gender", **options)
    expected, term = reference[model], fit.functional_term[reference["SEQN"]]
    assert np.corrcoef(term, expected["functional_term"])[0, 1] > 0.999
    assert term.std() == pytest.approx(np.std(expected["functional_term"]), rel=0.01)
    assert fit.concordance == pytest.approx(expected["concordance"], abs=5e-4)
    assert fit.edf == pytest.approx(expected["edf"], abs=0.15)
    np.testing.assert_allclose(fit.coefficients, list(expected["coefficients"].values()), rtol=0.01)


@pytest.fixture(scope="module")
def nhanes(shared):
    path = shared / "data" / "nhanes_active_50plus.csv.gz"
    return gmfpca.read_curves(path, subject="SEQN", visit="day").coarsen(10, "mean")


@pytest.mark.parametrize("name", ["2x", "xs", "x^3s", "sin(xs)"])
def test_known_surfaces_are_recovered(name):
    simulated = gmfpca.simulate_survival(name, n_subjects=10_000, n_points=30, seed=0)
    truth, fit = simulated.truth, cox(simulated.curves)

    def error(model):
        return ((model.surface(truth.surface.columns) - truth.surface) ** 2).mean(axis=None)

    assert error(fit) < 0.1 * (truth.surface**2).mean(axis=None)
    hazard = fit.baseline_hazard.asof(8.0)
    assert hazard == pytest.approx(truth.baseline_hazard.asof(8.0), rel=0.1)
    if name == "x^3s":
        assert error(fit) < error(cox(simulated.curves, model="linear")) / 2


def test_linear_slope_and_its_standard_errors():
    errors = []
    for seed in range(40):
        curves = gmfpca.simulate_survival("xs", n_subjects=500, n_points=12, seed=seed).curves
        slope = cox(curves, model="linear").coefficient_function()
        errors.append((slope["estimate"] - 2 * curves.grid) / slope["se"])
    assert abs(np.mean(errors)) < 0.25
    assert 0.45 < np.std(errors) < 1  # the errors also allow for curvature that is not there


@pytest.mark.parametrize("model", ["linear", "additive"])
def test_errors_allow_for_a_curve_that_smoothing_flattened(model):
    random, grid, order = np.random.default_rng(1), np.linspace(0, 1, 30), np.arange(8)[:, None]
    values = random.normal(size=(300, 8)) @ (np.cos(np.pi * order * grid) * (1 + order) ** -0.75)
    slope = 1.4 * np.sin(2 * np.pi * grid)
    table = followed(random, values @ slope / 30)
    fit = cox(gmfpca.Curves(values, range(300), grid=grid, covariates=table), model=model)
    error = fit.surface(2)[2.0] - slope * (2 - values.mean(axis=0))
    assert np.abs(np.diff(fit.surface(2)[2.0] / (2 - values.mean(axis=0)), 2)).max() < 0.003
    assert np.mean(np.abs(error) < 1.96 * fit.surface_se(2)[2.0]) > 0.7


def test_linear_surface_is_slope_times_centred_value(curves):
    fit = cox(curves, model="linear")
    slope, centred = fit.coefficient_function(), 7 - curves.values.mean(axis=0)
    np.testing.assert_allclose(fit.surface(7)[7.0], slope["estimate"] * centred)
    np.testing.assert_allclose(fit.surface_se(7)[7.0], slope["se"] * abs(centred))
    assert (fit.coefficient_function(joint=True)["upper"] > slope["upper"]).all()


@pytest.mark.parametrize(("transform", "given"), TRANSFORMS)
def test_surface_is_centred_and_averages_to_the_term(curves, transform, given):
    fit = cox(curves, "age + sex", transform=transform, given=given)
    along = np.array([fit.surface(x).loc[s] for s, x in fit.transformed().items()])
    np.testing.assert_allclose(along.sum(axis=1), 0, atol=1e-9)
    np.testing.assert_allclose(along.mean(axis=0), fit.functional_term, atol=1e-10)
    scalars = np.column_stack([curves.covariates["age"], curves.covariates["sex"] == "m"])
    np.testing.assert_allclose(fit.predict(), scalars @ fit.coefficients + fit.functional_term)
    # One new subject gets what it got among all: nothing is learnt again.
    assert fit.predict(curves[[17]]).to_dict() == pytest.approx({"s17": fit.predict()["s17"]})


def test_marginal_transforms_match_their_definitions(curves):
    values = curves.values
    expected = {
        "quantile": stats.rankdata(values, "max", axis=0) / len(values),
        "standardised": stats.zscore(values, ddof=1),
        "cumulative": values.cumsum(axis=1) / values.shape[1],
    }
    for name, transformed in expected.items():
        np.testing.assert_allclose(cox(curves, transform=name).transformed(), transformed)


@pytest.mark.parametrize("transform", ["quantile", "standardised"])
def test_conditional_transforms_recover_the_noise(transform):
    random = np.random.default_rng(0)
    age, noise = random.uniform(-1, 1, (2000, 1)), random.normal(size=(2000, 60))
    values = (age + age**2) * np.linspace(0, 1.5, 60) + np.exp(0.4 * age) * noise
    table = {"age": 65 + 15 * age[:, 0], "time": random.random(2000), "event": np.ones(2000)}
    curves = gmfpca.Curves(values, range(2000), covariates=table)
    truth = stats.norm.cdf(noise) if transform == "quantile" else noise
    conditional, marginal = (
        np.std(
            cox(curves, model="linear", transform=transform, given=given).transformed().values
            - truth
        )
        for given in ("age", None)
    )
    assert conditional < 0.1 * truth.std()
    assert conditional < marginal / 4


def test_units_and_row_order_do_not_matter(curves):
    fit = cox(curves, "age")
    order = np.random.default_rng(0).permutation(len(curves))
    table = curves.covariates.eval("age = age * 1e6 + 1e9").eval("time = time * 365")
    moved = gmfpca.Curves(
        curves.values * 1e-9 + 1e-6, curves.subject, grid=5 + curves.grid / 7, covariates=table
    )
    other = cox(moved[order], "age")
    assert list(other.functional_term.index) == list(curves.subject[order])
    np.testing.assert_allclose(
        other.functional_term[curves.subject], fit.functional_term, atol=1e-4
    )
    assert other.brier == pytest.approx(fit.brier, rel=1e-4)


def test_periodic_surface_joins_its_ends():
    curves = gmfpca.simulate_survival("xs", n_subjects=1000, n_points=200, seed=0).curves
    for periodic in (True, False):
        slope = cox(curves, model="linear", periodic=periodic).coefficient_function()["estimate"]
        joined = abs(slope.iloc[0] - slope.iloc[-1]) < 1.5 * slope.diff().abs().max()
        assert joined == periodic


def test_curves_are_averaged_over_what_is_observed():
    values = np.array([[1, np.nan, 3, np.nan], [5, 5, 5, 5], [3, np.nan, np.nan, np.nan]])
    curves = gmfpca.Curves(values, ["b", "a", "b"])
    means, doubts = averages.average_curves(curves, periodic=True)
    np.testing.assert_allclose(means, [[2, 2.5, 3, 2.5], [5, 5, 5, 5]])
    assert "1 subjects have points" in doubts[0] and "2 of 4 (subject b)" in doubts[0]
    rates = gmfpca.Curves(values, ["b", "a", "b"], exposure=[1, 2, 7])
    np.testing.assert_allclose(averages.average_curves(rates, False)[0][0], [0.5, 1.75, 3, 3])


def test_single_precision_averages_agree(curves, result, monkeypatch):
    monkeypatch.setattr("gmfpca.numerics.precision.NARROW_ABOVE", 0)
    narrow = cox(curves, "age + sex", transform="quantile")
    assert narrow.curves.values.dtype == np.float32
    np.testing.assert_allclose(narrow.functional_term, result.functional_term, atol=1e-4)


@pytest.mark.parametrize(("transform", "given"), TRANSFORMS)
def test_binary_curves_with_constant_points(curves, transform, given):
    values = (curves.values >= 3).astype(np.uint8)
    values[:, :3] = 0
    fit = cox(curves.with_values(values), transform=transform, given=given)
    assert fit.concordance > 0.65
    assert np.isfinite(fit.surface_se()).all(axis=None)


def test_centred_curves_still_predict_but_warn():
    simulated = gmfpca.simulate_survival(lambda s, x: 4 * x * (s - 1), n_points=20, seed=0)
    values = simulated.curves.values
    centred = simulated.curves.with_values(values - values.mean(axis=1, keepdims=True))
    with pytest.warns(gmfpca.FitWarning, match="part of the surface undetermined"):
        fit = cox(centred, model="linear")
    slope = fit.coefficient_function()["estimate"]
    np.testing.assert_allclose(slope, 8 * (centred.grid - 1), atol=1.5)
    assert fit.functional_term.corr(simulated.truth.linear_predictor) > 0.99


def test_gaps_and_extrapolation_warn(curves, result):
    with pytest.warns(gmfpca.FitWarning, match="interpolated"):
        fit = cox(curves.mask(np.arange(24) == 5))
    assert "interpolated" in fit.summary()
    with pytest.warns(gmfpca.FitWarning, match="extrapolations"):
        result.predict(curves.with_values(curves.values * 60))


def test_survival_follows_the_baseline(curves, result):
    found = result.survival(curves[:3], [0, 5])
    expected = np.exp(-result.baseline_hazard.asof(5.0) * np.exp(result.predict()[:3]))
    np.testing.assert_allclose(found[5.0], expected)
    assert (found[0.0] == 1).all()
    with pytest.raises(gmfpca.InputError, match="followed"):
        result.survival(times=120)


def test_cross_validation_matches_separate_fits(curves):
    fit = cox(curves, "sex", transform="quantile", given="age")
    folds = fit.cross_validate(3, seed=4, n_jobs=1)
    held = (
        measures.assign_folds(fit.follow_up["event"].to_numpy(), 3, np.random.SeedSequence(4)) == 1
    )
    risk = cox(curves[~held], "sex", transform="quantile", given="age").predict(curves[held])
    time, event = (column.to_numpy() for _, column in fit.follow_up[held].items())
    expected = measures.concordance(RiskSets.of(time, event), risk.to_numpy())
    assert folds.loc[2, "concordance"] == pytest.approx(expected)
    assert folds["brier"].mean() == pytest.approx(fit.brier, rel=0.1)
    pd.testing.assert_frame_equal(folds, fit.cross_validate(3, seed=4, n_jobs=2))


def test_result_can_be_pickled(curves, result):
    copy = pickle.loads(pickle.dumps(result))
    pd.testing.assert_series_equal(copy.predict(curves), result.predict(curves))


def test_plot_masks_cells_without_data(curves):
    fit = cox(curves)
    support = fit.support()
    values = support.columns.to_numpy()
    near = np.abs(curves.values[:, :, None] - values) <= 0.05 * np.ptp(values) + 1e-9
    assert (support.to_numpy() == near.sum(axis=0)).mean() > 0.95  # the rest lie on a boundary
    ax = cox_surface(fit)
    hidden = ax.collections[0].get_array().mask
    plt.close(ax.figure)
    np.testing.assert_array_equal(hidden, support.T < 5)
    assert hidden[-1, 0] and not hidden[0, 0]
    ax = cox_density(fit)
    plt.close(ax.figure)
    shares = ax.collections[0].get_array().filled(0)
    np.testing.assert_allclose(shares, 100 * support.T / fit.n_subjects)


def test_simulating_a_fitted_model(curves, result):
    simulated = gmfpca.simulate_survival(like=result, n_subjects=4000, seed=0)
    table = simulated.curves.covariates
    assert table["event"].mean() == pytest.approx(result.n_events / 400, abs=0.06)
    np.testing.assert_allclose(result.predict(simulated.curves), simulated.truth.linear_predictor)
    refit = cox(simulated.curves, "age + sex", transform="quantile")
    assert refit.linear_predictor.corr(simulated.truth.linear_predictor) > 0.97
    again = gmfpca.simulate_survival(like=result, n_subjects=4000, seed=0)
    pd.testing.assert_frame_equal(again.curves.covariates, table)
    known = gmfpca.simulate_survival(lambda s, x: x**2, like=result, seed=0)
    assert known.truth.surface.loc[0.0, 1.0] == pytest.approx(2 * (1 - 1 / 3), abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surface": "x^2"}, "surface="),
        ({"surface": lambda s, x: 1.0}, "each cell"),
        ({"n_subjects": 2.5}, "n_subjects"),
        ({"like": "fit"}, "functional_cox"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_simulation_is_refused(options, message):
    with pytest.raises(gmfpca.InputError, match=message):
        gmfpca.simulate_survival(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "cubic"}, "model="),
        ({"transform": "log"}, "transform="),
        ({"given": "age"}, "needs transform"),
        ({"basis_size": 3}, "basis_size"),
        ({"basis_size": 100}, "coefficients"),
        ({"ties": "exact"}, "ties="),
        ({"horizon": 99}, "horizon"),
        ({"formula": "weight"}, "not a column"),
        ({"formula": "0 + sex"}, "collinear"),
        ({"time": "months"}, "not a column"),
        ({"time": np.ones(7)}, "400 subjects"),
        ({"time": -np.ones(400)}, "-1 for subject s0"),
        ({"time": np.r_[1, np.nan, np.ones(398)]}, "missing .* subject s1"),
        ({"time": np.zeros(400)}, "beyond the first event"),
        ({"event": np.zeros(400)}, "No subject has an event"),
        ({"event": np.arange(400) % 2 + 1}, "2 for subject s1"),
        ({"event": "sex"}, "values like"),
    ],
)
def test_bad_arguments_are_refused(curves, options, message):
    with pytest.raises(gmfpca.InputError, match=message):
        gmfpca.functional_cox(curves, **{"time": "time", "event": "event"} | options)


def test_bad_curves_are_refused(curves, result):
    centred = curves.values - curves.values.mean(axis=1, keepdims=True)
    for values, message in [
        (np.ones_like(centred), "same curve"),
        (centred + curves.covariates[["age"]].to_numpy(), "determine each curve's average"),
        (np.where(np.arange(400)[:, None] == 3, np.nan, centred), "s3 has no observed"),
    ]:
        with pytest.raises(gmfpca.InputError, match=message):
            cox(curves.with_values(values), "age")
    with pytest.raises(gmfpca.InputError, match="another grid"):
        result.predict(curves.coarsen(2))
    with pytest.raises(gmfpca.InputError, match="lack the covariate 'age'"):
        result.predict(gmfpca.Curves(curves.values, curves.subject))
    with pytest.raises(gmfpca.InputError, match="folds"):
        result.cross_validate(400)
