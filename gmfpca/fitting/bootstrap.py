"""Uncertainty of the mean, eigenfunctions and eigenvalues, by resampling subjects."""

from dataclasses import replace
from typing import Any

import numpy as np

from gmfpca.arguments import seed_sequence, whole_number
from gmfpca.decomposition.selection import Selection
from gmfpca.errors import InputError, warn
from gmfpca.fitting.bootstrap_result import Bootstrap
from gmfpca.fitting.fit import run_fit
from gmfpca.fitting.labelling import announced
from gmfpca.fitting.plan import Plan
from gmfpca.fitting.rotate import rotate
from gmfpca.fitting.scales import scale_weights, turned
from gmfpca.fitting.settings import checked_survey
from gmfpca.fitting.steps import solve
from gmfpca.fitting.study import Study, basis_of, check_is_fit
from gmfpca.inference.bands import LEAST_FREEDOM
from gmfpca.inference.survey import SampleDesign, Survey
from gmfpca.numerics.matching import match
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.results.fit import Fit

_MOST_REDRAWS = 50  # by then a category is too rare to resample


def _resample(
    data: Observations, survey: SampleDesign | None, rng: np.random.Generator
) -> Observations | None:
    if survey is None:
        return data.clusters(np.sort(rng.integers(len(data.groups), size=len(data.groups))))
    # The weights keep the fit's scale, so that a replicate is smoothed as the fit was.
    weights = data.groups.weights * survey.resample(rng)
    drawn = np.flatnonzero(weights)
    return data.weighted(weights).clusters(drawn) if len(drawn) > 1 else None


def _replicate(seed: np.random.SeedSequence, data: Observations, plan: Plan) -> tuple[tuple, int]:
    """Refit to a resample; one that cannot identify the fixed effects is drawn again."""
    rng = np.random.default_rng(seed)
    for redraws in range(_MOST_REDRAWS):
        resample = _resample(data, plan.survey, rng)
        if resample and np.linalg.matrix_rank(resample.design) == data.design.shape[1]:
            found = solve(resample, replace(plan, survey=None), Workers(1))
            return (found.fixed, found.basis, found.eigenvalues, found.converged), redraws
    raise InputError(
        "Resamples of the subjects keep missing a category or a visit label; merge rare ones."
    )


def _under(survey: Any, fit: Fit, workers: Workers) -> Fit:
    """Fit again under another design, since bands must stand around that design's estimate."""
    settings = {name: value for name, value in fit.settings.items() if name != "scale"}
    again = run_fit(Study.of(fit.curves, fit.family, settings | {"survey": survey}), workers)
    return announced(rotate(again, fit.settings["scale"]) if "scale" in fit.settings else again)


def bootstrap(
    fit: Fit,
    n_boot: int = 200,
    *,
    seed: Any = None,
    survey: Survey | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Bootstrap:
    """Repeat the whole estimation on resamples of the subjects.

    Each replicate keeps the fit's settings and numbers of components, and its eigenfunctions are
    matched to the fit's in sign and order. The bands show sampling error, not the bias of binning.

    Parameters
    ----------
    fit : Fit
        From `fit` or `mfpca`.
    n_boot : int
        Replicates; each costs about one fit.
    seed : int, optional
    survey : Survey, optional
        By default the fit's. Sampling units are then resampled within strata, by Rao and Wu's
        rescaling. Under another design than its own the fit is first repeated, and the bands
        stand around that result, `Bootstrap.fit`.
    n_jobs, progress, client
        As in `fit`; replicates run in parallel.

    Returns
    -------
    Bootstrap
        With `mean_bands`, `eigenfunction_bands` and `eigenvalue_bands`.
    """
    check_is_fit(fit, "bootstrap")
    if fit.diagnostics.get("predicted"):
        raise InputError(
            "This fit holds predicted subjects; bootstrap the fit that they came from."
        )
    seeds = seed_sequence(seed).spawn(whole_number(n_boot, "n_boot", 2))
    given, workers = checked_survey(survey), Workers(n_jobs, client, progress)
    if given not in (None, fit.settings.get("survey")):
        fit = _under(given, fit, workers)
    basis, study = basis_of(fit), Study.behind(fit)
    same = Selection([len(basis.subject), len(basis.visit)], [1, 1], [None, None])
    # Replicates need no bands of their own, so one contrast will do.
    plan = replace(study.plan, selection=same, contrasts=study.plan.contrasts[:1, :1])
    terms, smoother = study.terms, plan.smoother
    with workers:
        refits, redraws = zip(
            *workers.map(_replicate, seeds, study.data, plan, label="Bootstrap"), strict=True
        )

    means = np.array([terms.to_public[0] @ fixed for fixed, *_ in refits]) @ smoother.design.T
    functions, eigenvalues = {}, {}
    scale = fit.settings.get("scale")
    weights = scale_weights(fit, scale or "link")
    for k, name in enumerate(fit.levels):
        reference = (basis.subject, basis.visit)[k].functions
        functions[name] = np.full((n_boot, *reference.shape), np.nan)
        eigenvalues[name] = np.full((n_boot, len(reference)), np.nan)
        for b, (_, found, variances, _) in enumerate(refits):
            other = (found.subject, found.visit)[k].functions
            spread = np.split(variances, [len(found.subject)])[k]
            if scale:
                other, spread, _ = turned(other, spread, weights)
            own, partner, cosine = match(reference, other, weights)
            functions[name][b, own] = np.where(cosine < 0, -1, 1)[:, None] * other[partner]
            eigenvalues[name][b, own] = spread[partner]
    short = np.isnan(np.hstack(list(eigenvalues.values()))).any(axis=1).sum()
    problems = {
        "did not converge": sum(not converged for *_, converged in refits),
        "held fewer components than the fit, and do not count toward the missing ones": short,
        "were drawn again, as they missed a category or a visit label": np.count_nonzero(redraws),
    }
    notes = [f"{count} of {n_boot} replicates {what}." for what, count in problems.items() if count]
    if min(n_boot, fit.diagnostics["degrees_of_freedom"]) < LEAST_FREEDOM:
        notes.append("So few replicates or subjects support no band; the bands are NaN.")
    warn(*notes)
    return Bootstrap(fit, means, functions, eigenvalues, tuple(notes))
