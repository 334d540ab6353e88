"""Components on the response scale."""

import numpy as np
import pytest
from scipy import special

import gmfpca
from gmfpca.results.arviz_compat import to_groups
from tests.helpers.bouts import nights
from tests.helpers.equality import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def test_rotated_components_are_those_of_the_weighted_covariance():
    fit, rotated = nights(), gmfpca.rotate(nights(), "response")
    rate = special.expit(fit.linear_predictor())
    slope = np.mean(rate * (1 - rate), axis=0)
    slope /= np.sqrt(np.sum(slope**2))
    for name, level in fit.levels.items():
        functions, new = level.eigenfunctions.to_numpy(), rotated.levels[name]
        covariance = functions * level.eigenvalues.to_numpy() @ functions.T
        values, vectors = np.linalg.eigh(slope[:, None] * covariance * slope)
        count = len(new.eigenvalues)
        np.testing.assert_allclose(new.eigenvalues, values[::-1][:count], rtol=1e-5)
        cosines = vectors[:, ::-1][:, :count].T * slope @ new.eigenfunctions.to_numpy()
        np.testing.assert_allclose(np.abs(cosines), np.eye(count), atol=1e-4)


def test_the_first_score_then_measures_the_outcome():
    fit, rotated = nights(), gmfpca.rotate(nights())
    total = fit.curves.values.reshape(150, -1).sum(axis=1)
    before, after = (
        np.corrcoef(f.levels["subject"].scores[1], total)[0, 1] for f in (fit, rotated)
    )
    assert abs(before) < 0.7 and after > 0.8
    advice = 'gmfpca.rotate(fit, "response")'
    assert advice in " ".join(fit.summary().split()) and advice not in rotated.summary()


def test_nothing_about_the_curves_changes_and_the_link_scale_turns_back():
    fit, rotated = nights(), gmfpca.rotate(nights())
    np.testing.assert_allclose(rotated.fitted(), fit.fitted(), rtol=1e-5)
    np.testing.assert_allclose(rotated.intervals(), fit.intervals(), rtol=1e-5)
    for name, level in gmfpca.rotate(rotated, "link").levels.items():
        for member in ("eigenfunctions", "eigenvalues", "scores", "score_sd"):
            np.testing.assert_allclose(
                getattr(level, member), getattr(fit.levels[name], member), atol=1e-5
            )


@pytest.mark.slow
def test_a_rotated_fit_saves_predicts_bootstraps_and_enters_a_cox_model(tmp_path):
    rotated = gmfpca.rotate(nights())
    gmfpca.save(rotated, tmp_path / "fit.nc")
    assert_same(gmfpca.load(tmp_path / "fit.nc"), rotated)
    for name, level in gmfpca.predict(rotated, rotated.curves).levels.items():
        np.testing.assert_allclose(level.scores, rotated.levels[name].scores, atol=0.01)
        np.testing.assert_allclose(level.score_sd, rotated.levels[name].score_sd, rtol=0.01)
    boot, first = gmfpca.bootstrap(rotated, 3, seed=1), rotated.levels["subject"].eigenfunctions[1]
    assert np.abs(boot.eigenfunctions["subject"][:, 0] - first.to_numpy())[:, 24:].max() < 0.4
    assert "subject_1" in gmfpca.score_cox(rotated, "months", "died").summary()


def test_sampling_and_rotating_commute():
    options = {"chains": 2, "draws": 150, "tune": 50, "seed": 1}
    early = gmfpca.sample(gmfpca.rotate(nights()), **options)
    late = gmfpca.rotate(gmfpca.sample(nights(), **options))
    draws = to_groups(late.idata)["posterior"].mean(["chain", "draw"])
    for name, level in late.levels.items():
        np.testing.assert_allclose(draws[f"{name}_score"], level.scores, atol=1e-4)
        np.testing.assert_allclose(draws[f"{name}_eigenvalue"], level.eigenvalues, rtol=1e-4)
        np.testing.assert_allclose(early.levels[name].eigenvalues, level.eigenvalues, rtol=0.08)


def test_the_report_leads_with_the_components_that_move_the_outcome(tmp_path):
    page = gmfpca.report(nights(), tmp_path / "report.html").read_text("utf-8")
    assert page.index("Components that move the outcome") < page.index(">Components<")


def test_bad_arguments():
    with pytest.raises(gmfpca.InputError, match="scale='logit' is unknown"):
        gmfpca.rotate(nights(), "logit")
    with pytest.raises(gmfpca.InputError, match="rotate needs the result"):
        gmfpca.rotate(nights().curves)
