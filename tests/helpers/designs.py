"""Curves of any design with a known truth, and the oracle that knows its covariances."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

import gmfpca
from gmfpca.data.levels import levels_of
from gmfpca.families import get_family
from gmfpca.results.level import label_functions

_ORACLE_RANK = 40  # of a rough path; the splines of a fit hold little more
FORMULAS = {
    "two": "(1 | subject)",
    "three": "(1 | subject/session)",
    "four": "(1 | site/subject/session)",
    "crossed": "(1 | subject) + (1 | date)",
    "slopes": "years + (1 + years | subject)",
}


class Simulated(NamedTuple):
    curves: gmfpca.Curves
    family: str
    formula: str
    mean: np.ndarray
    roots: dict  # for each level: terms x points x components
    variances: dict  # each level's, in the groups that were drawn
    predictor: np.ndarray


def layout(kind, n_subjects, n_visits, rng):
    """Return an unbalanced table of curves; a subject has about ``n_visits``."""
    sizes = np.maximum(rng.binomial(2 * n_visits, 0.5, n_subjects), 1)
    subject = np.repeat(np.arange(n_subjects), sizes if n_visits > 1 else 1)
    visit = pd.Series(subject).groupby(subject).cumcount().to_numpy()
    table = pd.DataFrame({"subject": subject, "visit": visit, "site": subject // 4})
    table["session"], table["years"] = visit // 3, visit + rng.random(len(visit))
    table["date"] = rng.integers(n_subjects, size=len(visit)) if kind == "crossed" else visit
    return table


def cosines(grid, variances, first=0):
    """Return points x components: orthonormal cosines times their SDs."""
    k = np.arange(first, first + len(variances))
    return np.cos(np.pi * np.outer(grid, k)) * np.sqrt(np.where(k > 0, 2, 1) * variances)


def simulate(kind, family, n_subjects, n_visits, *, seed, n_points=50, roots=None, mean=-0.5):
    """By default each level has two cosines, one of which it shares with the next."""
    rng, grid = np.random.default_rng(seed), (np.arange(n_points) + 0.5) / n_points
    table = layout(kind, n_subjects, n_visits, rng)
    labels = {"subject": table.pop("subject"), "visit": table.pop("visit")}
    empty = gmfpca.Curves(np.zeros((len(table), n_points)), **labels, grid=grid, covariates=table)
    mean = mean + 0.5 * np.sin(2 * np.pi * grid)
    predictor, found, variances = np.tile(mean, (len(table), 1)), {}, {}
    for k, level in enumerate(levels_of(FORMULAS[kind], empty)):
        root = cosines(grid, np.array([0.4, 0.2]), k) if roots is None else roots[k](grid)
        if root.ndim == 2:
            slope = cosines(grid, np.full(root.shape[1], 0.01), 2)
            root = np.array([root, slope][: 1 + len(level.slopes)])
        scores = rng.standard_normal((len(level.labels), root.shape[2]))
        part = np.einsum("ct,tpk,ck->cp", level.values, root, scores[level.codes], optimize=True)
        found[level.name], variances[level.name] = root, np.mean(part**2)
        predictor += part
    law = get_family(family)
    values = law.draw(rng, law.inverse_link(predictor), 1, 1.0).astype(float)
    return Simulated(
        empty.with_values(values), family, FORMULAS[kind], mean, found, variances, predictor
    )


def oracle(fit, truth):
    """Score the fit's curves knowing the true mean and covariances."""
    levels = {}
    for name, root in truth.roots.items():
        if root.shape[2] > _ORACLE_RANK:
            axes = np.linalg.svd(np.vstack(root), full_matrices=False)[2]
            root = root @ axes[:_ORACLE_RANK].T
        ones, slopes = np.ones(root.shape[2]), list(fit.levels[name].slopes)
        levels[name] = label_functions(root, ones, ones, 1.0, fit.curves.grid, slopes)
    known = replace(
        fit,
        mean=fit.mean * 0 + truth.mean,
        coefficients=None if fit.coefficients is None else fit.coefficients * 0,
        levels=levels,
        inflation=1.0,
        diagnostics={},
    )
    return gmfpca.predict(known, fit.curves, n_jobs=1)


def coverage(fit, predictor):
    lower, upper = fit.intervals(link=True)
    return float(np.mean((lower < predictor) & (predictor < upper)))


def error(fit, predictor):
    return float(np.mean((fit.linear_predictor() - predictor) ** 2))
