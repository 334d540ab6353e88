"""fui as a user calls it."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gmfpca
from gmfpca.families import get_family
from gmfpca.plot.fui import fui_coefficients

pytestmark = pytest.mark.filterwarnings("error")

FORMULA = "x + arm + (1 | id)"


def simulate(family="gaussian", n_subjects=40, n_points=20, seed=0, spread=0.8):
    rng, s = np.random.default_rng(seed), np.linspace(0, 1, n_points)
    subject = rng.permutation(np.repeat(np.arange(n_subjects), 6))
    table = pd.DataFrame({"x": rng.normal(size=len(subject)), "arm": subject % 2})
    beta = np.column_stack([np.cos(2 * np.pi * s) / 2, np.sin(2 * np.pi * s) / 2, s / 2])
    effects = rng.normal(0, spread, (n_subjects, 2)) @ [np.cos(2 * s), np.sin(2 * s)]
    eta = table.assign(one=1)[["one", "x", "arm"]].to_numpy() @ beta.T + effects[subject]
    table["day"] = table.groupby(subject).cumcount()
    law = get_family(family)
    values = law.draw(rng, law.inverse_link(eta), np.ones(eta.shape), 1.0).astype(float)
    labels = pd.Series([f"s{i}" for i in subject], name="id")
    return gmfpca.Curves(values, labels, grid=s, covariates=table), beta, eta, effects


def fui(curves, formula=FORMULA, family="gaussian", **options):
    return gmfpca.fui(curves, formula, family, **({"n_jobs": 1, "seed": 0} | options))


def edited(curves, rows, columns, value):
    values = curves.values.copy()
    values[rows, columns] = value
    return curves.with_values(values)


@pytest.mark.parametrize(
    ("family", "n_boot"),
    [("gaussian", None), ("binomial", None), ("poisson", None), ("poisson", 20)],
)
@pytest.mark.slow
def test_standard_errors_match_the_errors(family, n_boot):
    errors, covered = [], []
    for seed in range(20):
        curves, beta, *_ = simulate(family, n_points=16, seed=seed)
        fit = fui(curves, family=family, n_boot=n_boot)
        errors.append((fit.coefficients - beta) / fit.se)
        lower, upper = fit.bands()
        covered.append(((lower <= beta) & (beta <= upper)).all())
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(errors), axis=(0, 1))), 1, atol=0.25)
    assert np.mean(covered) >= 0.88


def test_analytic_and_bootstrap_errors_agree():
    curves = simulate(n_subjects=150)[0]
    curves = curves.mask(np.random.default_rng(0).random(curves.values.shape) < 0.3)
    ratio = fui(curves, n_boot=150).se / fui(curves).se
    np.testing.assert_allclose(ratio.mean(), 1, atol=0.12)


def test_bands_are_labelled_and_nested():
    fit = fui(simulate()[0])
    joint, pointwise = fit.bands(), fit.bands(joint=False)
    assert list(joint.lower.columns) == ["Intercept", "x", "arm"]
    np.testing.assert_array_equal(joint.upper.index, fit.curves.grid)
    np.testing.assert_allclose((pointwise.upper - fit.coefficients) / fit.se, 2, atol=0.05)
    assert (joint.lower < pointwise.lower).all(axis=None)
    assert (fit.bands(0.8).upper < joint.upper).all(axis=None)
    assert "analytic bands" in repr(pickle.loads(pickle.dumps(fit)))


def test_predictions_recover_effects_and_missing_cells():
    curves, _, eta, effects = simulate(n_points=40)
    hidden = np.random.default_rng(0).random(eta.shape) < 0.3
    fit = fui(curves.mask(hidden))
    np.testing.assert_array_equal(fit.points["n_observed"], (~hidden).sum(axis=0))
    errors = [np.mean((fit.fitted(smooth=s) - eta)[hidden] ** 2) for s in (True, False)]
    assert errors[0] < 0.12 < errors[1] < 0.3
    predicted = fit.random_effects()
    assert list(predicted.index) == list(curves.subject.unique())
    in_order = predicted.loc[[f"s{i}" for i in range(40)]].to_numpy()
    assert np.corrcoef(in_order.ravel(), effects.ravel())[0, 1] > 0.9
    np.testing.assert_allclose(fit.linear_predictor([7, 2]), fit.linear_predictor()[[7, 2]])


def test_random_effects_add_up_to_the_predictor():
    curves = simulate()[0]
    curves = curves._replace(covariates=curves.covariates.assign(half=lambda t: t["day"] // 3))
    fit, table = fui(curves, "1 + (1 + x | id) + (1 | id:half)"), curves.table
    total = fit.coefficients["Intercept"].to_numpy() + fit.random_effects().loc[table["id"]].values
    total += table[["x"]].to_numpy() * fit.random_effects("id", "x").loc[table["id"]].to_numpy()
    halves = pd.MultiIndex.from_frame(table[["id", "half"]])
    total += fit.random_effects("id:half").loc[halves].to_numpy()
    np.testing.assert_allclose(total, fit.linear_predictor(), atol=1e-12)
    with pytest.raises(gmfpca.InputError, match="id:half"):
        fit.random_effects("half")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.slow
def test_workers_do_not_change_the_result(family):
    distributed = pytest.importorskip("distributed")
    curves = simulate(family, n_points=70)[0]
    alone = fui(curves, family=family, n_boot=20)
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        others = [fui(curves, family=family, n_boot=20, client=client)]
        if family == "gaussian":
            pd.testing.assert_frame_equal(fui(curves, client=client).se, fui(curves).se)
    for other in (*others, fui(curves, family=family, n_boot=20, n_jobs=2)):
        pd.testing.assert_frame_equal(other.se, alone.se, check_exact=True)
    assert not fui(curves, family=family, n_boot=20, seed=1).se.equals(alone.se)


def test_units_and_row_order_do_not_matter():
    curves = simulate()[0]
    formula = "x + (1 + x | id)"
    rescaled = curves._replace(
        values=curves.values * 1e-9 + 1e-5, covariates=curves.covariates * 1e6 + 1e9
    )
    fit, other = fui(curves, formula), fui(rescaled[::-1], formula)
    for name in ("raw", "coefficients", "se"):
        expected = getattr(fit, name)["x"]
        np.testing.assert_allclose(getattr(other, name)["x"] * 1e15, expected, atol=1e-4)


def test_large_counts():
    curves, _, eta, _ = simulate("poisson")
    counts = np.random.default_rng(0).poisson(1e7 * np.exp(eta))
    fit = fui(curves._replace(values=counts, exposure=1e7), family="poisson", n_boot=0)
    np.testing.assert_allclose(fit.linear_predictor(smooth=False), eta, atol=5e-3)


def test_periodic_coefficients_join_up():
    curves = simulate(n_points=60)[0]
    ramp = curves.with_values(curves.values + 5 * curves.grid)
    ends = [fui(ramp, periodic=p, knots=8).coefficients.iloc[[0, -1], 0] for p in (False, True)]
    assert np.ptp(ends[0]) > 4
    assert np.ptp(ends[1]) < 1


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_zero_variance_gives_the_plain_regression(family):
    import statsmodels.api as sm

    curves = simulate(family, spread=0)[0]
    fit = fui(curves, family=family, n_boot=0 if family == "gaussian" else 20)
    assert 3 < fit.points["singular"].sum() < 18
    assert (fit.se > 0).all(axis=None)
    design = sm.add_constant(curves.covariates[["x", "arm"]])
    law = sm.families.Gaussian() if family == "gaussian" else sm.families.Binomial()
    for point in np.flatnonzero(fit.points["singular"]):
        expected = sm.GLM(curves.values[:, point], design, law).fit().params
        np.testing.assert_allclose(fit.raw.iloc[point], expected, atol=1e-5)


def test_constant_gaussian_outcome_is_fitted_exactly():
    fit = fui(edited(simulate()[0], slice(None), [0, 7], [0, 2.5]))
    np.testing.assert_allclose(fit.raw.iloc[[0, 7]], [[0, 0, 0], [2.5, 0, 0]], atol=1e-12)
    assert list(np.flatnonzero(fit.points["constant"])) == [0, 7]
    assert np.isfinite(fit.bands().lower).all(axis=None)


@pytest.mark.parametrize(("family", "value"), [("binomial", 0), ("binomial", 1), ("poisson", 0)])
def test_constant_outcome_does_not_drag_its_neighbours(family, value):
    curves = simulate(family)[0]
    with pytest.warns(gmfpca.FitWarning, match="At 2 of 20 grid points .* constant"):
        fit = fui(edited(curves, slice(None), [0, 9], value), family=family, n_boot=20)
    np.testing.assert_allclose(fit.fitted(smooth=False)[:, 9], abs(value - 0.5 / 240))
    untouched = fui(curves, family=family, n_boot=0)
    shift = (fit.coefficients - untouched.coefficients) / fit.se
    assert shift[~fit.points["constant"]].abs().max(axis=None) < 1.5


def test_separation_stays_finite():
    curves = simulate("binomial")[0]
    curves = edited(curves, curves.covariates["arm"] == 1, 4, 0)
    with pytest.warns(gmfpca.FitWarning, match="At 1 of 20 grid points .* separate"):
        fit = fui(curves, family="binomial", n_boot=20)
    assert -9 < fit.raw["arm"].iloc[4] < -4
    assert fit.se.max(axis=None) < 2


@pytest.mark.parametrize("n_boot", [None, 20])
def test_points_without_enough_data_are_interpolated(n_boot):
    curves = edited(simulate()[0], slice(None), 0, np.nan)
    curves = edited(curves, curves.covariates["arm"] == 1, 5, np.nan)
    with pytest.warns(gmfpca.FitWarning, match="At 2 of 20 grid points .* do not determine"):
        fit = fui(curves, n_boot=n_boot)
    assert list(np.flatnonzero(fit.raw.isna().any(axis=1))) == [0, 5]
    assert np.isfinite(fit.bands().upper).all(axis=None)
    assert np.isfinite(fit.fitted()).all()


def test_no_noise_within_subjects_is_reported():
    curves = simulate()[0]
    curves = edited(curves, slice(None), 3, curves.subject.factorize()[0] % 7)
    with pytest.warns(gmfpca.FitWarning, match="At 1 of 20 grid points .* did not converge"):
        fui(curves)


def test_bands_allow_for_variation_between_visits():
    curves = simulate(n_points=60)[0]
    own_level = np.random.default_rng(0).normal(size=(len(curves), 1))
    se = fui(curves.with_values(curves.values + own_level)).se["x"]
    # No smoothing removes the error of regressing the levels on x: 200 contrasts within subjects.
    assert 0.9 < se.mean() * np.sqrt(200) < 1.4


@pytest.mark.parametrize("n_boot", [None, 20])
def test_a_rare_category_gets_no_band(n_boot):
    with pytest.warns(gmfpca.FitWarning) as caught:
        fit = fui(simulate()[0], "I(id == 's3') + (1 | id)", n_boot=n_boot)
    assert "Too few subjects inform" in str(caught[-1].message)
    assert ("drawn again" in str(caught[0].message)) == bool(n_boot)
    assert fit.bands().upper.isna().all().tolist() == [False, True]


@pytest.mark.parametrize(
    "name", ["Y", "my id", "a|b", "a/b:c", "x (mm", "class", "a-b+c", "größe", "it's", "x.1"]
)
def test_any_column_name_works(name):
    curves = simulate()[0]
    expected = fui(curves, "x + (1 + x | id)").raw.to_numpy()
    renamed = curves._replace(covariates={name: curves.covariates["x"]})
    np.testing.assert_allclose(fui(renamed, f"`{name}` + (1 + `{name}` | id)").raw, expected)
    regrouped = curves._replace(subject=pd.Series(curves.subject, name=name))
    np.testing.assert_allclose(fui(regrouped, f"x + (1 + x | `{name}`)").raw, expected)


@pytest.mark.parametrize(
    ("formula", "terms", "components"),
    [
        ("(1|id)", ["Intercept"], ["Intercept | id"]),
        ("~ (1|subject) + x - 1", ["x"], ["Intercept | subject"]),
        ("x + (0 + x|id) - 1 + arm", ["x", "arm"], ["x | id"]),
        (
            "(x + arm)**2 + (x||id)",
            ["Intercept", "x", "arm", "x:arm"],
            ["Intercept | id", "x | id"],
        ),
        ("x + (1|id) + (1|arm)", ["Intercept", "x"], ["Intercept | arm", "Intercept | id"]),
    ],
)
def test_formula_forms(formula, terms, components):
    with warnings.catch_warnings(action="ignore", category=gmfpca.FitWarning):
        fit = fui(simulate()[0], formula)
    assert list(fit.raw.columns) == terms
    assert list(fit.variances.columns) == [*components, "noise"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "x"}, "no random effect"),
        ({"formula": None}, "right side only"),
        ({"formula": "Y ~ x + (1 | id)"}, "right side only"),
        ({"formula": "x + 1 | id"}, "brackets of its own"),
        ({"formula": "x * (1 | id)"}, "brackets of its own"),
        ({"formula": "x - (1 | id)"}, "brackets of its own"),
        ({"formula": "x + (1 | id"}, "do not match"),
        ({"formula": "x + (1 | )"}, "not a random term"),
        ({"formula": "x + (0 | id)"}, "no effect before the bar"),
        ({"formula": "0 + (1 | id)"}, "no fixed effect"),
        ({"formula": "x + (1 | mouse)"}, "'mouse', which is not a column"),
        ({"formula": "x + (age | id)"}, "'age', which is not a column"),
        ({"formula": "x + (1 | id/day)"}, "no replication: each id:day has one curve"),
        ({"formula": "x + (C(day) | id)"}, "no replication: its 240 effects"),
        ({"formula": "x + (1 + arm | id)"}, "no replication: its columns"),
        ({"formula": "x + (1 | id/arm)"}, "no replication to tell them apart"),
        ({"formula": "x + (1 | id) + (1 | day)"}, "crossed"),
        ({"family": "gamma"}, "family="),
        ({"family": "binomial"}, "binomial values"),
        ({"n_boot": 1}, "n_boot=1"),
        ({"n_boot": 2.5}, "n_boot=2.5"),
        ({"knots": 0}, "knots=0"),
        ({"periodic": "yes"}, "periodic="),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(gmfpca.InputError, match=message):
        fui(simulate()[0], **options)


def test_a_covariate_cannot_replace_the_intercept():
    curves = simulate()[0]
    curves = curves._replace(covariates={"Intercept": curves.covariates["x"]})
    with pytest.raises(gmfpca.InputError, match=r"I\(Intercept\)"):
        fui(curves, "Intercept + (1 | id)")
    assert fui(curves, "I(Intercept) + (1 | id)").raw.shape == (20, 2)


def test_nothing_to_estimate_is_refused():
    with pytest.raises(gmfpca.InputError, match="0 of the 20 grid points"):
        fui(simulate()[0].threshold(100), family="binomial")


def test_plot_draws_both_bands():
    fit = fui(simulate()[0])
    axes = fui_coefficients(fit, ["x", "arm"], level=0.9)
    assert [axis.get_title() for axis in axes] == ["x", "arm"]
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), fit.coefficients["arm"])
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in axes[0].collections]
    np.testing.assert_allclose(tops, [fit.bands(0.9, j).upper["x"].max() for j in (True, False)])
    with pytest.raises(gmfpca.InputError, match="choose among"):
        fui_coefficients(fit, "age")
    plt.close("all")


def _with_visit_variation(family):
    curves, beta, eta, _ = simulate(family, n_subjects=150, n_points=8)
    rng, law = np.random.default_rng(1), get_family(family)
    rate = np.exp(eta + 1 + rng.normal(0, 0.8, (len(eta), 1)) * (family == "poisson"))
    return curves.with_values(law.draw(rng, rate, 1, 2.0)), beta + np.array([1, 0, 0])


def test_counts_take_an_effect_for_each_visit():
    curves, beta = _with_visit_variation("poisson")
    with pytest.warns(gmfpca.FitWarning, match=r"Add \(1 \| subject:visit\)"):
        plain = fui(curves, family="poisson")
    fit = fui(curves, FORMULA + " + (1 | subject:visit)", "poisson")
    errors = [(each.raw - beta)["Intercept"].mean() for each in (plain, fit)]
    assert errors[0] - errors[1] > 0.2 and abs(errors[1]) < 2 * fit.se["Intercept"].mean()
    assert fit.variances["Intercept | subject:visit"].mean() == pytest.approx(0.64, abs=0.08)
    with pytest.raises(gmfpca.InputError, match="no replication"):
        fui(curves.threshold(1), FORMULA + " + (1 | subject:visit)", "binomial")


def test_the_negative_binomial_finds_its_dispersion():
    curves, beta = _with_visit_variation("negative_binomial")
    fit = fui(curves, family="negative_binomial")
    assert fit.variances["dispersion"].mean() == pytest.approx(2, rel=0.1)
    assert np.abs((fit.coefficients - beta) / fit.se).max(axis=None) < 3.5
    ratio = fui(curves, family="negative_binomial", n_boot=30).se / fit.se
    np.testing.assert_allclose(ratio.mean(), 1, atol=0.25)
    plain = fui(simulate("poisson")[0], family="negative_binomial")
    assert plain.variances["dispersion"].median() > 30


def test_a_small_group_leans_on_the_model_only_while_that_agrees():
    curves, formula = simulate(n_subjects=60)[0], "few + (1 | id)"
    number = curves.subject.str[1:].astype(int).to_numpy()
    curves = curves._replace(covariates={"few": 1.0 * (number < 6)})
    wild = curves.with_values(curves.values + ((number < 6) * 6 * (-1.0) ** number)[:, None])
    usual, spread = (
        fui(each, formula).diagnostics["degrees_of_freedom"] for each in (curves, wild)
    )
    assert spread["few"] < 8 and usual["few"] > 12


def test_rare_events_are_reported_under_laplace_only():
    curves, _, eta, _ = simulate(n_subjects=300, n_points=4, spread=1.8)
    events = np.random.default_rng(0).logistic(size=eta.shape) < eta - 4
    with pytest.warns(gmfpca.FitWarning, match="most groups have no event"):
        fit = fui(curves.with_values(events), family="binomial", laplace=True)
    assert fit.variances.min(axis=None) < 25
    fui(curves.with_values(events), family="binomial")  # which has no cause to warn
