"""Uncertainty of the mean, eigenfunctions and eigenvalues, by resampling subjects."""

from dataclasses import replace
from typing import Any

import numpy as np

from gmfpca.arguments import seed_sequence, whole_number
from gmfpca.decomposition.selection import Selection
from gmfpca.errors import InputError, warn
from gmfpca.fitting.bootstrap_result import Bootstrap
from gmfpca.fitting.bouts import borrows, draw_cells, drawn_rates
from gmfpca.fitting.fit import run_fit
from gmfpca.fitting.labelling import with_warnings_raised
from gmfpca.fitting.rotate import rotate
from gmfpca.fitting.scales import scale_weights, turned
from gmfpca.fitting.settings import checked_survey
from gmfpca.fitting.specification import Specification
from gmfpca.fitting.steps import solve
from gmfpca.fitting.study import CheckedStudy, check_is_fit, model_of, observations_of, settings_of
from gmfpca.inference.bands import LEAST_FREEDOM
from gmfpca.inference.survey import SampleDesign, Survey
from gmfpca.numerics.matching import match
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.results.fit import Fit
from gmfpca.results.joint import check_is_whole
from gmfpca.results.level import term_functions
from gmfpca.scores.conclusion import Contrasts, has_independent_clusters
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import prior_draw
from gmfpca.scores.sites import ROUGH, settle

_MOST_REDRAWS = 50  # by then a category is too rare to resample


def _resample(
    data: Observations, survey: SampleDesign | None, rng: np.random.Generator
) -> Observations | None:
    if survey is None:
        return data.clusters(np.sort(rng.integers(len(data.groups), size=len(data.groups))))
    # The weights keep the fit's scale, so that a replicate is smoothed as the fit was.
    factors = survey.resample(rng)
    drawn, weights = np.flatnonzero(factors), data.groups.row_weights * factors[data.groups.codes]
    return data.weighted(weights).clusters(drawn) if len(drawn) > 1 else None


def _simulated(
    data: Observations, rng: np.random.Generator, own: Observations, model: GlobalModel
) -> Observations:
    """Draw new groups and cells from the model, whose terms ``own`` has; gaps stay as they are."""
    (y, size), outcome = own.load(float), model.outcomes[0]
    coefficients = own.design @ model.fixed + prior_draw(own.levels, model, rng)
    rate = outcome.law.inverse_link(own.plus_offset(coefficients @ outcome.smoother.design.T))
    seen, size = y == y, np.broadcast_to(size, y.shape)
    # The observed curves stand behind the new ones, to lend them their bouts.
    lent = drawn_rates(own, settle((own,), model, ROUGH), rng) if borrows(outcome) else rate
    stacked = map(np.vstack, ([rate, lent], [y * np.nan, y], [size, size], [seen, seen & False]))
    y[seen] = draw_cells(outcome, *stacked, rng)  # type: ignore[call-arg, arg-type]
    return data.holding(y, None if data.size is None else size)


def _replicate(
    seed: np.random.SeedSequence, data: Observations, draw: Any, specification: Specification
) -> tuple[tuple, int]:
    """Refit to a resample; one that cannot identify the fixed effects is drawn again."""
    rng = np.random.default_rng(seed)
    for redraws in range(_MOST_REDRAWS):
        resample = (
            _simulated(data, rng, *draw) if draw else _resample(data, specification.survey, rng)
        )
        if resample and np.linalg.matrix_rank(resample.design) == data.design.shape[1]:
            found = solve(resample, replace(specification, survey=None), Workers(1))
            levels = [(own.functions, own.eigenvalues) for own in found.levels]
            return (found.fixed, levels, found.converged), redraws
    raise InputError(
        "Resamples of the subjects keep missing a category or a visit label; merge rare ones."
    )


def _under(survey: Any, fit: Fit, workers: Workers) -> Fit:
    """Fit again under another design, since bands must stand around that design's estimate."""
    settings = {name: value for name, value in settings_of(fit).items() if name != "scale"}
    again = run_fit(CheckedStudy.of(fit.curves, fit.family, settings | {"survey": survey}), workers)
    return with_warnings_raised(
        rotate(again, fit.settings["scale"]) if "scale" in fit.settings else again
    )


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
    In a nested design the outermost groups are resampled. Crossed levels leave no independent
    groups, so their replicates are simulated from the fit.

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
    check_is_whole(fit, "bootstrap", "use its bands(), or fit it on its own")
    if fit.diagnostics.get("predicted"):
        raise InputError(
            "This fit holds predicted subjects; bootstrap the fit that they came from."
        )
    seeds = seed_sequence(seed).spawn(whole_number(n_boot, "n_boot", 2))
    given, workers = checked_survey(survey), Workers(n_jobs, client, progress)
    if given not in (None, fit.settings.get("survey")):
        fit = _under(given, fit, workers)
    study, counts = CheckedStudy.behind(fit), [len(own.eigenvalues) for own in fit.levels.values()]
    same = Selection([*counts], [1] * len(counts), [None] * len(counts))
    # Replicates need no bands of their own, so one contrast will do.
    weights, freedom, growth = study.specification.contrasts
    one = Contrasts(weights[:1, :1], freedom[:1], growth)
    specification, draw = replace(study.specification, selection=same, contrasts=one), None
    if not has_independent_clusters(study.data):
        fitted = observations_of(fit)
        draw = fitted, model_of(fit, fitted)
    with workers:
        shared = study.data, draw, specification
        refits, redraws = zip(
            *workers.map(_replicate, seeds, *shared, label="Bootstrap"), strict=True
        )

    means = np.array([study.terms.to_public[0] @ fixed for fixed, *_ in refits])
    means, functions, eigenvalues = means @ specification.smoother.design.T, {}, {}
    scale, n_points = fit.settings.get("scale"), len(fit.mean)
    weights = scale_weights(fit, scale or "link")
    for k, (name, level) in enumerate(fit.levels.items()):
        to_public = study.levels[k].to_public
        by_term = np.tensordot(np.linalg.pinv(to_public), term_functions(level), 1)
        reference = np.hstack([each.T for each in by_term])
        functions[name] = np.full((n_boot, len(reference), n_points), np.nan)
        eigenvalues[name] = np.full((n_boot, len(reference)), np.nan)
        for b, (other, spread) in enumerate(levels[k] for _, levels, _ in refits):
            if scale:
                other, spread, _ = turned(other, spread, weights)
            own, partner, cosine = match(reference, other, np.tile(weights, to_public.shape[1]))
            intercepts = to_public[0] @ other[partner].reshape(-1, to_public.shape[1], n_points)
            functions[name][b, own] = np.where(cosine < 0, -1, 1)[:, None] * intercepts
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
