"""Uncertainty of the mean, eigenfunctions and eigenvalues, by resampling subjects."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gmfpca.api.arguments import seed_sequence, whole_number
from gmfpca.api.fit import prepare
from gmfpca.api.fixed_terms import FixedTerms
from gmfpca.api.labelling import basis_of, check_is_fit, observations
from gmfpca.api.selection import Selection
from gmfpca.api.steps import Plan, run_steps
from gmfpca.decomposition.gaussian import fit_gaussian
from gmfpca.decomposition.multilevel import Basis
from gmfpca.errors import InputError, warn
from gmfpca.numerics.families import get_family
from gmfpca.numerics.matching import match
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.results.bootstrap import Bootstrap
from gmfpca.results.fit import Fit

# The fixed terms' coefficients, the components, their eigenvalues, and whether it converged.
_Refit = tuple[np.ndarray, Basis, np.ndarray, bool]
_MOST_REDRAWS = 50


def _refit_binned(plan: Plan, data: Observations) -> _Refit:
    outcome = run_steps(data, plan, Workers(1))
    model = outcome.estimate.model
    return model.fixed, outcome.basis, model.variances, outcome.estimate.converged


def _refit_gaussian(
    smoother: Smoother, group: np.ndarray, weight: str, counts: list[int], data: Observations
) -> _Refit:
    def choose(every: Basis) -> Basis:
        return Basis(every.subject.leading(counts[0], 1), every.visit.leading(counts[1], 1))

    result = fit_gaussian(data, smoother, group, weight, choose, Workers(1))
    return result.fixed, result.basis, result.basis.eigenvalues, result.converged


def _replicate(
    seed: np.random.SeedSequence, data: Observations, refit: Callable[[Observations], _Refit]
) -> tuple[_Refit, int]:
    """Refit to a resample; one that cannot identify the fixed effects is drawn again."""
    rng, n_subjects = np.random.default_rng(seed), len(data.groups)
    for redraws in range(_MOST_REDRAWS):
        resample = data.subjects(np.sort(rng.integers(n_subjects, size=n_subjects)))
        if np.linalg.matrix_rank(resample.design) == data.design.shape[1]:
            return refit(resample), redraws
    raise InputError(
        "Resamples of the subjects keep missing a category or a visit label; merge rare ones."
    )


def bootstrap(
    fit: Fit,
    n_boot: int = 200,
    *,
    seed: Any = None,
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
    basis, settings = basis_of(fit), fit.settings
    counts = [len(basis.subject), len(basis.visit)]
    smoother = Smoother.on_grid(fit.curves.grid, settings["knots"], settings["periodic"])
    if fit.family == "gaussian":
        terms = FixedTerms.of(fit.curves, settings["visit_effects"], settings["formula"])
        data = observations(fit.curves, get_family("gaussian"), terms.fitted)
        refit = partial(
            _refit_gaussian, smoother, terms.smoothing_group, settings["weight"], counts
        )
    else:
        data, plan, terms = prepare(fit.curves, fit.family, settings)
        refit = partial(
            _refit_binned, replace(plan, selection=Selection([*counts], [1, 1], [None, None]))
        )
    with Workers(n_jobs, client, progress) as workers:
        refits, redraws = zip(
            *workers.map(_replicate, seeds, data, refit, label="Bootstrap"), strict=True
        )

    means = np.array([terms.to_public[0] @ fixed for fixed, *_ in refits]) @ smoother.design.T
    functions, eigenvalues = {}, {}
    for k, name in enumerate(fit.levels):
        reference = (basis.subject, basis.visit)[k].functions
        functions[name] = np.full((n_boot, *reference.shape), np.nan)
        eigenvalues[name] = np.full((n_boot, len(reference)), np.nan)
        for b, (_, found, variances, _) in enumerate(refits):
            other = (found.subject, found.visit)[k].functions
            own, partner, cosine = match(reference, other, smoother.weights)
            functions[name][b, own] = np.where(cosine < 0, -1, 1)[:, None] * other[partner]
            eigenvalues[name][b, own] = variances[partner + k * len(found.subject)]
    short = np.isnan(np.hstack(list(eigenvalues.values()))).any(axis=1).sum()
    problems = {
        "did not converge": sum(not converged for *_, converged in refits),
        "held fewer components than the fit, and do not count toward the missing ones": short,
        "were drawn again, as they missed a category or a visit label": np.count_nonzero(redraws),
    }
    notes = [f"{count} of {n_boot} replicates {what}." for what, count in problems.items() if count]
    warn(*notes)
    return Bootstrap(fit, means, functions, eigenvalues, tuple(notes))
