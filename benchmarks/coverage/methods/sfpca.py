"""The intervals that the scores' SDs of `sfpca` give."""

import numpy as np

import gmfpca
from benchmarks.coverage.outcomes import Outcome, Setting, judge
from benchmarks.coverage.truth import Design

NORMAL_95 = 1.959964


def _run(rng: np.random.Generator) -> dict[str, Outcome]:
    study = Design(n_subjects=300, n_visits=5, n_points=40, single_visit=0.4).draw(rng)
    fit, outcomes = gmfpca.sfpca(study.curves, "subject", n_components=(3, 2), n_jobs=1), {}
    subject = study.curves.subject.to_numpy()
    for level, name in zip(fit.levels.values(), study.scores, strict=True):
        # A score is the weight of an estimated function, about the estimated mean.
        true = study.scores[name] @ study.functions[name] @ level.eigenfunctions.to_numpy() / 40
        true -= true[subject if name == "subject" else slice(None)].mean(axis=0)
        reach = NORMAL_95 * level.score_sd
        outcomes[f"{name} scores"] = judge(level.scores - reach, level.scores + reach, true, False)
    return outcomes


SETTINGS = [Setting("300 subjects, 40% with one visit", _run, 50)]
