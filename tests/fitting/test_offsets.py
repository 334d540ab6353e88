"""Offsets, from the fit to everything that uses one."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

import gmfpca
from gmfpca.cli import main
from gmfpca.fitting.study import observations_of

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
SIZE = {"n_subjects": 50, "n_visits": 3, "n_points": 120, "seed": 2}


def remade(curves, values=None, **options):
    values = curves.values if values is None else values
    return gmfpca.Curves(values, curves.subject, curves.visit, grid=curves.grid, **options)


@cache
def binary(by_cell):
    """Return a fit with an offset that goes with x, which has no effect, and the true rates."""
    sim, rng = gmfpca.simulate("binomial", **SIZE), np.random.default_rng(0)
    order = rng.permutation(150)
    x = rng.integers(2, size=150)
    offset = 7 + x[:, None] + rng.normal(size=(150, 120 if by_cell else 1))
    rate = special.expit(sim.truth.linear_predictor()[order] - 8 + offset)
    values = 1.0 * (rng.random(rate.shape) < rate)
    values[::3, 40:70] = np.nan
    curves = remade(sim.curves[order], values, covariates={"x": x, "own": offset[:, 0]})
    given = offset if by_cell else "own"
    return gmfpca.fit(curves, "binomial", offset=given, formula="x"), rate


@pytest.mark.parametrize("by_cell", [False, True])
def test_a_binary_truth_is_recovered(by_cell):
    fit, rate = binary(by_cell)
    lower, upper = fit.intervals()
    assert 0.92 < np.mean((lower <= rate) & (rate <= upper)) < 0.98
    assert fit.inflation == 1 and not fit.warnings
    assert fit.mean.mean() == pytest.approx(-8, abs=0.4)
    assert np.abs(special.expit(fit.linear_predictor()) - fit.fitted()).max() < 0.05
    gaps = np.isnan(fit.curves.values)
    drawn = np.mean([own.values[gaps] for own in gmfpca.impute(fit, 20, seed=1)], axis=0)
    assert np.polyfit(fit.fitted()[gaps], drawn, 1)[0] == pytest.approx(1, abs=0.05)
    total = gmfpca.population_mean(fit, window=(None, None)).iloc[0]
    assert total["estimate"] == pytest.approx(rate.sum(axis=1).mean(), abs=total["se"])
    effect = gmfpca.contrast(fit, {"x": 1}, {"x": 0}, window=(None, None)).iloc[0]
    assert effect["lower"] < 0 < effect["upper"]


@pytest.mark.parametrize("by_cell", [False, True])
def test_offsets_follow_their_curves(by_cell, tmp_path):
    fit, _ = binary(by_cell)
    gmfpca.save(fit, tmp_path / "fit.nc")
    loaded, rows = gmfpca.load(tmp_path / "fit.nc"), fit.curves.subject <= 10
    given = {"offset": fit.offset[rows]} if by_cell else {}
    again = gmfpca.predict(loaded, fit.curves[rows], **given)
    np.testing.assert_allclose(again.fitted(), fit.fitted(rows), atol=0.01)
    unseen = remade(again.curves, again.curves.values * np.nan, covariates=again.curves.covariates)
    known = gmfpca.predict(loaded, unseen, known=True, **given)
    scores = (own.levels["subject"].scores for own in (known, again))
    np.testing.assert_allclose(*scores, atol=0.02)
    part = observations_of(fit).clusters(np.arange(3, 9)).points(np.arange(5, 50))
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(part)).load_offset(), part.load_offset()
    )
    lower, upper = gmfpca.bootstrap(loaded, 5, seed=1).mean_bands(joint=False)
    assert np.all((lower < fit.mean) & (fit.mean < upper) & (upper - lower < 4))


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_under_a_log_link_it_is_an_exposure(family):
    curves = gmfpca.simulate(family, **SIZE).curves
    offset = np.random.default_rng(0).normal(3, 0.1, curves.values.shape)
    one = gmfpca.fit(curves, family, offset=offset, knots=10)
    other = gmfpca.fit(remade(curves, exposure=np.exp(offset)), family, knots=10)
    np.testing.assert_allclose(one.fitted(), other.fitted(), rtol=1e-5)
    np.testing.assert_allclose(one.linear_predictor(), other.linear_predictor() + offset, atol=1e-5)
    pd.testing.assert_frame_equal(*map(gmfpca.population_mean, (one, other)))
    assert one.diagnostics["checks"]["dispersion"] == pytest.approx(
        other.diagnostics["checks"]["dispersion"]
    )


def test_gaussian_curves_are_shifted_by_it():
    curves = gmfpca.simulate("gaussian", **SIZE).curves.mask(np.eye(150, 120))
    offset = np.random.default_rng(0).normal(100, 10, curves.values.shape)
    one = gmfpca.fit(
        curves.with_values(curves.values + offset), "gaussian", offset=offset, knots=10
    )
    other = gmfpca.fit(curves, "gaussian", knots=10)
    np.testing.assert_allclose(one.intervals()[0], other.intervals()[0] + offset, atol=1e-3)
    first, second = (gmfpca.impute(own, 1, seed=1)[0].values for own in (one, other))
    np.testing.assert_allclose(first, second + offset, atol=1e-3)
    first, second = (gmfpca.population_mean(own)["estimate"] for own in (one, other))
    np.testing.assert_allclose(first, second + offset.mean(axis=0), atol=0.02)


def test_a_constant_moves_only_the_mean_of_ordinal_curves():
    curves = gmfpca.simulate("ordinal", **SIZE).curves
    one, other = (gmfpca.fit(curves, "ordinal", offset=own, knots=10) for own in (3.0, None))
    np.testing.assert_allclose(one.mean + 3, other.mean, atol=0.01)
    np.testing.assert_allclose(one.probabilities(), other.probabilities(), atol=0.005)


def test_bad_offsets_are_refused():
    fit, _ = binary(True)
    curves = fit.curves
    for offset, message in [
        ("nothing", "nothing"),
        (np.zeros((3, 3)), "has shape"),
        (-np.inf, "finite where a value is observed"),
        (1440, "take the logarithm"),
    ]:
        with pytest.raises(gmfpca.InputError, match=message):
            gmfpca.fit(curves, "binomial", offset=offset)
    with pytest.raises(gmfpca.InputError, match="new curves' own"):
        gmfpca.predict(fit, curves)
    unworn = np.where(np.isnan(curves.values), -np.inf, fit.offset)
    assert np.isfinite(gmfpca.predict(fit, curves, offset=unworn).fitted()).all()


def test_the_command_line_takes_a_link_and_an_offset(tmp_path):
    curves = binary(False)[0].curves
    curves.to_frame(long=True).to_csv(tmp_path / "data.csv", index=False)
    data = [str(tmp_path / "data.csv"), "--quiet", "--out"]
    layout = "--subject subject --visit visit --time time --value value"
    model = f"--family binomial --link probit --offset own --knots 8 {layout}".split()
    assert main(["fit", *data, str(tmp_path / "a"), *model]) == 0
    assert main(["predict", str(tmp_path / "a"), *data, str(tmp_path / "b")]) == 0
    found = gmfpca.load(tmp_path / "b" / "fit.nc")
    assert found.link == "probit"
    np.testing.assert_allclose(found.offset, found.curves.covariates[["own"]])
    assert "with the probit link" in (tmp_path / "a" / "report.html").read_text("utf-8")
