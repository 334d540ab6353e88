"""The answers, the regressions and the report of nested, crossed and longitudinal fits."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import gmfpca
from benchmarks.answer_designs import DESIGNS, draw
from gmfpca.regression.cox.evidence import Posteriors
from gmfpca.reporting import additions, answers, sections
from gmfpca.reporting.parts import Picture
from gmfpca.results.level import covariance_root

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


@cache
def fitted(design):
    study = draw(design, np.random.default_rng(0), gap=0.2)
    return study, gmfpca.fit(
        study.curves, "binomial", formula=study.formula, knots=8, n_components=2
    )


@pytest.mark.parametrize("design", DESIGNS)
def test_means_and_contrasts_are_near_the_truth(design):
    study, fit = fitted(design)
    mean = gmfpca.population_mean(fit, {"x": 1}, level=0.999)
    assert study.mean(x=1).tolist() == np.clip(study.mean(x=1), mean.lower, mean.upper).tolist()
    change = gmfpca.contrast(fit, {"x": 1}, {"x": 0}, window=(0, 0.5)).iloc[0]
    truth = (study.mean(x=1) - study.mean(x=0))[:20].sum()
    assert abs(change["estimate"] - truth) < 3 * change["se"]


@pytest.mark.parametrize("design", DESIGNS)
def test_scores_are_related_to_outcomes_and_reported(design, tmp_path, monkeypatch):
    for module in (sections, additions, answers):
        monkeypatch.setattr(module, "picture", lambda _, name, text: Picture(name, text, "", 1))
    rng, fit = np.random.default_rng(0), fitted(design)[1]
    score = fit.levels["subject"].scores[1].to_numpy()
    glm = gmfpca.score_glm(fit, score + rng.normal(0, 0.1, len(score)), features="subject")
    assert list(glm.features) == ["subject_1", "subject_2"]
    assert glm.table["lower"]["subject_1"] < 1 < glm.table["upper"]["subject_1"]
    cox = gmfpca.score_cox(fit, rng.exponential(np.exp(-score)), np.ones(len(score)))
    page = gmfpca.report(fit, tmp_path / "r.html", cox=cox.compare(), glm=glm).read_text("utf-8")
    assert all(f"Eigenfunctions of level {name}" in page for name in fit.levels)
    assert ("Greven et al." in page) == (design == "slope")


def test_the_evidence_on_nested_sds_is_that_of_a_dense_posterior():
    curves = draw("nested", np.random.default_rng(0)).curves
    fit = gmfpca.fit(curves, "gaussian", formula="(1 | subject/session)", n_components=1, knots=8)
    # The scores of remainders are not stored, so the evidence is exact only without them.
    levels = {name: replace(level, remainder=None) for name, level in fit.levels.items()}
    fit = gmfpca.predict(replace(fit, levels=levels), curves[:12])
    found = Posteriors.of(fit, np.array([0]), list(fit.features()))
    blocks = [
        np.kron(np.eye(12 // size).repeat(size, axis=0), covariance_root(level)[0])
        for size, level in zip((12, 4, 1), fit.levels.values(), strict=True)
    ]
    design = np.hstack(blocks)
    noise = fit.noise_variance * fit.inflation
    covariance = np.linalg.inv(design.T @ design / noise + np.eye(design.shape[1]))
    starts = np.cumsum([block.shape[1] for block in blocks])
    for k, count in enumerate((3, 12)):
        own = np.linspace(starts[k], starts[k + 1], count, endpoint=False).astype(int)
        learnt = np.linalg.eigvalsh(np.eye(count) - covariance[np.ix_(own, own)])
        np.testing.assert_allclose(found.visits[k].learnt, learnt, atol=1e-4)


@pytest.mark.slow
def test_cross_validation_prefers_the_true_design():
    study, options = fitted("crossed")[0], {"family": "binomial", "knots": 8, "n_components": 2}
    models = {"true": {"formula": study.formula}, "plain": {"formula": "group + x"}}
    models = {name: own | options for name, own in models.items()}
    plain = gmfpca.cross_validate(study.curves, models, seed=0, folds=2).loc["plain"]
    assert plain["difference"] > 3 * plain["difference_se"]
