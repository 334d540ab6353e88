import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import gmfpca
from benchmarks.coverage.truth import Design
from gmfpca import InputError
from tests.helpers.fits import fit_of

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
DESIGN = Design(n_subjects=400, n_points=20, subject_variances=(0.3, 0.2), visit_variances=(2, 1))


@pytest.fixture(scope="module")
def fit():
    return gmfpca.mfpca(DESIGN.draw(np.random.default_rng(0)).curves)


def test_it_is_the_analysis_of_variance_of_the_totals(fit):
    totals = fit.curves.values[:, :10].sum(axis=1, dtype=float).reshape(400, 4)
    ratio = stats.f_oneway(*totals).statistic
    table = gmfpca.reliability(fit, [1, 4], window=(0, 0.5))
    assert table["estimate"].tolist() == pytest.approx([(ratio - 1) / (ratio + 3), 1 - 1 / ratio])
    exact = 1 - stats.f.ppf([0.975, 0.025], 399, 1200) / ratio
    # A robust standard error from 400 subjects is itself good to about a tenth.
    np.testing.assert_allclose(table.loc[4, ["lower", "upper"]], exact, atol=0.1 * np.ptp(exact))


def test_gaps_leave_the_reliability_of_whole_visits(fit):
    start = np.random.default_rng(0).integers(20, size=(1600, 1))
    gapped = gmfpca.fit(fit.curves.mask((np.arange(20) - start) % 20 < 10), "gaussian")
    whole, found = (gmfpca.reliability(own, 1).iloc[0] for own in (fit, gapped))
    assert found["se"] > whole["se"] > abs(found["estimate"] - whole["estimate"]) / 2


def test_inner_levels_are_error_and_outer_ones_are_lasting():
    rng, curve = np.random.default_rng(0), np.arange(3200)
    table = {"site": curve // 16, "session": curve // 2}
    level = sum(rng.normal(size=3200)[curve // size] for size in (16, 4, 2, 1))
    values = level[:, None] + rng.normal(0, 0.1, (3200, 6))
    curves = gmfpca.Curves(values, curve // 4, covariates=table)
    found = gmfpca.reliability(gmfpca.sfpca(curves, "site/subject/session"), 1).iloc[0]
    assert found["lower"] < 0.5 < found["upper"] < found["lower"] + 0.15


def test_the_plot_marks_the_visits_needed(fit):
    table = gmfpca.reliability(fit, range(1, 15))
    ax = gmfpca.plot.reliability(fit, Figure().subplots(), target=0.7)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table["estimate"])
    assert ax.get_title().startswith(f"{(table['estimate'] >= 0.7).idxmax()} visits reach")


def test_bad_arguments(fit):
    with pytest.raises(InputError, match="several visits each"):
        gmfpca.reliability(fit_of("single level"))
    with pytest.raises(InputError, match="whole number"):
        gmfpca.reliability(fit, 0)
