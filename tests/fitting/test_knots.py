"""Fits whose splines follow the curves."""

from functools import cache

import numpy as np
import pytest

import gmfpca
from gmfpca.fitting.study import CheckedStudy, smoother_of
from gmfpca.numerics.splines import Splines
from tests.helpers.peaks import GRID, bump, drawn, predictor

TOP = bump().argmax()


@cache
def fitted(family, mean, sd):
    eta = predictor(bump(), mean, sd)
    return gmfpca.fit(drawn(family, eta), family), eta


@pytest.mark.parametrize(("family", "mean", "sd"), [("poisson", 2, 0.7), ("gaussian", 0, 2)])
def test_a_peak_a_hundredth_wide_keeps_its_height_and_is_covered(family, mean, sd):
    fit, eta = fitted(family, mean, sd)
    assert fit.mean.iloc[TOP] == pytest.approx(eta[:, TOP].mean(), abs=0.2)
    variance = sum(own.eigenfunctions**2 @ own.eigenvalues for own in fit.levels.values())
    assert np.sqrt(variance.iloc[TOP]) == pytest.approx(eta[:, TOP].std(), rel=0.1)
    lower, upper = fit.intervals(link=True)
    # 600 curves give a standard error of 0.01.
    assert ((lower < eta) & (eta < upper))[:, bump() > 0.1].mean() == pytest.approx(0.95, abs=0.03)


def test_the_breaks_are_recorded_and_used_again(tmp_path):
    fit = fitted("poisson", 2, 0.7)[0]
    assert f"{len(fit.settings['breaks']) - 1} spline intervals" in fit.summary()
    gmfpca.save(fit, tmp_path / "fit.nc")
    loaded = gmfpca.load(tmp_path / "fit.nc")
    for smoother in (smoother_of(loaded), CheckedStudy.behind(loaded).specification.smoother):
        np.testing.assert_array_equal(smoother.splines.breaks, fit.settings["breaks"])
    again = gmfpca.predict(loaded, fit.curves[:10])
    np.testing.assert_allclose(again.linear_predictor(), fit.linear_predictor()[:10], atol=0.02)


@pytest.mark.parametrize(
    "method",
    [
        lambda curves: gmfpca.fit(curves, "gaussian", knots=35),
        lambda curves: gmfpca.fit(curves, "gaussian", calibrate=False, refine=False),
        gmfpca.mfpca,
    ],
    ids=["a number", "the paper's", "mfpca"],
)
@pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
def test_a_number_of_knots_and_the_papers_methods_keep_even_splines(method):
    fit = method(drawn("gaussian", predictor(bump(), 3, 0))[:200])
    assert fit.settings["knots"] == 35 and "Knots" not in fit.summary()
    np.testing.assert_array_equal(smoother_of(fit).splines.breaks, Splines.on_grid(GRID).breaks)
